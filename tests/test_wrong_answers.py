"""Designs that invite a narrow interval around the wrong number, each with its right value."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.neighbors import KNeighborsClassifier

from benchmarks.cases import CASES
from ppk_torch import PropensityPatchworkKriging, load
from ppk_torch.errors import DataWarning, PPKWarning


def fit(X, y, t, score=None, **options):
    model = PropensityPatchworkKriging(verbose=False, **options)
    return model.fit(X, y, treatment=t, propensity_score=score)


def draws(count):
    return (np.random.default_rng(700 + seed) for seed in range(count))


def covered(table, truth):
    return ((table["lower"] <= truth) & (truth <= table["upper"])).to_numpy()


def assert_finds(model, average):
    for method in ("aipw", "posterior"):
        row = model.average_effect(method=method).iloc[0]
        assert abs(row.estimate - average) < 3 * row.std_error < 0.5


def shops(rng, n_shops, n_rows, equal=False):
    """A shop's own level raises both the outcome and the chance of a treatment that adds 0.5."""
    shop = np.arange(n_rows) % n_shops if equal else rng.integers(0, n_shops, n_rows)
    level, x = rng.normal(size=n_shops)[shop], rng.normal(size=n_rows)
    t = rng.binomial(1, expit(0.6 * level))
    X = pd.DataFrame({"x": x, "shop": [f"shop {k}" for k in shop]})
    return X, x + 3 * level + t / 2 + rng.normal(size=n_rows), t


# No confounder is thrown away


def test_scores_that_know_more_than_the_covariates_remove_the_bias_from_every_row():
    [rng] = draws(1)
    X, unseen = rng.normal(size=(1500, 2)), rng.integers(0, 2, 1500)
    score = expit(2.4 * unseen - 1.2 + X[:, 0] / 3)
    t, truth = rng.binomial(1, score), X[:, 1] / 2
    model = fit(X, 2 * unseen + t * truth + rng.normal(size=1500), t, score)
    assert_finds(model, truth.mean())
    assert covered(model.effect_table(), truth).mean() > 0.9


@pytest.mark.filterwarnings("ignore::ppk_torch.errors.OverlapWarning")
@pytest.mark.parametrize(
    ("n_shops", "n_rows", "equal"), [(75, 900, True), (300, 1800, False), (1000, 3000, False)]
)
def test_a_category_with_many_levels_adjusts_in_full(n_shops, n_rows, equal):
    [rng] = draws(1)
    model = fit(*shops(rng, n_shops, n_rows, equal))
    assert_finds(model, 0.5)
    assert covered(model.effect_table(), 0.5).mean() > 0.9


@pytest.mark.filterwarnings("ignore::ppk_torch.errors.OverlapWarning")
def test_many_levels_are_saved_and_a_new_one_gets_an_answer(tmp_path):
    [rng] = draws(1)
    X, y, t = shops(rng, 80, 500)
    model, new = fit(X, y, t), X.head(20).assign(shop=[*X.shop[:19], "opened today"])
    model.save(tmp_path / "shops.ppk")
    with pytest.warns(DataWarning, match="opened today"):
        before, after = (one.effect_table(new) for one in (model, load(tmp_path / "shops.ppk")))
    assert np.isfinite(before.to_numpy(float)).all()
    assert_allclose(after, before, atol=1e-9)


def test_levels_that_are_treated_whole_are_named():
    [rng] = draws(1)
    X, y, _ = shops(rng, 80, 400)
    with pytest.warns(DataWarning, match="never varies among rows with the same 'shop'.*cluster="):
        fit(X, y, pd.factorize(X.shop)[0] % 2, optimizer=None)


# No model grades its own work


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_a_classifier_that_memorises_neither_cuts_nor_weights_by_its_memory(preset):
    [rng] = draws(1)
    X, t = rng.normal(size=(400, 3)), rng.integers(0, 2, 400)
    memory = KNeighborsClassifier(25, weights="distance")
    options = {"preset": preset, "propensity": memory, "n_regions": 2}
    model = fit(X, X[:, 0] + t + rng.normal(size=400), t, **options)
    assert_allclose(pd.Series(t).groupby(model.regions_).mean(), 0.5, atol=0.1)
    assert abs(np.corrcoef(model.propensity_score(X), t)[0, 1]) < 0.15
    assert_finds(model, 1)


def test_many_idle_covariates_do_not_make_a_trial_look_confounded():
    for rng in draws(2):
        X, t = rng.normal(size=(150, 60)), rng.binomial(1, 0.4, 150)
        with warnings.catch_warnings(action="error", category=PPKWarning):
            model = fit(X, X[:, 3] - t + rng.normal(size=150) / 2, t)
        assert_finds(model, -1)


@pytest.mark.parametrize("method", ["average_effect", "compare_groups"])
def test_groups_cut_from_the_fitted_effects_get_a_pointer_to_held_out_rows(method):
    [rng] = draws(1)
    X, t = rng.normal(size=(300, 4)), rng.integers(0, 2, 300)
    model = fit(X, X[:, 0] + t + rng.normal(size=300), t)
    for ranking in (model.effect(X), model.benefit_probability(X, cost=1)):
        with pytest.warns(DataWarning, match="calibration_curve"):
            getattr(model, method)(by=pd.qcut(ranking, 3, labels=False))
    with warnings.catch_warnings(action="error", category=PPKWarning):
        getattr(model, method)(by=X[:, 2] > 0)


# Checks do not find what is not there


def test_no_check_depends_on_the_order_of_the_rows():
    [rng] = draws(1)
    X, t = rng.integers(0, 9, (240, 3)).astype(float), rng.integers(0, 2, 240)
    y = X[:, 0] + t * X[:, 1] / 5 + rng.normal(size=240)
    answers = []
    for order in (np.arange(240), np.argsort(y)):
        model = fit(X[order], y[order], t[order])
        checks = (
            model.targeting_curve,
            model.calibration,
            model.calibration_curve,
            model.policy_value,
            model.heterogeneity_test,
            model.covariate_importance,
        )
        score = model.score(X[order], y[order], treatment=t[order])
        answers.append(np.r_[score, *(check().to_numpy(float).ravel() for check in checks)])
    assert_allclose(*answers, atol=1e-3)


@pytest.mark.filterwarnings("ignore::ppk_torch.errors.PPKWarning")
def test_a_placebo_for_nearly_all_but_the_richest_is_worth_nothing():
    found = []
    for rng in draws(5):
        X = rng.normal(size=(1200, 3))
        t = rng.binomial(1, expit(5.5 - 2.5 * X[:, 0]))
        model = fit(X, np.exp(X[:, 0] / 2 + rng.normal(size=1200) / 2), t)
        tables = model.policy_value(), model.calibration_curve(), model.targeting_area()
        found.extend(~covered(pd.concat(tables), 0))
    assert np.mean(found) <= 0.1


@pytest.mark.parametrize("score", [0.03, None])
def test_a_trial_with_a_small_arm_raises_no_alarm(score):
    [rng] = draws(1)
    X, t = rng.normal(size=(1500, 3)), rng.binomial(1, 0.03, 1500)
    with warnings.catch_warnings(action="error", category=PPKWarning):
        model = fit(X, X[:, 0] + t + rng.normal(size=1500), t, score)
    assert "extrapolat" not in model.summary()


# Honest rows


def test_a_rare_event_is_covered():
    hits = []
    for rng in draws(8):
        X, t = rng.normal(size=(800, 2)), rng.integers(0, 2, 800)
        hits.append(covered(fit(X, rng.binomial(1, 0.02 - 0.014 * t), t).effect_table(), -0.014))
    assert np.mean(hits) > 0.85


def test_an_arm_in_which_everyone_responds_leaves_the_other_to_be_learned():
    [rng] = draws(1)
    X, t = rng.normal(size=(600, 3)), rng.integers(0, 2, 600)
    untreated = expit(1 + X[:, 1])
    table = fit(X, np.maximum(t, rng.binomial(1, untreated)), t).effect_table()
    assert np.square(table.effect - (1 - untreated)).mean() < untreated.var() / 2
    assert covered(table, 1 - untreated).mean() > 0.85


@pytest.mark.filterwarnings("ignore::ppk_torch.errors.PPKWarning")
def test_an_effect_that_goes_on_growing_in_a_tail_is_followed_or_admitted():
    depth, hits, effects = np.array([2.0, 3.0, 4.0]), [], []
    for rng in draws(10):
        X, t = rng.normal(size=(500, 3)), rng.integers(0, 2, 500)
        y = X[:, 0] + 1.5 * t * (-0.5 - X[:, 2]).clip(0) + rng.normal(size=500)
        table = fit(X, y, t).effect_table(np.c_[np.zeros((3, 2)), -depth])
        hits.append(covered(table, 1.5 * (depth - 0.5)))
        effects.append(table.effect)
    assert np.mean(hits) >= 0.85
    assert_allclose(np.mean(effects, axis=0), 1.5 * (depth - 0.5), rtol=0.3)


@pytest.mark.filterwarnings("ignore::ppk_torch.errors.PPKWarning")
def test_intervals_widen_where_one_arm_is_absent():
    hits, widths = [], []
    for rng in draws(8):
        X = rng.uniform(-2, 2, (400, 3))
        t, truth = rng.binomial(1, expit(-5 * X[:, 1])), 0.4 * X[:, 1]
        table = fit(X, X[:, 0] + t * truth + rng.normal(size=400), t).effect_table()
        hits.append(covered(table, truth))
        widths.append(table.std_error.groupby(np.abs(X[:, 1]) > 1).mean())
    assert np.mean(hits) > 0.9
    assert np.mean(widths, axis=0)[1] > 1.3 * np.mean(widths, axis=0)[0]


def test_steps_are_found_beneath_the_smooth_shapes_that_imitate_them():
    errors = []
    for seed in range(10_000, 10_003):
        draw = CASES["steps"].draw(seed)
        effect = fit(draw.X, draw.y, draw.t).effect(draw.X_test)
        errors.append(np.square(effect - draw.effect_test).mean() / draw.effect_test.var())
    assert np.mean(errors) < 0.04


@pytest.mark.filterwarnings("ignore::ppk_torch.errors.PPKWarning")
@pytest.mark.parametrize("decimals", [9, 0], ids=["distinct rows", "pooled rows"])
def test_a_profit_that_is_nearly_always_zero_shows_no_effect_where_there_is_none(decimals):
    rng = next(draws(1))
    X, t = rng.normal(size=(12_000, 5)), rng.integers(0, 2, 12_000)
    y = (rng.random(12_000) < 0.01) * rng.normal(30, 60, 12_000)
    X = (1.5 * X).round(decimals)
    model = fit(X, y, t)
    table = model.effect_table(X[:500])
    assert covered(table, 0).mean() > 0.95
    assert np.square(table.effect).mean() < (0.06 * y.std()) ** 2
    error = model.average_effect(method="posterior").std_error.iloc[0]
    assert error == pytest.approx(2 * y.std() / len(y) ** 0.5, rel=0.15)


def test_a_doses_marginal_effect_is_that_of_one_unit():
    rng = np.random.default_rng(0)
    X, dose = rng.normal(size=(300, 2)), rng.uniform(0, 100, 300)
    model = fit(X, X[:, 0] + 0.1 * dose + rng.normal(size=300), dose)
    assert_allclose(model.const_marginal_effect(X), np.full((300, 1), 0.1), atol=0.015)


def test_starting_values_for_the_centring_do_not_undo_known_scores():
    rng = np.random.default_rng(0)
    X, hidden = rng.normal(size=(300, 2)), rng.normal(size=300)
    t = rng.binomial(1, score := expit(1.5 * hidden))
    y = 2 * hidden + t + rng.normal(size=300)
    plain = fit(X, y, t, score)
    w = t - score
    assert plain.effect(X).mean() == pytest.approx(w @ (y - y.mean()) / (w @ w), abs=0.15)
    start = plain.hyperparameters_.filter(like="centring").head(1) + 0.4
    assert_allclose(fit(X, y, t, score, hyperparameters=start).effect(X), plain.effect(X))
    with pytest.warns(PPKWarning, match="centring in hyperparameters was not used"):
        fit(X, y, t, score, hyperparameters=start, optimizer=None)


@pytest.mark.filterwarnings("ignore::ppk_torch.errors.DataWarning")
def test_a_new_level_widens_each_pair_of_arms_alike_in_every_method():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"age": rng.normal(size=300), "town": rng.choice(["Lyon", "Porto"], 300)})
    t = rng.choice(list("xyz"), 300)
    model = fit(X, 3 * (t == "z") * X.age + rng.normal(size=300), t, control="x")
    new = X.head(1).assign(town="Bern")
    table = model.effect_table(new, T0="x", T1="z")
    assert_allclose(model.effect_interval(new, T0="x", T1="z"), [table.lower, table.upper])
    assert table["std_error"].item() > 2
