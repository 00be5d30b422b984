import numpy as np
import pandas as pd
import pytest
from scipy.stats import fisher_exact

from ppk_torch.errors import InputError
from ppk_torch.study.profile import profile_of
from tests.designs import studies as designs
from tests.in_use.studies import covers, draw, fitted, warned

X = draw(600, 1)["X"]
SLIPS = {
    "'a' is above": X.assign(a=X.a + 6),
    "'spend' is between": X.assign(spend=1 + X.spend / 100),
    "'member' is 0 in 100%": X.assign(member=0),
    "'b' is 0.01 in 5": X.assign(b=X.b.mask(X.index < 330, 0.01)),
    "'a' is 0.02 in 10": X.assign(a=X.a.mask(X.index < 60, 0.02)),
    "'town' is 'Graz'": X.assign(town="Graz"),
    "'b' is missing": X.assign(b=np.nan),
}


def length(table):
    return (table["upper"] - table["lower"]).iloc[0]


@pytest.mark.parametrize("words", SLIPS)
def test_a_slip_is_named_by_every_answer_and_alone_is_flagged(words):
    model, table = fitted(), SLIPS[words]
    for ask in (model.effect, model.average_effect, lambda X: model.predict(X, treatment=1)):
        assert f"Column {words}" in warned(lambda ask=ask: ask(table))[1]
    found = warned(lambda: model.drift(table))[0]
    assert list(found.index[found["flagged"]]) == [words.split("'")[1]]


def test_fresh_rows_a_few_rows_and_our_own_groups_and_curves_get_no_warning():
    model = fitted()

    def ask():
        model.effect_table(X), model.effect(X.head(4).assign(member=0))
        model.average_effect(X, by="town"), model.effect_curve("b", X, hold_others=True, n_points=3)
        model.const_marginal_ate_inference(X[X.member == 1]).conf_int_mean()
        return model.drift(X)

    found, text = warned(ask)
    assert not text
    assert not found["flagged"].any()
    assert list(found.index) == list(X)


def test_a_shift_is_what_its_column_does_to_the_average_effect():
    found = fitted().drift(X.assign(a=X.a + 0.5, b=X.b + 0.5))
    assert list(found.index[found["flagged"]]) == ["a", "b"]
    moved = X.b.mean() + 0.5 - draw(1200, 0)["X"].b.mean()
    np.testing.assert_allclose(found["effect_shift"], [0, moved, 0, 0, 0], atol=0.08)


def test_a_flags_p_value_is_fishers_for_each_set_of_values_compared():
    table = X.assign(member=1 * (np.arange(600) < 290))
    ones = draw(1200, 0)["X"].member.sum()
    one_sided = fisher_exact([[290, 310], [ones, 1200 - ones]], "greater").pvalue
    assert fitted().drift(table).p_value["member"] == pytest.approx(2 * one_sided * 8)


def test_errors_that_rows_share_do_not_cancel_and_an_idle_columns_gaps_cost_nothing():
    def average(**changes):
        return warned(lambda: fitted().average_effect(X.assign(**changes)))[0]

    usual = length(average())
    assert covers(average(b=np.nan).iloc[0], 2)
    assert length(average(town="Oslo")) > 5 * usual
    assert length(average(spend=X.spend + 3000)) > 5 * usual
    assert length(average(spend=np.nan)) < 1.5 * usual
    assert length(average(b=X.b.mask(X.index < 3))) < 1.1 * usual


def test_a_column_that_is_the_same_within_clusters_counts_once_for_each():
    def study(seed):
        data, _ = designs.draw(set(), seed=seed)
        school = np.arange(360) % 12
        size = np.random.default_rng(seed).normal(size=12)[school]
        return data | {"X": data["X"].assign(size=size), "cluster": school}

    model = designs.fit(study(0), optimizer=None)
    assert profile_of(model.fit_.sample)[-1].design_effect == pytest.approx(30)
    assert not warned(lambda: model.drift(study(1)["X"]))[0]["flagged"].any()
    independent = designs.fit(study(0) | {"cluster": None}, optimizer=None)
    assert warned(lambda: independent.drift(study(1)["X"]))[0]["flagged"]["size"]


def test_dates_are_named_as_dates_and_several_arms_get_a_shift_each():
    data, options = designs.draw({"arms"})
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(360), "D")
    model = designs.fit(data | {"X": data["X"].assign(day=days)}, options, optimizer=None)
    found = warned(lambda: model.drift(data["X"].assign(day=days + pd.Timedelta(360, "D"))))[0]
    assert found["where"]["day"] == "above 2024-12-25"
    assert found.filter(like="effect_shift[").shape == (4, 2)


def test_drift_needs_a_table():
    with pytest.raises(InputError, match="Pass one as X"):
        fitted().drift(None)


def test_a_stuck_modifiers_shift_is_found_from_a_part_of_a_large_table(monkeypatch):
    monkeypatch.setattr("ppk_torch.diagnostics.drift._ROWS", (100, 100))
    assert fitted().drift(X.assign(b=1.0))["effect_shift"]["b"] == pytest.approx(1, abs=0.2)
