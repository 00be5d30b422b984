"""Answers of instruments, censored times and panels that must not look surer than they are."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from ppk_torch.data.sampling import INDEPENDENT, Sampling
from ppk_torch.errors import DataWarning, InputError
from ppk_torch.families.hazards import Hazards, Intervals
from ppk_torch.inference import survival
from ppk_torch.inference.thin_arms import FewRowsWarning
from ppk_torch.runtime.shards import ALONE
from ppk_torch.study.kind_columns import _refuse_among_covariates
from ppk_torch.treatments.protocol import Assigned
from ppk_torch.treatments.rollout import read_rollout
from tests.kinds.studies import assert_near, censored, fit, fitted, instrumented, panel, rows_of

SEED = 10_000


def test_every_answer_about_a_row_that_is_not_moved_is_as_wide():
    model = fit(instrumented(2000, SEED, moved=lambda X: 1.5 * (X.income > 0)))
    row = pd.DataFrame({"age": [0.0], "income": [-0.7]})
    effect, error = model.effect_table(row)[["effect", "std_error"]].iloc[0]
    assert error > 2
    for copies in (row, pd.concat([row] * 2)):
        assert_allclose(model.average_effect(copies)["std_error"], error, rtol=1e-3)
    assert_allclose(model.best_arm(row)["probability"], norm.cdf(abs(effect) / error), atol=0.02)


def test_a_groups_first_stage_does_not_depend_on_its_instruments_spread():
    data, (hidden, z) = instrumented(600), np.random.default_rng(SEED).normal(size=(2, 600))
    richer = data["X"].income > 0
    z *= np.where(richer, 2, 0.5)
    dose = z + hidden
    model = fit(data | {"y": dose + hidden + data["y"], "treatment": dose, "instrument": z})
    assert_near(table := model.first_stage(by=richer), 1)
    assert_allclose(table["std_error"], 1 / np.sqrt(table["n_rows"]) / [0.5, 2], rtol=0.3)


def test_a_group_without_treated_rows_has_no_treated_curve():
    data = censored()
    spared = (data["treatment"] == 0) & (data["X"].age > 0)
    with pytest.warns(FewRowsWarning, match="pass the rows as X"):
        table = fitted("event").survival_curve(times=1, by=spared)
    assert table["estimate"].isna().tolist() == [False, False, False, True]


def test_curves_take_on_the_models_error_where_an_arm_falls_short(monkeypatch):
    model = fitted("event")
    plain, modelled = (model.survival_curve(X, 1)["std_error"] for X in (None, censored()["X"]))
    monkeypatch.setattr(survival, "arms_fall_short", lambda contrast: True)
    assert_allclose(model.survival_curve(times=1)["std_error"], np.hypot(plain, modelled))


def test_an_arm_in_one_cluster_has_no_curve():
    data, cluster = censored(300), np.arange(300) % 10
    lone = (cluster == 0) | ((data["treatment"] == 0) & (cluster < 4))
    model = fit(data | {"cluster": cluster})
    with pytest.warns(DataWarning, match="an arm lies in one cluster"):
        table = model.survival_curve(times=1, by=lone)
    assert table["estimate"].isna().tolist() == [False, False, False, True]


def test_copies_of_a_row_in_one_cluster_make_the_hazards_no_surer():
    def errors(copies):
        rows = np.arange(300).repeat(copies)
        x, time, t, event = (own.to_numpy()[rows] for own in censored(300, SEED).values())
        risk = Intervals.of(time[::copies], event[::copies], 2).follow_up(time, event).events()
        sampling = Sampling.of(None, rows, ALONE)
        covariance = Hazards.fit(x, t[:, None] - 0.5, risk, sampling).covariance
        return np.sqrt(covariance.diagonal()[: risk[0].shape[1]])

    assert 0.8 < np.median(errors(20) / errors(1)) < 1.5


@pytest.mark.parametrize(
    "labels",
    [
        pd.Index(range(2020, 2026)),
        pd.period_range("2020Q3", periods=6, freq="Q"),
        pd.date_range("2021-01-01", periods=6, freq="MS"),
        pd.CategoricalIndex(list("abcdef"), ordered=True),
    ],
)
def test_a_period_that_no_unit_has_is_told_of(labels):
    data = panel(20)
    rows = Assigned(*(data[name].to_numpy() for name in ("X", "treatment", "y")), None, INDEPENDENT)

    def notes(periods):
        period = pd.Series(periods[data["period"] - 2020], name="when")
        return " ".join(read_rollout(rows, data["unit"], period, "opened").notes)

    assert "unevenly spaced" not in notes(labels)
    assert "unevenly spaced" in notes(labels.delete(3))


def test_a_skipped_period_that_is_given_without_outcomes_keeps_its_place():
    data = panel()
    skipped = data["period"] == 2023
    with pytest.warns(DataWarning, match="unevenly spaced, as from 2022 to 2024"):
        fit(rows_of(data, ~skipped))
    with pytest.warns(DataWarning):
        table = fit(data | {"y": data["y"].mask(skipped)}).event_study()
    assert_near(table.loc[0:], [1, 2, 3])


def test_a_cohort_in_one_cluster_has_no_estimate():
    data = panel()
    is_first = data["treatment"].groupby(data["unit"]).transform("sum") == 3
    model = fit(data | {"cluster": data["unit"].mask(is_first, "state")})
    assert model.event_study().loc[0:, "estimate"].isna().tolist() == [False, False, True]
    cells = model.event_study(by_cohort=True)["estimate"]
    assert cells.isna().tolist() == [cohort == 2022 for cohort, _ in cells.index]
    assert "Periods since the start" in model.summary()


def test_a_reversed_contrast_reverses_the_event_study():
    model = fitted("panel")
    forth, back = model.event_study(), model.contrast(1, 0).event_study()
    assert_allclose(back[["estimate", "lower"]], -forth[["estimate", "upper"]])
    assert_allclose(back["trends_p_value"], forth["trends_p_value"])


def test_covariates_with_nullable_gaps_are_compared_with_the_event():
    event = pd.Series([True, False, True])
    frame = pd.DataFrame({"town": ["a", None, "b"], "smokes": [True, None, True]}).convert_dtypes()
    _refuse_among_covariates(event, "event", frame, ALONE)
    with pytest.raises(InputError, match="'smokes' is the event"):
        _refuse_among_covariates(frame["smokes"], "event", frame, ALONE)
