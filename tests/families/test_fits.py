"""Each family through the estimator: beside dense algebra and the truth, and in every answer."""

import functools
from dataclasses import replace

import numpy as np
import pytest
import torch
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import norm

from ppk_torch import load, report
from ppk_torch.data import rounding
from ppk_torch.datasets import Simulation
from ppk_torch.errors import DataWarning, InputError
from ppk_torch.fitted.contrast import contrasts_of
from ppk_torch.fitted.effects import effect_means
from ppk_torch.fitted.held_out import leave_one_out
from ppk_torch.fitted.parts import heaviest_model
from ppk_torch.fitting.options import Recipe
from ppk_torch.sensitivity import sensitivity
from ppk_torch.solver.mixture import Mixture
from tests.dense import DenseModel, assert_close
from tests.estimators import dense_mixture, fit, largest_gap, thinned

KINDS = {"yes/no": "binary", "counts": "nonnegative", "amounts": "nonnegative"}


def study(kind, n_rows, seed=0):
    """The treatment multiplies the odds, or the mean. Also returns each arm's expected outcome."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n_rows, 3))
    propensity = expit(0.7 * X[:, 0])
    t = rng.binomial(1, propensity)
    arms = (expit if kind == "yes/no" else np.exp)(X[:, 0] + X[:, 1] / 2 - 1 + np.c_[[0, 0.8]])
    mean = arms[t, np.arange(n_rows)]
    y = rng.binomial(1, mean) if kind == "yes/no" else rng.poisson(mean)
    if kind == "amounts":
        y, arms = rng.gamma(2 * y + 1e-9, 20) * (y > 0), 40 * arms
    return Simulation(X, y, t, arms[1] - arms[0], propensity), arms


@functools.cache
def small(kind):
    return fit(study(kind, 150)[0], n_regions=3, n_inducing_points=8)


@functools.cache
def large(kind):
    return fit(study(kind, 1500)[0])


each_kind = pytest.mark.parametrize("kind", KINDS)
FRESH = np.random.default_rng(5).normal(size=(8, 3))


def dense_processes(fit_, X):
    """The mixture's joint posterior of f and θ at the rows: a mean (2n,) and its covariance."""
    inputs, targets = fit_.model.train_inputs[0], fit_.model.train_targets
    noise = fit_.model.likelihood.noise_at(inputs).detach()
    queries = torch.tensor(fit_.input_map(fit_.sample.encoder.transform(X).x, np.zeros(len(X))))
    # With a stretch of 0 an outcome is f, and with one over the load it is f + θ.
    load, one = weight(fit_)(queries[:, -1]), torch.ones(len(X))
    both = torch.cat([torch.column_stack([queries, one, part]) for part in (0 * one, 1 / load)])
    mean, covariance = dense_mixture(fit_, inputs, targets, noise, both, False)
    apart = torch.kron(torch.tensor([[1.0, 0], [-1, 1]]), torch.eye(len(X))).double()
    return apart @ mean, apart @ covariance @ apart.T, queries[:, -1]


def weight(fit_):
    return torch.no_grad()(fit_.model.covar_module.base_kernel.weight)


@each_kind
def test_effects_and_outcomes_match_their_dense_twin(kind):
    model = thinned(small(kind))
    fit_, link = model.fit_, model.fit_.link
    mean, covariance, w = dense_processes(fit_, FRESH)

    def outcome(values, arm):
        return link.outcome(values.view(2, -1).T, weight(fit_)(w + arm))

    slopes = torch.autograd.functional.jacobian(
        lambda values: outcome(values, 1).value - outcome(values, 0).value, mean
    )
    effect = outcome(mean, 1).less(outcome(mean, 0))
    expected = slopes @ covariance @ slopes.T + effect.by_scale @ effect.by_scale.T
    size, found = effect.value.abs().max(), model.effect_distribution(FRESH)
    assert_close(found.mean / size, effect.value / size)
    assert_close(found.covariance_matrix / size**2, expected / size**2)
    assert_allclose(model.effect(FRESH), effect.value, rtol=1e-6)
    assert_allclose(model.effect_table(FRESH).std_error, expected.diagonal().sqrt(), rtol=1e-6)
    assert_allclose(model.average_effect(FRESH).std_error, expected.mean().sqrt(), rtol=1e-6)
    assert_allclose(model.predict(FRESH, treatment=1), outcome(mean, 1).value, rtol=1e-6)


@pytest.mark.parametrize("kind", ["yes/no", "counts"])
def test_the_fit_is_the_mode_that_dense_newton_steps_reach(kind, monkeypatch):
    monkeypatch.setattr(type(small(kind)), "_recipe", Recipe(additive_scale=False, averaging=False))
    data = study(kind, 150)[0]
    model = fit(data, n_regions=3, n_inducing_points=30)
    fit_, link = model.fit_, model.fit_.link
    inputs = torch.tensor(fit_.input_map(fit_.sample.x, data.treatment, fit_.propensities))
    prior = DenseModel(fit_.model.covar_module).covariance(inputs, inputs)
    y, latent = torch.tensor(data.y).double(), torch.zeros(150).double()
    for _ in range(20):
        response, precision, _ = link.working(y, torch.stack([latent, latent], 1), inputs[:, -1])
        latent = prior @ torch.linalg.solve(prior + torch.diag(1 / precision), response)
    lower, upper = model.predict_interval(data.X, treatment=data.treatment)
    gaps = model.predict(data.X, treatment=data.treatment) - link.mean(latent).numpy()
    assert np.abs(gaps / (upper - lower)).max() < 0.02


@each_kind
def test_leaving_one_out_is_conditioning_on_the_other_working_rows(kind):
    fit_ = small(kind).fit_
    single = Mixture.single(torch.eye(fit_.mixture.scales.shape[1] + 1).double())
    fit_, row = replace(fit_, mixture=single), 17
    inputs, targets = fit_.model.train_inputs[0], fit_.model.train_targets
    own = torch.tensor(fit_.input_map(fit_.sample.x[[row]]))[0, :3]
    others = (inputs[:, :3] - own).abs().sum(1) > 1e-9
    rest = replace(fit_, model=heaviest_model(fit_))
    rest.model.set_train_data(inputs[others], targets[others], strict=False)
    assert len(rest.model.train_targets) == 149
    assert_allclose(
        leave_one_out(*contrasts_of(fit_)).effect[row],
        effect_means(rest, (0.0, 1.0), fit_.sample.x[[row]]),
        rtol=1e-6,
    )


@each_kind
def test_the_link_beats_gaussian_noise_and_its_intervals_cover(kind):
    model, (fresh, arms) = large(kind), study(kind, 500, seed=1)
    assert model.family_ == KINDS[kind]
    plain = fit(study(kind, 1500)[0], family="gaussian")
    ours, theirs = (np.square(m.effect(fresh.X) - fresh.effect).mean() for m in (model, plain))
    assert ours < theirs / 2
    lower, upper = model.effect_interval(fresh.X)
    assert np.mean((lower < fresh.effect) & (fresh.effect < upper)) > 0.9
    lower, upper = model.predict_interval(fresh.X, treatment=0)
    assert np.mean((lower < arms[0]) & (arms[0] < upper)) > 0.9


@each_kind
@pytest.mark.filterwarnings("ignore:.*far outside the training range")
def test_outcomes_stay_possible_far_from_the_data(kind):
    model, far = large(kind), FRESH * np.logspace(0, 3, 8)[:, None]
    for arm in (0, 1):
        lower, upper = model.predict_interval(far, treatment=arm)
        middle = model.predict(far, treatment=arm)
        assert ((lower > 0) & (lower <= middle) & (middle <= upper)).all()
        assert upper.max() <= (1 if kind == "yes/no" else np.finfo(float).max)
    gaps = model.predict(far, treatment=1) - model.predict(far, treatment=0)
    assert_allclose(model.effect(far), gaps, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("seed", [19, 76])
def test_a_huge_amount_and_a_long_tailed_covariate_give_no_absurd_effect(seed):
    rng = np.random.default_rng(seed)
    X, t = rng.normal(size=(1000, 4)), rng.integers(0, 2, 1000)
    y = rng.binomial(1, expit(0.6 * X[:, 0] - 2.5 + 0.6 * t)) * rng.lognormal(3 + X[:, 1] / 2)
    X[:, 2] = np.exp(1.5 * X[:, 2]) if seed == 76 else X[:, 2]
    effect = fit(Simulation(X, y, t, None, None)).effect(X)
    assert np.abs(effect).max() < y[y > 0].mean()


def test_a_gaussian_outcomes_interval_is_that_of_the_posterior():
    data = study("counts", 150)[0]
    model = fit(data, family="gaussian", n_regions=2)
    lower, upper = model.predict_interval(FRESH, treatment=1, alpha=0.2)
    deviation = model.posterior_(model.model_inputs(FRESH, 1)).stddev.detach() * data.y.std()
    assert_allclose((upper - lower) / 2, norm.isf(0.1) * deviation, rtol=1e-6)
    assert_allclose((upper + lower) / 2, model.predict(FRESH, treatment=1))


@each_kind
@pytest.mark.parametrize("method", ["aipw", "posterior"])
@pytest.mark.parametrize("target", ["all", "treated"])
def test_the_ratio_is_of_the_two_mean_outcomes(kind, method, target):
    data, arms = study(kind, 1500)
    rows = arms if target == "all" else arms[:, data.treatment == 1]
    found = large(kind).average_effect(target=target, method=method, scale="ratio").iloc[0]
    assert abs(found.estimate - rows[1].mean() / rows[0].mean()) < 3 * found.std_error
    assert found.std_error < 0.15 * found.estimate
    assert_allclose(found.lower * found.upper, found.estimate**2)


def test_a_ratio_is_refused_where_outcomes_can_be_negative():
    data = study("counts", 80)[0]
    model = fit(replace(data, y=data.y - 1.0), optimizer=None)
    with pytest.raises(InputError, match="goes down to -1"):
        model.average_effect(scale="ratio")
    with pytest.raises(InputError, match="'difference' or 'ratio'"):
        model.average_effect(scale="odds")


def test_a_group_without_events_has_no_ratio_and_says_so():
    data = study("yes/no", 1500)[0]
    model, quiet = large("yes/no"), (data.y == 0) & (data.X[:, 0] > 0)
    with pytest.warns(DataWarning, match="no ratio"):
        table = model.average_effect(by=quiet & (data.X[:, 1] > 0), scale="ratio")
    assert table["estimate"].isna().tolist() == [False, True]


def test_the_unit_of_an_amount_and_the_order_of_rows_change_nothing():
    data, order = study("amounts", 150)[0], np.random.default_rng(0).permutation(150)
    other = Simulation(data.X[order], 1000 * data.y[order], data.treatment[order], None, None)
    tables = [
        model.effect_table(FRESH)[["effect", "std_error"]]
        for model in (small("amounts"), fit(other, n_regions=3, n_inducing_points=8))
    ]
    assert_allclose(tables[1] / 1000, tables[0], rtol=0.01)


@each_kind
def test_float32_and_a_small_budget_give_the_same_effects(kind):
    options = {"n_regions": 3, "n_inducing_points": 8, "dtype": "float32", "memory_budget": "2MB"}
    assert largest_gap(small(kind), fit(study(kind, 150)[0], **options), FRESH) < 0.01


@each_kind
def test_effects_are_differentiable(kind):
    def moments(x):
        found = small(kind).effect_distribution(x)
        return found.mean, found.variance

    assert torch.autograd.gradcheck(moments, torch.tensor(FRESH[:2], requires_grad=True), atol=1e-3)


def answers(model):
    tables = [
        model.effect_table(),
        np.c_[model.predict_interval(FRESH, treatment=0)],
        model.average_effect(by=0, scale="ratio"),
        model.compare_groups(1, method="posterior").drop(columns="reference"),
        model.best_linear_projection(),
        model.effect_curve(0),
        model.effect_curve(0, hold_others=True, n_points=3),
        model.covariate_importance(),
        model.heterogeneity_test()["p_value"],
        model.benefit_probability(),
        model.policy_value(),
        model.calibration(),
        model.targeting_area(),
    ]
    return np.concatenate([np.asarray(table, dtype=float).ravel() for table in tables])


@pytest.mark.filterwarnings("ignore:L-BFGS")
@pytest.mark.parametrize("kind", ["yes/no", "amounts"])
def test_every_answer_is_finite_and_the_same_from_a_saved_model(kind, tmp_path):
    model = fit(study(kind, 600)[0], n_inducing_points=8, max_iter=5)
    model.save(tmp_path / "model.ppk")
    loaded, expected = load(tmp_path / "model.ppk"), answers(model)
    assert np.isfinite(expected).all()
    assert_allclose(answers(loaded), expected, rtol=1e-8, atol=1e-10)
    assert loaded.summary() == model.summary()
    assert f"Family: {KINDS[kind]}, as " in loaded.summary()
    assert np.isfinite(sensitivity(loaded, 2, 2).drop(columns="is_fitted")).all(axis=None)

    report.write_report(loaded, tmp_path / "report.html", by=1)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    ratio = loaded.average_effect(scale="ratio").iloc[0]
    assert f"(family {KINDS[kind]})" in page
    assert f"by {rounding.ratio(ratio)}" in page
    assert report.plot_stitching(loaded).has_data()
    plt.close("all")
