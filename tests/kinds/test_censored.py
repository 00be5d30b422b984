"""Times that are cut short: their imputation, the effects on them, and survival curves."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from ppk_torch.data.sampling import INDEPENDENT
from ppk_torch.errors import DataWarning
from ppk_torch.families import hazards
from ppk_torch.families.imputation import Followed, Imputation
from ppk_torch.families.kaplan_meier import KaplanMeier
from ppk_torch.fitted import survival as fitted_survival
from ppk_torch.fitted.outcomes import outcomes_under, weighted_outcomes
from ppk_torch.study.censoring import imputation_of
from tests.kinds.studies import HORIZON, NEW, assert_near, censored, fit, fitted, lifetime, survival

TIMES = [0.2, 0.9, HORIZON]


def followed(data):
    given = data["X"] * 3**0.5, data["treatment"].to_frame() * 1.0, data["y"], data["event"]
    return Followed(*(own.to_numpy() for own in given))


def test_the_hazards_information_is_that_of_a_row_for_each_person_and_interval():
    rng = np.random.default_rng(0)
    columns, basis, weight = rng.normal(size=(20, 7)), rng.normal(size=(6, 5)), rng.random((20, 6))
    degrees = np.array([0, 0, 1, 0, 2, 4, 1])
    long = np.array(
        [[*np.eye(6)[k], *(row * basis[k, degrees])] for row in columns for k in range(6)]
    )
    dense = long.T @ (long * weight.reshape(-1, 1))
    assert_allclose(hazards._information(columns, basis, degrees, weight), dense, atol=1e-12)


def test_the_imputed_time_is_the_textbooks_augmented_inverse_weighted_one():
    rows = followed(censored(200, loss=0.3))
    rows = rows._replace(time=np.ceil(4 * rows.time) / 4)
    model = Imputation.fit(rows, HORIZON, INDEPENDENT)
    had, edges, expected = model.scaled(rows.had), model.intervals.edges, []
    each = model.events(rows.x, had), model.losses(rows.x, had), rows.time, rows.event
    for hazard, loss, time, event in zip(*each, strict=True):
        stays, seen = np.cumprod(1 - loss), event or time >= HORIZON
        value = seen * min(time, HORIZON) / np.r_[1, stays][edges.searchsorted(min(time, HORIZON))]
        for k in np.flatnonzero((edges < HORIZON) & ((edges < time) | (edges == time) & ~event)):
            left = edges[k] + np.r_[1, np.cumprod(1 - hazard[k + 1 : -1])] @ np.diff(edges[k:])
            value += left * ((edges[k] == time) - loss[k]) / stays[k]
        expected.append(value)
    assert_allclose(model.lifetimes(rows), expected, atol=1e-9)


def test_the_imputation_removes_a_bias_that_kaplan_meier_keeps():
    data = censored(30_000)
    rows, treated = followed(data), data["treatment"].to_numpy() == 1
    imputed = pd.Series(Imputation.fit(rows, HORIZON, INDEPENDENT).lifetimes(rows)[treated])
    given = rows.time[treated], rows.event[treated], np.ones(treated.sum())
    truth, plain = lifetime(data["X"][treated][:5000], 1).mean(), KaplanMeier.of(*given)
    assert (
        abs(imputed.mean() - truth)
        < 3 * imputed.sem()
        < abs(plain.lifetime(HORIZON, *given)[0] - truth)
    )


def test_kaplan_meiers_influence_is_the_slope_of_its_area_in_the_weights():
    rows, weights = followed(censored(40)), np.random.default_rng(0).random(40) + 0.5

    def area(own):
        given = rows.time.round(1), rows.event, own
        return KaplanMeier.of(*given).lifetime(1.0, *given)

    slopes = [
        (area(weights * (1 + step))[0] - area(weights)[0]) / 1e-7 for step in 1e-7 * np.eye(40)
    ]
    assert_allclose(area(weights)[1], slopes, atol=1e-6)


def test_the_effects_are_the_true_gains_in_lifetime_and_in_survival():
    model, X = fitted("event"), censored()["X"]
    assert_near(model.average_effect(), (lifetime(X, 1) - lifetime(X, 0)).mean())
    rows = model.effect_table(NEW).rename(columns={"effect": "estimate"})
    assert_near(rows, lifetime(NEW, 1) - lifetime(NEW, 0))
    gain = (survival([HORIZON], X, 1) - survival([HORIZON], X, 0)).mean()
    for method in ("aipw", "posterior"):
        assert_near(model.average_effect(scale="survival", method=method), gain)


@pytest.mark.parametrize("X", [None, NEW, NEW[:1]])
def test_the_curves_are_the_true_ones_which_cross(X):
    table, rows = fitted("event").survival_curve(X, TIMES), censored()["X"] if X is None else X
    assert_near(table, np.concatenate([survival(TIMES, rows, t).mean(0) for t in (0, 1)]))
    assert np.sign(table["estimate"][1] - table["estimate"][0]).iloc[[0, -1]].tolist() == [-1, 1]


def test_the_area_between_a_rows_curves_is_its_effect():
    model = fitted("event")
    curves = model.survival_curve(NEW[:1])["estimate"].unstack().to_numpy()
    areas = imputation_of(model.fit_.sample).intervals.lifetimes(curves)
    assert_allclose(areas[1] - areas[0], model.effect(NEW[:1]), atol=1e-5)


def test_a_groups_curves_end_at_its_gain_in_survival():
    model, older = fitted("event"), censored()["X"].age > 0
    ends = model.survival_curve(times=HORIZON, by=older)["estimate"].unstack("arm")
    assert_allclose(ends[1] - ends[0], model.average_effect(by=older, scale="survival")["estimate"])


def test_a_curves_covariance_is_that_of_its_numerical_slopes():
    contrast = fitted("event").contrasts_[0]
    model, x = imputation_of(contrast.sample), contrast.sample.x[:1]
    reader, found = model.intervals.reader(np.array(TIMES)), model.events.coefficients

    def curves(point):
        areas, values = point[:2], []
        for t, area in enumerate(areas):
            columns = model.events.terms(x, model.scaled(np.full((1, 1), t)))
            logits, (low, high) = hazards._logits(columns, model.events.shapes, point[2:]), (-9, 9)
            for _ in range(55):
                alive = np.cumprod(1 - expit(logits + (low + high) / 2) * model.events.active, 1)
                is_long = model.intervals.lifetimes(alive) > area
                low, high = ((low + high) / 2, high) if is_long else (low, (low + high) / 2)
            values.append(1 - (1 - alive[0]) @ reader)
        return np.concatenate(values)

    point = np.r_[outcomes_under(contrast, x, (0, 1))[0], found]
    slopes = (
        np.array([curves(point + step) - curves(point) for step in 1e-6 * np.eye(len(point))])
        / 1e-6
    )
    areas = weighted_outcomes(contrast, x, np.ones((1, 1)), (0, 1))[1]
    dense = slopes[:2].T @ areas @ slopes[:2] + slopes[2:].T @ model.events.covariance @ slopes[2:]
    assert_allclose(
        fitted_survival.chance_covariance(contrast, x, np.ones((1, 1)), reader), dense, atol=1e-7
    )


def test_times_that_are_never_cut_short_give_the_plain_fit():
    data = censored(600, loss=0)
    model, capped = fit(data), data["y"].clip(upper=HORIZON)
    plain = fit({"X": data["X"], "y": capped, "treatment": data["treatment"]})
    assert_allclose(model.fit_.sample.y, capped, atol=1e-12)
    ours, theirs = model.average_effect().iloc[0], plain.average_effect().iloc[0]
    assert abs(ours["estimate"] - theirs["estimate"]) < 0.2 * theirs["std_error"]
    rows = plain.effect_table(NEW)
    assert (np.abs(model.effect(NEW) - rows["effect"]) < rows["std_error"]).all()


def test_a_horizon_is_chosen_and_stated_and_one_beyond_the_data_is_warned_of():
    data = censored(300)
    model = fit(data, horizon=None)
    assert 0.1 <= (data["y"] >= model.horizon_).groupby(data["treatment"]).mean().min() < 0.15
    assert f"years (capped at {model.horizon_:g})" in model.summary()
    ended = data | {"y": data["y"].clip(upper=1), "event": data["event"] & (data["y"] < 1)}
    with pytest.warns(DataWarning, match="horizon of 2 is beyond the data"):
        fit(ended)


def test_held_out_rows_that_are_lost_sooner_are_judged_fairly():
    assert_near(fitted("event").calibration(**censored(2000, seed=1, loss=0.8)), 1)


def test_several_arms_and_lost_outcomes_get_a_curve_each():
    data = censored(450)
    arm = data["treatment"] * (1 + np.arange(450) % 2)
    data |= {
        "treatment": arm.map({0: "none", 1: "pill", 2: "shot"}),
        "y": data["y"].mask(arm.index < 9),
    }
    with pytest.warns(DataWarning, match="missing in 9 rows"):
        table = fit(data, control="none").survival_curve(times=[0.5])
    assert_near(table, [survival([0.5], data["X"], t).mean() for t in (0, 1, 1)])


def test_without_covariates_each_groups_curve_is_its_own_share_of_survivors():
    rng, group = np.random.default_rng(0), pd.Series(np.arange(1500) % 2 == 0)
    t = pd.Series(rng.random(1500) < np.where(group, 0.8, 0.2))
    life = pd.Series(rng.exponential(np.where(group, 4, 1) * (1 + t)))
    model = fit({"X": None, "y": life, "treatment": t, "event": np.ones(1500)})
    found = model.survival_curve(times=HORIZON, by=group)
    assert_allclose(found["estimate"], (life > HORIZON).groupby([group, t]).mean(), atol=0.005)
