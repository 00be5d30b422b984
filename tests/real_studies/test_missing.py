import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from ppk_torch import load
from ppk_torch.cli import main
from ppk_torch.errors import InputError
from ppk_torch.fitted.held_out import leave_one_out
from ppk_torch.report import render_report
from ppk_torch.text.summary import summarise
from tests.real_studies.studies import assert_near, fit, flat, start


def with_loss(n_rows=1500):
    """The treated rows that gain most are lost, so the others' average is about 0.55, not 1."""
    rng, X = start(n_rows)
    t = rng.binomial(1, expit(X.b / 2))
    y = X.b + t * (1 + X.a) + rng.normal(size=n_rows)
    return X, y.where(rng.random(n_rows) < expit(1.5 - 1.5 * t * X.a - t)), t


@pytest.fixture(scope="module")
def lossy():
    return fit(*with_loss())


def test_rows_without_an_outcome_stay_in_the_population(lossy):
    model, (X, y, t) = lossy[0], with_loss()
    for method in ("aipw", "posterior"):
        assert_near(model.average_effect(method=method), 1, 0.12)
    assert model.average_effect().n_rows.item() == len(model.effect_table()) == len(X)
    assert model.effect_table().propensity.mean() == pytest.approx(t.mean(), abs=0.01)
    assert np.isfinite(model.score(X, y, treatment=t))
    assert_near(model.policy_value(X, y=y, treatment=t).iloc[[1]], 1, 0.12)


def test_the_weights_alone_undo_the_loss(lossy):
    observed = leave_one_out(lossy[0].contrasts_[0])
    nothing = 0 * observed.effect
    signal = replace(observed, control_outcome=nothing, effect=nothing).signal(0.01)
    assert abs(signal.mean() - 1) < 2 * signal.std() / len(signal) ** 0.5 < 0.3


def test_the_loss_is_shown_by_arm_and_saved(lossy, tmp_path):
    (model, warned), (_, y, t) = lossy, with_loss()
    shares = y.isna().groupby(t).mean()
    sentence = f"{shares[0]:.0%} in the arm 0 and {shares[1]:.0%} in the arm 1"
    model.save(tmp_path / "model.ppk")
    again = load(tmp_path / "model.ppk")
    assert sentence in warned
    assert sentence in flat(again.summary())
    assert "The outcome is missing in" in render_report(again)
    pd.testing.assert_frame_equal(again.average_effect(), model.average_effect())


def test_the_command_keeps_those_rows_too(tmp_path, capsys):
    X, y, t = with_loss(300)
    X.assign(y=y, t=t).to_csv(tmp_path / "study.csv", index=False)
    options = ["--outcome", "y", "--treatment", "t", "--max-iter", "1", "--json"]
    assert main(["fit", str(tmp_path / "study.csv"), *options]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["n_rows"], found["left_out"]) == (300, [])
    assert [arm["n_missing"] for arm in found["missing_outcomes"]] == list(
        y.isna().groupby(t).sum()
    )


def test_kinds_of_row_that_lost_every_outcome_get_a_warning():
    rng, X = start(300)
    y = pd.Series(rng.normal(size=300)).where(X.a < 0.5)
    _, warned = fit(X, y, rng.integers(2, size=300), {"optimizer": None})
    assert "almost no row of their kind has an outcome" in warned


def test_an_arm_without_outcomes_is_refused():
    X, y, t = with_loss(100)
    with pytest.raises(InputError, match="No row of the arm 1 has an outcome"):
        fit(X, y.where(t == 0), t)


@pytest.mark.parametrize("kind", ["arms", "dose"])
def test_rows_of_weight_zero_change_nothing(kind):
    rng, X = start(300)
    t = rng.random(300) if kind == "dose" else rng.integers(2, size=300)
    y, used = rng.poisson(np.exp(X.a / 2 + t)), np.arange(300) % 10 > 0
    expected, _ = fit(X[used], y[used], t[used])
    wild = X.mul(np.where(used, 1, 50), axis=0), np.where(used, y, -9), t
    found, _ = fit(*wild, sample_weight=1.0 * used)
    assert found.family_ == expected.family_
    pd.testing.assert_frame_equal(found.effect_table(X), expected.effect_table(X))
    pd.testing.assert_frame_equal(found.heterogeneity_test(), expected.heterogeneity_test())
    for ask in (
        lambda model: model.balance()[["unadjusted", "weighted"]],
        lambda model: model.overlap(),
        lambda model: model.effect_curve("a"),
        lambda model: model.average_effect(by="a")[["estimate", "std_error"]],
    ):
        pd.testing.assert_frame_equal(ask(found), ask(expected))
    for name in ("estimate", "std_error"):
        assert found.average_effect()[name].item() == pytest.approx(
            expected.average_effect()[name].item()
        )


@pytest.fixture(scope="module")
def gappy():
    rng, X = start(1500)
    X["grade"] = np.where(X.pop("a") > 0, "high", "low")
    level = 2.0 * (X.grade == "high") - 1
    t, y = rng.binomial(1, expit(level)), 2 * level + rng.normal(size=1500)
    return X.assign(grade=X.grade.mask(rng.random(1500) < 0.3)), y, t


def test_gaps_in_a_confounder_are_named_beside_the_complete_rows_figure(gappy):
    model, warned = fit(*gappy)
    assert "Column 'grade' has gaps" in warned
    assert "bias may remain" in warned
    complete = model.average_effect(weights=1.0 * gappy[0].grade.notna())
    assert_near(complete, 0, 0.1)
    assert model.average_effect().lower.item() > 0.2
    summary = flat(summarise(model.contrasts_, by="grade"))
    assert f"Over the complete rows it is {complete.estimate.item():.2f}" in summary
    assert "Over the complete rows it is" in render_report(model)
    assert "does not clearly differ by grade" in summary
    mostly_gaps = gappy[0].grade.isna() | (gappy[0].b > 0.8)
    assert "does not clearly differ" in flat(
        summarise(model.contrasts_, by=mostly_gaps.rename("kind"))
    )
    assert model.heterogeneity_test().p_value["any"] > 0.05


def test_gaps_in_a_trial_raise_no_alarm(gappy):
    X, y, t = gappy
    assert "has gaps" not in fit(X, y, np.roll(t, 1), {"optimizer": None})[1]


def test_one_missing_cell_costs_its_row_some_precision():
    rng, X = start(1500, "abc")
    t = rng.integers(2, size=1500)
    y = rng.poisson(np.exp(1 + X.a / 2 + t / 5) * rng.gamma(1, 1, 1500))
    model = fit(X.assign(c=X.c.mask(X.index == 7)), y, t)[0]
    errors = model.effect_table().std_error
    with_its_cell = model.effect_table(X.loc[[7]]).std_error.item()
    assert with_its_cell < errors[7] < 2 * with_its_cell
    assert errors[7] < 10 * errors.median()
