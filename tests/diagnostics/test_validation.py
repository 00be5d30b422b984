"""Calibration, targeting and the value of a rule, which are all judged on held-out rows."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from econml.validate.utils import calc_uplift
from numpy.testing import assert_allclose
from scipy.stats import norm

from ppk_torch.data.sampling import INDEPENDENT
from ppk_torch.diagnostics import calibration, targeting, validation
from ppk_torch.diagnostics.validation import HeldOut
from ppk_torch.errors import InputError
from ppk_torch.treatments.influence import CLIP, CrossFitted
from tests.studies import (
    dense_posterior,
    draw,
    effect,
    fitted,
    judged_without_a_model,
    oracle_rows,
    propensity,
    quick,
)

X, y, t = draw(1000, seed=2)
HELD_OUT = {"X": X, "y": y, "treatment": t, "propensity_score": propensity(X)}
PRIORITY, NOISE = np.random.default_rng(0).standard_normal((2, 200))
SCORES = PRIORITY + NOISE


def held_out_scores():
    e, residual = propensity(X), y - fitted().predict(X, treatment=t)
    return (fitted().effect(X) + (t - e) / (e * (1 - e)) * residual).to_numpy()


def predicting(predicted, true, x, rng):
    return judged_without_a_model(predicted, oracle_rows(x, true, rng))


def ranked(priority, scores):
    """Treated rows whose doubly robust scores are `scores`."""
    one = np.ones(len(scores))
    observed = CrossFitted(scores / 2, one, one / 2, 0 * one, 0 * one, INDEPENDENT)
    return judged_without_a_model(priority, observed)


def test_the_targeting_curve_matches_econml():
    predicted = fitted().effect(X)
    *_, expected = calc_uplift(predicted, predicted, held_out_scores(), np.arange(5, 96, 5), "toc")
    curve = fitted().targeting_curve(**HELD_OUT, shares=expected["Percentage treated"] / 100)
    assert_allclose(curve["estimate"], expected["value"], rtol=1e-6)


@pytest.mark.parametrize(("area", "metric"), [("autoc", "toc"), ("qini", "qini")])
def test_the_area_matches_econml_on_a_grid_of_every_row(area, metric):
    # EconML sums over all but its last percentile, which here only closes the last step.
    percentiles = np.linspace(0, 100, 201)
    with np.errstate(divide="ignore", invalid="ignore"):
        expected = calc_uplift(PRIORITY, PRIORITY, SCORES, percentiles, metric, n_bootstrap=2)
    row = targeting.targeting_area(ranked(PRIORITY, SCORES), 0.05, CLIP).loc[area]
    assert_allclose(row["estimate"], expected[0], rtol=1e-6)


@pytest.mark.parametrize("noise", [0.3, 3.0])
def test_the_standard_errors_of_targeting_are_the_spread_over_samples(noise):
    rng, tables = np.random.default_rng(1), []
    for priority, error in rng.standard_normal((400, 2, 500)):
        rows = ranked(priority, 2 + priority + noise * error)
        areas = targeting.targeting_area(rows, 0.05, CLIP)
        curve = targeting.targeting_curve(rows, [0.2, 0.7], 0.05, CLIP)
        tables.append(np.vstack([part[["estimate", "std_error"]] for part in (areas, curve)]))
    estimates, errors = np.transpose(tables)
    assert_allclose(errors.mean(axis=1), estimates.std(axis=1), rtol=0.1)


def test_tied_rows_count_as_their_average_in_any_order():
    tied = PRIORITY.round()
    averaged = np.array([SCORES[tied == value].mean() for value in tied])
    toc = np.cumsum(averaged[np.argsort(-tied)]) / np.arange(1, 201) - SCORES.mean()
    curve = targeting.targeting_curve(ranked(tied, SCORES), np.arange(1, 201) / 200, 0.05, CLIP)
    assert_allclose(curve["estimate"], toc, atol=1e-9)
    area = targeting.targeting_area(ranked(tied, SCORES), 0.05, CLIP).loc["autoc", "estimate"]
    assert area == pytest.approx(toc.mean())


def test_no_ranking_has_no_area():
    row = targeting.targeting_area(ranked(np.ones(200), SCORES), 0.05, CLIP).loc["autoc"]
    assert (row["estimate"], row["p_value"]) == (0, 0.5)


def test_calibration_matches_statsmodels_and_exposes_exaggerated_differences():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((5000, 2))
    held_out = predicting(1 + 2 * x[:, 1], 1 + x[:, 1], x, rng)
    predicted, observed = held_out.effect, held_out.observed
    w = observed.side - observed.propensity
    terms = np.c_[w * predicted.mean(), w * (predicted - predicted.mean())]
    fit = sm.OLS(observed.centred_outcome(), terms).fit(cov_type="HC3")
    table = calibration.calibration(held_out, 0.05)
    assert_allclose(table[["estimate", "std_error"]], np.c_[fit.params, fit.bse], rtol=1e-6)
    assert_allclose(table["estimate"], [1, 0.5], atol=0.1)


def test_equal_predictions_have_no_slope_and_one_group():
    rng = np.random.default_rng(0)
    held_out = predicting(np.full(100, 0.3), np.ones(100), rng.standard_normal((100, 1)), rng)
    assert calibration.calibration(held_out, 0.05)["estimate"].isna().tolist() == [False, True]
    assert len(calibration.calibration_curve(held_out, 5, 0.05, CLIP)) == 1


def test_the_calibration_curve_averages_scores_in_groups_of_rising_prediction():
    order = np.argsort(fitted().effect(X)).reshape(4, -1)
    curve = fitted().calibration_curve(**HELD_OUT, n_groups=4)
    assert_allclose(curve["estimate"], held_out_scores()[order].mean(axis=1))
    assert_allclose(curve["predicted"], fitted().effect(X)[order].mean(axis=1))


def test_without_held_out_rows_one_refit_learns_from_rows_that_are_not_judged(monkeypatch):
    train_X, train_y, train_t = draw(200)
    (contrast,), learnt = quick().fit(train_X, train_y, treatment=train_t).contrasts_, []

    def refit(fit, sample, **changes):
        learnt.append(sample)
        return replace(fit)

    monkeypatch.setattr(validation, "refit", refit)
    judged = validation.validate(contrast, HeldOut())
    validation.validate(contrast, HeldOut())
    (sample,) = learnt
    assert sorted([*sample.y, *judged.observed.y]) == sorted(train_y)
    assert abs(sample.t.sum() - judged.observed.side.sum()) <= 1


def test_rows_with_the_same_true_effect_are_not_ranked_by_their_own_noise():
    # Köln is 30% of the rows and 1.4 above the average, so the curve is flat up to there.
    curve = fitted().targeting_curve(shares=[0.1, 0.2, 0.3])
    assert (curve["band_lower"] < 1.4).all()
    assert (curve["band_upper"] > 1.4).all()
    assert fitted().targeting_area().loc["qini", "p_value"] < 0.01


def test_a_large_sample_is_judged_on_a_bounded_number_of_rows():
    rows = np.arange(130_000.0)
    sample = replace(fitted().fit_.sample, x=rows[:, None], y=rows, t=rows % 2)
    learning, judging = validation._halves(sample)
    assert validation.MOST_ROWS / 2 < len(judging) <= len(learning) <= validation.MOST_ROWS
    assert not set(learning) & set(judging)


def test_benefit_probability_is_the_posterior_tail_beyond_each_rows_cost():
    rows = X.head(50)
    mean, covariance = dense_posterior(fitted(), rows)
    expected = norm.sf(rows.age / 30, mean, np.sqrt(np.diag(covariance)))
    assert_allclose(fitted().benefit_probability(rows, cost=rows.age / 30), expected, atol=1e-6)


def test_the_value_of_a_rule_is_the_mean_net_score_of_those_it_treats():
    table = fitted().policy_value(**HELD_OUT, cost=2)
    treat, net = fitted().effect(X) > 2, held_out_scores() - 2
    for (_, row), change in zip(table.iterrows(), [treat, 1, treat - 1], strict=True):
        gain = change * net
        assert_allclose([row.estimate, row.std_error], [gain.mean(), gain.std(ddof=1) / 1000**0.5])
    best = (effect(X) - 2).clip(lower=0).mean()
    assert table["lower"].iloc[0] < best < table["upper"].iloc[0]


def test_the_posterior_value_of_a_cautious_rule_matches_dense_sums():
    rows = X.head(100)
    mean, covariance = dense_posterior(fitted(), rows)
    treat = (mean - norm.ppf(0.9) * np.sqrt(np.diag(covariance)) > 1) / 100
    row = fitted().policy_value(rows, cost=1, min_probability=0.9).loc["rule vs nobody"]
    expected = [treat @ (mean - 1), np.sqrt(treat @ covariance @ treat), treat.sum()]
    assert_allclose(row[["estimate", "std_error", "share_treated"]], expected, rtol=1e-6)


def test_a_cost_for_each_training_row_follows_its_row_into_the_judged_half():
    cost = np.where(draw()[0].city == "Lyon", -100.0, 100.0)
    row = fitted().policy_value(cost=cost).loc["rule vs nobody"]
    judged = validation.validate(*fitted().contrasts_, HeldOut()).rows
    assert row["share_treated"] == pytest.approx((cost[judged] < 0).mean())
    assert row["estimate"] == pytest.approx(101 * row["share_treated"], rel=0.02)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("calibration", {"X": X}, "X, y and treatment together"),
        ("calibration", {**HELD_OUT, "treatment": 0 * t}, "0 treated"),
        ("calibration", {**HELD_OUT, "propensity_score": 1.0}, "strictly between"),
        ("calibration", {**HELD_OUT, "y": y[::-1]}, "indexes"),
        ("calibration_curve", {"n_groups": 0}, "whole number"),
        ("targeting_curve", {"shares": [10, 20]}, "at most 1"),
        ("policy_value", {"min_probability": 90}, "between 0 and 1"),
        ("benefit_probability", {"cost": np.nan}, "finite number"),
    ],
)
def test_a_bad_argument_is_explained(method, options, message):
    with pytest.raises(InputError, match=message):
        getattr(fitted(), method)(**options)
