import dataclasses

import numpy as np
import pandas as pd
import pytest

from ppk_torch.datasets import make_demo, make_setup
from ppk_torch.errors import InputError


def printed_surfaces(name, X):
    """Propensity, midpoint and effect, written row by row from the papers' formulas."""
    x1, x2, x3, x4, x5, _ = X
    if name == "A":
        wave = np.sin(np.pi * x1 * x2)
        return max(0.1, min(wave, 0.9)), wave + 2 * (x3 - 0.5) ** 2 + x4 + x5 / 2, (x1 + x2) / 2
    if name == "B":
        return 0.5, max(x1 + x2, x3, 0) + max(x4, x5), x1 + np.log(1 + np.exp(x2))
    if name == "C":
        return 1 / (1 + np.exp(x2 + x3)), 2 * np.log(1 + np.exp(x1 + x2 + x3)), 1
    first, second = max(x1 + x2 + x3, 0), max(x4 + x5, 0)
    return 1 / (1 + np.exp(-x1) + np.exp(-x2)), (first + second) / 2, first - second


@pytest.mark.parametrize("name", "ABCD")
def test_a_setup_follows_its_formulas_with_unit_noise(name):
    study = make_setup(name, 5000)
    propensity, midpoint, effect = np.transpose([printed_surfaces(name, x) for x in study.X])
    np.testing.assert_allclose(study.propensity, propensity)
    np.testing.assert_allclose(study.effect, effect, atol=1e-12)
    noise = study.y - midpoint - (study.treatment - 0.5) * effect
    assert abs(noise.mean()) < 0.05
    assert noise.std() == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("study", [make_setup("A", 20_000), make_demo(20_000)], ids=["A", "demo"])
def test_treatment_is_assigned_with_the_stated_propensity(study):
    table = pd.DataFrame({"treatment": study.treatment, "propensity": study.propensity})
    bins = table.groupby(pd.qcut(table["propensity"], 4), observed=True).mean()
    np.testing.assert_allclose(bins["treatment"], bins["propensity"], atol=0.025)


@pytest.mark.parametrize("make", [make_demo, lambda n, seed: make_setup("D", n, seed)])
def test_the_seed_alone_decides_the_draw(make):
    np.testing.assert_array_equal(make(50, 1).y, make(50, 1).y)
    assert not np.array_equal(make(50, 1).y, make(50, 2).y)


def test_the_demo_is_a_named_table_of_numbers_and_text():
    study = make_demo(100)
    assert list(study.X.select_dtypes("number")) == ["age", "bmi", "starting_pressure"]
    assert set(study.X["exercise"]) == {"rarely", "weekly", "daily"}
    assert (study.y.name, study.treatment.name) == ("pressure_drop", "coaching")


def test_the_demo_is_confounded_and_weighting_recovers_its_average_effect():
    study = make_demo(100_000)
    y, t, e = study.y, study.treatment, study.propensity
    assert y[t == 1].mean() - y[t == 0].mean() > study.effect.mean() + 1
    assert (y * (t / e - (1 - t) / (1 - e))).mean() == pytest.approx(study.effect.mean(), abs=0.2)


def test_a_simulation_is_frozen():
    with pytest.raises(dataclasses.FrozenInstanceError):
        make_setup("A", 5).y = None


def test_an_unknown_setup_is_refused_with_the_choices():
    with pytest.raises(InputError, match="A, B, C, D"):
        make_setup("E", 10)


@pytest.mark.parametrize("n_rows", [0, -3, 2.5, "10"])
def test_a_size_that_is_no_count_is_refused(n_rows):
    with pytest.raises(InputError, match="n_rows"):
        make_demo(n_rows)
