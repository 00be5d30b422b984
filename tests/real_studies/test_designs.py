import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from ppk_torch import load
from ppk_torch.cli import main
from ppk_torch.diagnostics.validation import half_fit
from ppk_torch.fitted.held_out import leave_one_out
from ppk_torch.report import render_report
from ppk_torch.study.levels import knowing_only, outcome_columns
from tests.real_studies.studies import assert_near, fit, flat, start

UNTUNED = {"optimizer": None}


def test_a_response_may_jump_at_a_mass_among_the_doses(tmp_path):
    rng, X = start(1500)
    dose = np.where(rng.random(1500) < 0.2, 2, rng.uniform(0, 4, 1500))
    model, _ = fit(X, X.a + (dose == 2) + dose / 4 + rng.normal(size=1500), dose)
    model.save(tmp_path / "model.ppk")
    for method in ("aipw", "posterior"):
        assert_near(
            load(tmp_path / "model.ppk").average_effect(T0=1.8, T1=2, method=method), 1.05, 0.15
        )


@pytest.mark.parametrize("starts", [(1, 6), (-3, 10)], ids=["all switch", "some never do"])
def test_a_rollout_gets_no_headline(starts):
    rng, X = start(600, "a")
    unit, X["quarter"] = np.arange(600) // 6, np.arange(600) % 6
    t = X.quarter >= rng.integers(*starts, 100)[unit]
    model, warned = fit(X, X.quarter / 2 + rng.normal(size=600), t, UNTUNED, cluster=unit)
    for text in (warned, flat(model.summary()), page := render_report(model)):
        assert "cannot answer" in text
        assert "rollout over time" in text
    assert "Average effect" not in model.summary()
    assert "95% interval <b>" not in page
    assert "Who is affected most" not in page


def test_a_cutoff_gets_no_headline(tmp_path, capsys):
    rng, X = start(300)
    X.assign(t=X.b > 0.5, y=X.b**3 + rng.normal(size=300)).to_csv(tmp_path / "d.csv", index=False)
    options = ["--outcome", "y", "--treatment", "t", "--max-iter", "1", "--json"]
    assert main(["fit", str(tmp_path / "d.csv"), *options]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["supported_target"] is None
    assert "a cutoff in 'b'" in found["no_answer"]


def test_poor_overlap_alone_still_gets_an_answer():
    rng, X = start(400)
    model, warned = fit(X, rng.normal(size=400), 2 * X.a > rng.normal(size=400), UNTUNED)
    assert "Overlap is poor" in warned
    assert "rely on the average" in flat(model.summary())


@pytest.fixture(scope="module")
def shops():
    rng, X = start(480, "a")
    shop, t = np.arange(480) // 4, rng.integers(2, size=480)
    X["shop"] = np.char.add("shop ", shop.astype(str))
    return X, fit(X, 2 * rng.normal(size=120)[shop] * (1 + t) + rng.normal(size=480), t)[0]


def test_a_training_row_is_answered_as_the_same_row_would_be_if_new(shops):
    X, model = shops
    columns = ["effect", "std_error"]
    pd.testing.assert_frame_equal(model.effect_table()[columns], model.effect_table(X)[columns])


def test_no_judged_outcome_reaches_the_refit_through_a_categorys_summaries(shops):
    sample, half = shops[1].fit_.sample, half_fit(shops[1].fit_)
    assert outcome_columns(sample).sum() == 1
    y, x = sample.y.copy(), sample.x.copy()
    y[half.judging], x[:, outcome_columns(sample)] = 99, 7
    np.testing.assert_array_equal(knowing_only(replace(sample, x=x, y=y), half.learning), half.x)
    np.testing.assert_array_equal(half.fit.sample.x, half.x[half.learning])


def test_the_units_of_an_amount_change_nothing():
    rng, X = start(300)
    t = rng.integers(2, size=300)
    y = rng.poisson(np.exp(X.a / 2 + t * X.b / 2)) * rng.gamma(2, 1, 300)
    small, large = (
        fit(X, y * unit, t, {"family": "nonnegative"})[0].effect_table() / unit
        for unit in (1e-8, 1e5)
    )
    assert (abs(small.effect - large.effect) / large.std_error).max() < 1e-3


def test_a_levels_indicator_and_its_summary_do_not_give_away_a_rows_outcome():
    rng, X = start(500, "a")
    shop = np.r_[np.arange(300) // 6, 50 + np.arange(200) // 4]
    X["shop"] = np.char.add("shop ", shop.astype(str))
    level, noise = 2 * rng.normal(size=100)[shop], rng.normal(size=500)
    model, _ = fit(X, level + noise, rng.integers(2, size=500))
    assert outcome_columns(model.fit_.sample).any()
    assert leave_one_out(model.contrasts_[0]).residual[:300].std() > noise[:300].std()
