"""A fit is a plain value: what is worked out from it is kept beside it, and goes with it."""

import gc
import pickle
import weakref
from dataclasses import fields, replace

import pytest
from numpy.testing import assert_array_equal

from ppk_torch.fitted.queries import posterior
from tests.designs.studies import DESIGNS, NEW, draw, fit

pytestmark = pytest.mark.filterwarnings("ignore::ppk_torch.errors.PPKWarning")


def questioned(design):
    model = fit(*draw(DESIGNS[design]), optimizer=None)
    model.summary()
    model.calibration()
    model.confounding_bounds(benchmark="age")
    model.effect_table()
    return model


@pytest.mark.parametrize("design", ["arms", "clustered dose"])
def test_questions_write_nothing_into_a_fit(design):
    model = questioned(design)
    for value in (model.fit_, model.fit_.sample, *model.contrasts_):
        assert set(vars(value)) == {field.name for field in fields(value)}
    assert_array_equal(pickle.loads(pickle.dumps(model)).effect(NEW), model.effect(NEW))


@pytest.mark.parametrize("design", ["arms", "clustered dose"])
def test_no_remembered_result_keeps_a_fit_alive(design):
    model = questioned(design)
    held = [weakref.ref(value) for value in (model.fit_, posterior(model.fit_))]
    del model
    gc.collect()
    assert [reference() for reference in held] == [None, None]


def test_a_changed_fit_has_results_of_its_own():
    one = fit(*draw(DESIGNS["arms"]), optimizer=None).fit_
    assert posterior(one) is posterior(one)
    assert posterior(replace(one, notes=("changed",))) is not posterior(one)


def test_a_refit_repeats_the_fit_whatever_has_been_set_since():
    one, other = (fit(*draw(set()), optimizer=None) for _ in range(2))
    other.set_params(preset="paper", n_regions=7)
    assert_array_equal(one.calibration(), other.calibration())
