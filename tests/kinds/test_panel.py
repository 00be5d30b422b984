"""A panel: effects by time since treatment, the trends before it, and rows that are missing."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

from ppk_torch.errors import DataWarning, InputError
from ppk_torch.estimator import with_fits
from ppk_torch.fitted.held_out import _without_other_rows, leave_one_out
from ppk_torch.inference.design_checks import classical_average
from tests.dense import assert_close
from tests.designs.test_twins import Twin
from tests.kinds.studies import N_PERIODS, NEW, assert_near, fit, fitted, panel, rows_of


def wide(values):
    return np.asarray(values).reshape(-1, N_PERIODS)


def true_effects(data):
    had = data["treatment"].groupby(data["unit"]).cumsum()
    return had * (1 + data["X"].age / 2), had - 1


def test_the_effects_are_the_true_ones_by_covariate_cohort_and_time():
    model, data = fitted("panel"), panel()
    (effect, elapsed), treated = true_effects(data), data["treatment"] == 1
    assert_near(model.average_effect(), effect[treated].mean())
    assert model.average_effect(target="treated").iloc[0].equals(model.average_effect().iloc[0])
    older = data["X"].age > 0
    assert_near(model.average_effect(by=older), effect[treated].groupby(older).mean())
    assert_near(model.event_study(), [0, 0, 0, *effect[treated].groupby(elapsed).mean()])
    cells = effect[treated].groupby([data["period"] - elapsed, elapsed]).mean()
    assert_near(model.event_study(by_cohort=True), cells.rename_axis(["cohort", "elapsed"]))
    rows = model.effect_table()[treated]
    assert ((rows["lower"] < effect[treated]) & (effect[treated] < rows["upper"])).mean() > 0.85
    later = model.contrast(elapsed=2)
    assert_near(later.effect_table(NEW).rename(columns={"effect": "estimate"}), 3 + 1.5 * NEW.age)
    assert_allclose(later.average_effect().iloc[0, :4], model.event_study().loc[2].iloc[:4])


def test_the_effects_are_those_of_the_dense_posterior_on_the_changes():
    dense = Twin(with_fits(fitted("panel"), _without_other_rows))
    model, had = dense.fit.input_map.assignment, wide(panel()["treatment"]).cumsum(1)
    changes = np.diff(np.vstack([0 * model.shapes[0], model.shapes[1:]])[had], axis=1)
    dense.rows[2][:, 1:] += torch.tensor(
        changes.reshape(len(dense.y), -1) - model.loads(dense.fit.sample.t)
    )
    x = dense.fit.sample.encoder.transform(NEW).x
    mean, covariance = dense.posterior(dense.effects(x, 0, dense.fit.sample.treatment.after(1)))
    found = dense.model.contrast(elapsed=1).effect_distribution(NEW)
    assert_close(found.mean, mean)
    assert_close(found.covariance_matrix, covariance)


def test_the_filter_is_generalised_least_squares_with_a_level_for_each_unit():
    histories = leave_one_out(fitted("panel").contrasts_[0]).imputed.regression.histories
    steps = histories.steps._replace(weights=np.ones(len(histories.features)))
    histories = replace(histories, steps=steps, walk=0.3, slope=0.2)
    rng = np.random.default_rng(0)
    levels = rng.normal(size=(len(steps.starts), N_PERIODS))
    found = histories.regression(np.diff(levels).reshape(-1, 1))

    time, n_units = np.arange(N_PERIODS), len(levels)
    own = np.eye(N_PERIODS) + 0.3 * np.minimum.outer(time, time) + 0.2 * np.outer(time, time)
    covariance = np.kron(np.eye(n_units), own + 1e7)  # a level of any size
    features = np.c_[np.ones(n_units), histories.features[steps.starts]]
    terms = np.kron(features, np.eye(N_PERIODS)[:, 1:])
    treated = np.c_[np.zeros(n_units, bool), steps.treated.reshape(n_units, -1)].ravel()
    precision = np.linalg.inv(covariance[~treated][:, ~treated])
    solved = np.linalg.solve(
        terms[~treated].T @ precision @ terms[~treated], terms[~treated].T @ precision
    )
    gain = covariance[treated][:, ~treated] @ precision
    forecast = gain + (terms[treated] - gain @ terms[~treated]) @ solved
    y = levels.ravel()
    assert_allclose(found.errors[steps.treated, 0], y[treated] - forecast @ y[~treated], atol=1e-4)

    # The news have unit variance over their weights, so those give the variance that the fit adds.
    shares = steps.treated / steps.treated.sum()
    borrowed = found.borrowed(shares[:, None])[~steps.treated, 0]
    pull = (forecast - gain).mean(0)
    assert_allclose(
        borrowed**2 @ (1 / found.weights[~steps.treated]),
        pull @ np.linalg.solve(precision, pull),
        rtol=1e-4,
    )


def test_the_classical_estimate_is_callaway_and_santannas():
    data = panel()
    y, t = wide(data["y"]), wide(data["treatment"])
    terms, start = data["X"][::N_PERIODS].assign(one=1).to_numpy(), N_PERIODS - t.sum(1)
    gaps = []
    for unit, period in zip(*np.nonzero(t), strict=True):
        change, never = y[:, period] - y[:, start[unit] - 1], start == N_PERIODS
        gaps.append(change[unit] - terms[unit] @ np.linalg.lstsq(terms[never], change[never])[0])
    assert_allclose(classical_average(fitted("panel").contrasts_[0])["estimate"], np.mean(gaps))


def test_no_answer_depends_on_the_units_levels_the_periods_shocks_or_the_order_of_rows():
    data, rng = panel(), np.random.default_rng(0)
    shifted = wide(data["y"]) + 50 * rng.normal(size=(160, 1)) + 50 * rng.normal(size=N_PERIODS)
    moved = data | {
        "y": pd.Series(shifted.ravel()),
        "period": data["period"].map("{}-06-01".format),
    }
    moved = {name: own.iloc[::-1] for name, own in moved.items()}
    assert_allclose(fit(moved).event_study(), fitted("panel").event_study(), atol=0.02)


def test_trends_that_were_not_parallel_are_found():
    assert fitted("panel").event_study()["trends_p_value"].iloc[0] > 0.05
    with pytest.warns(DataWarning, match="trends were not parallel"):
        table = fit(panel(drift=0.4)).event_study()
    assert_near(table.loc[[-2]], -0.4)


def test_missing_rows_and_units_without_a_past_are_told_of_and_bias_nothing():
    data = panel(300)
    effect, elapsed = true_effects(data)
    kept = np.random.default_rng(0).random(len(effect)) > 0.2
    with pytest.warns(DataWarning) as caught:
        model = fit(rows_of(data, kept))
    said = " ".join(str(warning.message) for warning in caught)
    assert "never seen untreated" in said
    assert "start is not known" in said
    assert_near(model.event_study().loc[0:], effect.groupby(elapsed).mean().loc[0:])


def test_without_units_that_are_never_treated_the_last_period_is_left_out():
    data = panel(240)
    data = rows_of(data, data["treatment"].groupby(data["unit"]).transform("max") == 1)
    with pytest.warns(DataWarning, match="periods whose untreated units are fewer than two"):
        table = fit(data).event_study()
    assert table.index.tolist() == [-3, -2, 0, 1]
    assert_near(table, [0, 0, 1, 2])


def test_two_periods_and_no_covariates_give_the_difference_in_differences():
    data = panel()
    data = rows_of(data, data["period"].isin([2021, 2024])) | {"X": None}
    model, (change, treated) = (
        fit(data),
        (np.diff(data[name].to_numpy())[::2] for name in ("y", "treatment")),
    )
    arms = pd.Series(change).groupby(treated)
    assert_near(found := model.average_effect(), arms.mean().diff().iloc[1], errors=0.1)
    assert_allclose(found["std_error"], np.hypot(*arms.sem()), rtol=0.05)
    assert model.event_study()["trends_p_value"].isna().all()


def test_an_effect_that_builds_up_far_beyond_one_periods_change_is_not_shrunk():
    rng, (unit, period) = np.random.default_rng(0), np.indices((60, 20)).reshape(2, -1)
    had = (1 + period - np.where(unit % 3, 4 + unit % 7, 99)).clip(0)
    y = 3 * np.tanh(had / 6) + 0.2 * rng.normal(size=len(had))
    X = pd.DataFrame({"age": rng.normal(size=60)[unit]})
    model = fit({"X": X, "y": y, "treatment": had > 0, "unit": unit, "period": period})
    assert_allclose(model.effect(X).mean(), y[had > 0].mean(), rtol=0.1)


def test_a_lead_that_one_unit_alone_shows_is_not_tested():
    data = panel()
    latest = wide(data["treatment"]).argmax(1) == N_PERIODS - 1
    lone = np.flatnonzero(latest)[0]
    data["y"][lone * N_PERIODS] += 1.0  # its noise there is no more than a few deviations
    latest[lone] = False
    table = fit(rows_of(data, ~latest.repeat(N_PERIODS))).event_study()
    assert table.index.min() == 2 - N_PERIODS
    assert table["trends_p_value"].iloc[0] > 0.05


def two_periods(n_treated, n_controls, width, seed=0):
    rng, t = np.random.default_rng(seed), np.arange(n_treated + n_controls) < n_treated
    unit, period = np.indices((len(t), 2)).reshape(2, -1)
    y = period * (t[unit] + rng.normal(size=len(unit)))
    X = rng.normal(size=(len(t), width))[unit] if width else None
    return {"X": X, "y": y, "treatment": t[unit] * period, "unit": unit, "period": period}


def test_one_control_is_refused_since_it_shows_no_error():
    with pytest.raises(InputError, match="two others, of different clusters"):
        fit(two_periods(50, 1, 0))


@pytest.mark.filterwarnings("ignore::ppk_torch.errors.PPKWarning", "ignore:L-BFGS")
def test_few_controls_are_not_fitted_away_by_many_covariates():
    model = fit(two_periods(270, 30, 25), max_iter=3)
    for found in (model.average_effect(), classical_average(model.contrasts_[0])):
        assert_allclose(found["std_error"], np.sqrt(1 / 270 + 1 / 30), rtol=0.35)


@pytest.mark.filterwarnings("ignore::ppk_torch.errors.PPKWarning", "ignore:L-BFGS")
def test_one_period_with_few_controls_leaves_the_others_their_covariates():
    data = panel()
    never = data["treatment"].groupby(data["unit"]).transform("max") == 0
    few = np.isin(data["unit"], np.unique(data["unit"][never])[:5])
    model = fit(rows_of(data, ~never | few), max_iter=3)
    widths = leave_one_out(model.contrasts_[0]).imputed.regression.histories.widths
    assert widths[-1] == 0
    assert widths[1] > data["X"].shape[1]


@pytest.mark.parametrize("modifiers", [None, ["age"]])
def test_the_posterior_of_a_group_is_at_its_rows_own_times(modifiers):
    data = panel()
    model = fit(data, effect_modifiers=modifiers) if modifiers else fitted("panel")
    treated, older = data["treatment"] == 1, data["X"].age > 0
    expected = model.effect_table()["effect"][treated].groupby(older).mean()
    found = model.average_effect(by=older, method="posterior")
    assert_allclose(found["estimate"], expected)


def test_a_first_row_that_only_holds_a_place_leaves_a_unit_its_covariates():
    data = panel()
    late = (data["period"] == 2020) & (data["X"].income > 0)
    with pytest.warns(DataWarning):
        model = fit(data | {"X": data["X"].mask(late, axis=0), "y": data["y"].mask(late)})
    assert_allclose(model.fit_.sample.table, data["X"])
