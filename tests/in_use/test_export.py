import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from safetensors.numpy import load_file
from sklearn.linear_model import LogisticRegression

from ppk_torch import load
from ppk_torch.errors import InputError, ModelFileError
from ppk_torch.fitted.queries import inputs_at, predictor
from ppk_torch.report import plot_overlap, render_report
from ppk_torch.solver.remainder_sums import remainder_sums
from tests.designs import studies as designs
from tests.in_use.studies import draw, fitted, warned
from tests.runtime.studies import design, with_a_map

pytestmark = pytest.mark.filterwarnings("ignore::ppk_torch.errors.PPKWarning")
LATER = draw(300, 1)
X = LATER["X"]


@cache
def _exported(folder):
    fitted().export(folder / "small.ppk", policy=fitted().policy_tree(cost=1, **LATER))
    return folder / "small.ppk"


@pytest.fixture
def path(tmp_path_factory):
    return _exported(tmp_path_factory.getbasetemp())


def assert_close(found, expected, most=0.25):
    """Intervals' ends, within a share of a standard error in root mean square."""
    (lower, upper), error = expected, (expected[1] - expected[0]) / 3.92
    assert np.sqrt(np.mean(((found[0] + found[1] - lower - upper) / 2 / error) ** 2)) < most
    assert np.sqrt(np.mean(((found[1] - found[0]) / (upper - lower) - 1) ** 2)) < most


def test_an_export_answers_as_its_model_does(path):
    model, small = fitted(), pickle.loads(pickle.dumps(load(path)))
    for table in (X, X.assign(town="Oslo")):
        assert_close(small.effect_interval(table), model.effect_interval(table), 0.1)
        assert_close(*(own.predict_interval(table, treatment=1) for own in (small, model)))
    for ask in ("effect_table", "average_effect", "drift", "best_arm"):
        found, expected = (getattr(own, ask)(X) for own in (small, model))
        pd.testing.assert_frame_equal(found, expected, atol=0.05)
    for ask in ("calibration", "policy_value"):
        found, expected = (getattr(own, ask)(**LATER) for own in (small, model))
        pd.testing.assert_frame_equal(found, expected, atol=0.05)
    assert small.score(**LATER) > small.score(**LATER, effects=0 * X.a)["estimate"].item()
    assert "Column 'member'" in warned(lambda: small.effect(X.assign(member=1)))[1]


def test_its_sums_and_variances_are_those_of_the_dense_covariance(path):
    small = load(path)
    own, inputs = predictor(small.fit_), inputs_at(small.fit_, fitted().fit_.sample.x[:80], 0)
    rows = own.described.sums(inputs, None, inputs.new_ones(1, 1))
    batch = own.described.prior.layout(rows).occupied()
    prior = own.described.prior.select(batch.regions)
    values = prior.evaluate(rows, batch)
    root = batch.scatter(prior.features(values), 80) @ own.posterior._root
    dense = root @ root.mT + batch.block_diagonal(prior.covariance(values, values), 80)
    weights = torch.eye(80, dtype=torch.float64)[:, None]
    torch.testing.assert_close(own.posterior.weighted_sums([rows], weights)[1], dense)
    torch.testing.assert_close(own.posterior.moments(rows)[1], dense.diagonal())


def test_the_sums_of_a_crowded_regions_remainders_are_nearly_the_dense_ones():
    fit = designs.fit(*design("plain", n_regions=1)).fit_
    x = np.random.default_rng(0).normal(size=(2600, 3))
    described, inputs = predictor(fit).described, inputs_at(fit, x[x[:, 0].argsort()], 0)
    rows = described.sums(inputs, None, inputs.new_ones(1, 1))
    batch = described.prior.layout(rows).occupied()
    prior = described.prior.select(batch.regions)
    values = prior.evaluate(rows, batch)
    weights = torch.eye(2, dtype=torch.float64)[(inputs[:, 1] > 1).long()]
    dense = weights.mT @ prior.covariance(values, values)[0] @ weights
    found = remainder_sums(described.prior, [rows], weights[:, None], batch, None)
    torch.testing.assert_close(found, dense, rtol=0.01, atol=0)


def test_the_file_has_no_training_row_not_even_as_an_inducing_point(tmp_path):
    data, options = design("plain", n_rows=120, n_inducing_points=60)
    model = designs.fit(data, options, propensity=LogisticRegression())
    rows = model.fit_.model.train_inputs[0][:, :2].numpy()

    def n_rows_in(write):
        write(tmp_path / "m.ppk")
        arrays = load_file(tmp_path / "m.ppk")
        points = np.vstack([own[:, :2] for name, own in arrays.items() if "inducing_po" in name])
        found = np.isclose(points[:, None], rows, rtol=0, atol=1e-9).all(2).sum()
        return found, sum(
            len(own) in (120, len(rows)) or "keys" in k for k, own in arrays.items() if own.ndim
        )

    assert min(n_rows_in(model.save)) > 0
    assert n_rows_in(model.export) == (0, 0)


@pytest.mark.parametrize(
    ("name", "family"),
    [("everything", "binary"), ("clustered dose", "gaussian"), ("dose", "nonnegative")],
)
def test_every_design_and_family_is_exported(name, family, tmp_path):
    data, options = design(name, family, n_inducing_points=40)
    model, table = designs.fit(data, options), designs.NEW.assign(age=designs.NEW.age.shift())
    model.export(tmp_path / "m.ppk")
    small = load(tmp_path / "m.ppk")
    assert_close(small.effect_interval(table), model.effect_interval(table))
    pair = {"T0": "=letter", "T1": "<b>call"} if model.arms_ else {"T0": 0.3, "T1": 1.1}
    if name == "clustered dose":
        with pytest.raises(InputError, match="this export compares only"):
            small.effect(table, **pair)
    else:
        assert_close(*(own.effect_interval(designs.NEW, **pair) for own in (small, model)))


def test_a_rough_part_is_refused_by_name_and_nothing_is_written(tmp_path):
    for study, words in ((with_a_map(), "rough part"), (design("plain", preset="paper"), "paper")):
        with pytest.raises(ModelFileError, match=words):
            designs.fit(*study, hyperparameters=None if words == "paper" else ROUGH).export(
                tmp_path / "m"
            )
    assert not list(tmp_path.iterdir())


ROUGH = {
    f"{name}_effect_map{column}": 0.4
    for name, column in (("outputscale", ""), ("lengthscale", "[age]"), ("lengthscale", "[wealth]"))
}
ROUGH |= {name.replace("effect", "baseline"): value for name, value in ROUGH.items()}


def test_a_rough_baseline_leaves_the_effects_and_refuses_the_outcomes(tmp_path):
    model = designs.fit(*design("plain"))
    assert "effects alone" in warned(lambda: model.export(tmp_path / "m.ppk"))[1]
    assert load(tmp_path / "m.ppk").effect(designs.NEW).shape == (12,)
    with pytest.raises(InputError, match="predict needs expected outcomes"):
        load(tmp_path / "m.ppk").predict(designs.NEW, treatment=1)


def test_what_needs_the_training_rows_is_refused_by_name(path):
    small = load(path)
    methods = "summary average_effect effect_table overlap balance heterogeneity_test calibration "
    methods += "policy_value policy_tree confounding_bounds doubly_robust_scores best_arm"
    calls = [getattr(small, name) for name in methods.split()]
    calls += [lambda name=name: getattr(small, name) for name in ("model_", "hyperparameters_")]
    calls += [lambda: render_report(small), lambda: plot_overlap(small)]
    for call in (*calls, lambda: small.partial_fit(**LATER), lambda: small.effect_distribution(X)):
        with pytest.raises(InputError, match="this model is an export"):
            call()


def test_a_rule_travels_with_its_model_and_no_other(path, tmp_path):
    rule = fitted().policy_tree(cost=1, **LATER)
    load(path).save(tmp_path / "again.ppk")
    found = load(tmp_path / "again.ppk").policy_
    assert (repr(found), found.cost) == (repr(rule), {1: 1.0})
    assert (found.predict(X) == rule.predict(X)).all()
    assert fitted().policy_ is None
    with pytest.raises(InputError, match="a tree of this model's"):
        designs.fitted("arms").save(tmp_path / "other.ppk", policy=rule)


@pytest.mark.parametrize("name", ["version_2/binary", "version_2/levels"])
def test_an_earlier_file_is_exported_watched_and_updated(name, tmp_path):
    model = load(Path(__file__).parents[1] / "storage" / f"{name}.ppk")
    sample = model.fit_.sample
    table, t = sample.table, [sample.treatment.decode(own) for own in sample.t]
    model.export(tmp_path / "m.ppk")
    assert_close(load(tmp_path / "m.ppk").effect_interval(table), model.effect_interval(table))
    assert not model.drift(table)["flagged"].any()
    before = model.average_effect(method="posterior")["std_error"].item()
    model.partial_fit(table, sample.y, treatment=t, propensity_score=sample.known_scores)
    assert model.average_effect(method="posterior")["std_error"].item() < 0.85 * before


def test_a_file_of_version_1_is_watched_and_updated_and_its_export_is_refused_by_name(tmp_path):
    model = load(Path(__file__).parents[1] / "storage/version_1/default.ppk")
    sample = model.fit_.sample
    with pytest.raises(ModelFileError, match="rough part"):
        model.export(tmp_path / "m.ppk")
    assert not model.drift(sample.table)["flagged"].any()
    model.partial_fit(sample.table, sample.y, treatment=sample.t)
    assert model.average_effect()["n_rows"].item() == 2 * sample.n_rows
