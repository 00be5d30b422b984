"""Several outcomes in one model."""

import copy

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from ppk_torch import load
from ppk_torch.errors import InputError
from ppk_torch.fitting.default import propensity
from ppk_torch.report import render_report
from tests.experiments.trials import BY_OUTCOME, fit, outcomes, several
from tests.report.pages import headline, section

pytestmark = pytest.mark.filterwarnings("ignore::ppk_torch.errors.PPKWarning")
NEW, LATER, HAD = outcomes(60, seed=1)


@pytest.mark.parametrize(
    ("name", "options"),
    [("sales", {}), ("high", {}), ("visits", {"family": "nonnegative", "lower_is_better": True})],
)
def test_each_outcomes_answers_are_its_own_fits(name, options):
    X, y, t = outcomes()
    model, own = several(), fit(X, y[name], t, **options)
    view, place = model.outcome(name), model.outcomes_.index(name)
    assert view.get_params() == own.get_params()
    assert view.summary() == own.summary()
    np.testing.assert_array_equal(model.effect(NEW)[:, place], own.effect(NEW))
    np.testing.assert_array_equal(model.effect_table()[f"lower[{name}]"], own.effect_table().lower)
    together = model.average_effect(by="city").loc[name].drop(columns="p_adjusted")
    assert_frame_equal(together, own.average_effect(by="city").drop(columns="p_adjusted"))
    assert_frame_equal(model.drift(NEW).loc[name], own.drift(NEW))
    checked = model.calibration(NEW, LATER.iloc[:, ::-1], treatment=HAD).loc[name]
    assert_frame_equal(checked, own.calibration(NEW, LATER[name], treatment=HAD))


def test_outcomes_of_the_same_rows_share_their_encoding_and_propensity(monkeypatch):
    (X, y, t), calls, fit_curved = outcomes(), [], propensity.fit_curved
    monkeypatch.setattr(
        propensity, "fit_curved", lambda *a, **k: calls.append(1) or fit_curved(*a, **k)
    )
    model = fit(X, np.column_stack([y.sales, y.sales**2]), t, family="gaussian")
    first, second = (model.outcome(name).fit_.sample for name in ("y0", "y1"))
    assert len(calls) == 1
    assert first.x is second.x


def test_one_table_has_a_row_for_each_outcome_and_arm():
    assert list(several().average_effect().index) == ["sales", "high", "visits"]
    assert several().family_ == {"sales": "gaussian", "high": "binary", "visits": "nonnegative"}
    X, y, _ = outcomes()
    model = fit(X, y[["sales", "high"]], X.index % 3)
    assert model.average_effect().index.names == ["outcome", "arm"]
    assert model.effect(NEW).shape == (60, 2, 2)
    assert list(model.average_effect(T0=1, T1=2).index) == ["sales", "high"]


def test_one_file_holds_every_outcome_and_their_rows_once(tmp_path):
    several().save(tmp_path / "all.ppk")
    loaded = load(tmp_path / "all.ppk")
    assert loaded.get_params() == several().get_params()
    assert loaded.summary() == several().summary()
    assert_frame_equal(loaded.effect_table(NEW), several().effect_table(NEW))
    assert_frame_equal(
        loaded.outcome("visits").policy_value(), several().outcome("visits").policy_value()
    )
    assert (tmp_path / "all.ppk").read_bytes().count(
        several().outcome("high").fit_.sample.x.tobytes()
    ) == 1


def test_an_export_answers_for_every_outcome(tmp_path):
    several().export(tmp_path / "small.ppk")
    several().outcome("high").export(tmp_path / "own.ppk")
    found = load(tmp_path / "small.ppk").effect(NEW)
    np.testing.assert_array_equal(found[:, 1], load(tmp_path / "own.ppk").effect(NEW))


def test_a_batch_reaches_every_outcome_or_none():
    model = copy.copy(several())
    with pytest.raises(InputError, match="nonnegative"):
        model.partial_fit(NEW, LATER.assign(visits=-1.0), treatment=HAD)
    assert set(model.average_effect()["n_rows"]) == {160}
    own = model.outcome("high").partial_fit(NEW, LATER.high, treatment=HAD)
    model.partial_fit(NEW, LATER, treatment=HAD)
    assert set(model.average_effect()["n_rows"]) == {220}
    np.testing.assert_array_equal(model.outcome("high").effect(NEW), own.effect(NEW))


def test_the_report_leads_with_the_clearest_outcome_and_keeps_anothers_threat_apart():
    html = render_report(several())
    assert headline(html).startswith("Average effect on sales")
    assert "No effect is clear on visits" in headline(html)
    assert f"{several().average_effect().loc['visits', 'p_adjusted']:.3f}" in section(
        html, "outcomes"
    )
    assert "is missing in 18 rows" in section(html, "outcome-3")
    assert "is missing" not in section(html, "findings")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model.policy_tree(), r"model\.outcome\('sales'\)"),
        (lambda model: model.targeting_curve(cost=1), r"model\.outcome\('sales'\)"),
        (lambda model: model.regions_, r"model\.outcome\('sales'\)"),
        (lambda model: model.outcome("sale"), "Did you mean 'sales'"),
        (lambda model: model.calibration(NEW, LATER.sales, treatment=HAD), "a column for each"),
        (lambda _: fit(*outcomes(), family={"visit": "binary"}), "Did you mean 'visits'"),
        (lambda _: fit(*outcomes(), lower_is_better=[True]), "Give one for each"),
        (
            lambda _: fit(NEW, pd.concat([LATER, NEW.age], axis=1), HAD, **BY_OUTCOME),
            "'age' is the",
        ),
    ],
)
def test_what_needs_one_outcome_is_refused_by_name(call, message):
    with pytest.raises(InputError, match=message):
        call(several())
