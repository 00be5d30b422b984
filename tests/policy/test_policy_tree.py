import pickle

import numpy as np
import pandas as pd
import pytest

from ppk_torch.diagnostics import validation
from ppk_torch.errors import InputError
from ppk_torch.policy.tree import divide
from tests.decided import SMALL, dosed, shops, three_arms, two_arms
from tests.studies import draw, quick

pytestmark = pytest.mark.filterwarnings("ignore::ppk_torch.errors.OverlapWarning")


def test_the_rule_treats_where_the_effect_exceeds_the_cost_and_says_so():
    rule, X = two_arms().policy_tree(1, cost=2), draw(seed=1)[0]
    assert list(rule.leaves.index) == ["city is Köln", "city is not Köln"]
    assert str(rule).startswith("If city is Köln: coached = 1 (")
    assert ((rule.leaves["lower"] < [3, 1]) & (rule.leaves["upper"] > [3, 1])).all()
    for table in (X, X[["city"]], X.to_numpy()):
        np.testing.assert_array_equal(rule.predict(table), X.city == "Köln")
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(rule)).predict(X), rule.predict(X))


def test_each_arm_is_given_where_it_is_best_unless_it_costs_too_much():
    X = pd.DataFrame({"age": [25, 25, 75], "area": ["north", "south", "south"]})
    assert list(three_arms().policy_tree().predict(X)) == ["mail", "control", "call"]
    rule = three_arms().policy_tree(cost={"mail": 9})
    assert (rule.best_single_arm, *rule.predict(X)) == ("call", "control", "control", "call")
    free = three_arms().policy_tree(cost={"control": 50, "call": 99})
    assert list(free.leaves.index) == ["everybody"]
    assert list(free.predict(X)) == ["mail"] * 3


@pytest.mark.parametrize("many", [0, 10**6])
def test_the_value_is_the_weighted_mean_score_in_clusters_that_did_not_choose(many, monkeypatch):
    monkeypatch.setattr("ppk_torch.policy.tree.MANY_ROWS", many)
    model, (X, _, beside), costs = three_arms(), shops(), {"call": 0.2, "mail": 0.5}
    rule = model.policy_tree(cost=costs, budget=0.5)
    choosers, judges = divide(model.contrasts_, validation.HeldOut(), 0.01)
    rows = judges.table.index.to_numpy()
    chose = validation.half_fit(model.fit_).learning if many else choosers.rows
    assert not set(beside["cluster"][rows]) & set(beside["cluster"][chose])
    assert len(rows) == len(chose) == 180

    arms, weights = rule.predict(X), beside["sample_weight"].to_numpy()
    assert 0.4 < np.average(arms != "control", weights=weights) <= 0.5
    net = {arm: model.contrast(T1=arm).doubly_robust_scores() - own for arm, own in costs.items()}
    gain = sum((arms == arm) * np.asarray(own) for arm, own in net.items())
    single = np.asarray(net[rule.best_single_arm])
    scores, weights = np.column_stack([gain, single, gain - single])[rows], weights[rows]
    mean = np.average(scores, axis=0, weights=weights)
    np.testing.assert_allclose(rule.value["estimate"], mean)
    errors = pd.DataFrame((scores - mean) * weights[:, None] / weights.sum())
    plain = np.sqrt((errors.groupby(beside["cluster"][rows]).sum() ** 2).sum())
    np.testing.assert_allclose(rule.value["std_error"], 1.03 * plain, rtol=0.03)


def test_neither_the_judges_outcomes_nor_the_order_of_rows_moves_the_rule():
    (X, y, t), model = draw(), two_arms()
    rule = model.policy_tree(budget=0.4)
    y.iloc[validation.half_fit(model.fit_).judging] *= -1
    other = quick(**SMALL).fit(X[::-1], y[::-1], treatment=t[::-1]).policy_tree(budget=0.4)
    pd.testing.assert_frame_equal(other.leaves[["arm", "share"]], rule.leaves[["arm", "share"]])
    assert other.value["estimate"].iloc[0] < 0 < rule.value["lower"].iloc[0]


def test_held_out_rows_judge_the_whole_fits_rule_as_policy_value_does(monkeypatch):
    monkeypatch.setattr("ppk_torch.policy.tree.half_fit", None)
    X, y, t = draw(seed=1)
    rule = two_arms().policy_tree(cost=-9, X=X, y=y, treatment=t)
    pd.testing.assert_frame_equal(rule.value, two_arms().policy_value(X, y, treatment=t, cost=-9))


def test_poor_overlap_widens_the_value_and_the_leaves(monkeypatch):
    plain = two_arms().policy_tree(1, cost=2)
    monkeypatch.setattr(validation, "arms_fall_short", lambda contrast: True)
    wide = two_arms().policy_tree(1, cost=2)
    assert (wide.value["std_error"] > plain.value["std_error"]).all()
    assert (wide.leaves["std_error"] > plain.leaves["std_error"]).all()


def test_only_effect_modifiers_appear_in_the_rule():
    X, y, t = draw(200)
    model = quick(**SMALL, effect_modifiers=["city"]).fit(X, y, treatment=t)
    # With any other column, the budget that Köln leaves over could be spent.
    assert list(model.policy_tree(budget=0.45).leaves.index) == ["city is Köln", "city is not Köln"]


def test_a_dose_is_chosen_between_two():
    rule = dosed().contrast(-1, 1).policy_tree(1)
    assert list(rule.predict(pd.DataFrame({"member": [True, False]}))) == [1, -1]


@pytest.mark.parametrize(
    "answer",
    [
        lambda model: pd.DataFrame(model.benefit_probability(cost=1.5)),
        lambda model: model.best_arm(),
        lambda model: model.policy_value(cost=1.5),
        lambda model: model.policy_value(model.fit_.sample.table, cost=1.5),
        lambda model: model.targeting_curve(),
        lambda model: model.targeting_area(),
        lambda model: model.policy_tree(cost=1.5).value,
    ],
)
def test_lower_is_better_decides_as_the_negated_outcome_does(answer):
    pd.testing.assert_frame_equal(answer(two_arms(-1)), answer(two_arms()), atol=1e-6)


def test_under_lower_is_better_the_best_of_several_arms_has_the_lowest_outcome():
    model, X = three_arms(-1), shops()[0]
    outcomes = pd.DataFrame({arm: model.predict(X, treatment=[arm] * 360) for arm in model.arms_})
    best = model.best_arm(X)
    assert list(best["best_arm"]) == list(outcomes.idxmin(axis=1))
    assert best["probability"].mean() > 0.8
    assert np.mean(model.policy_tree().predict(X) == best["best_arm"]) > 0.85


def test_under_lower_is_better_effects_keep_their_sign():
    for answer in (lambda m: m.policy_tree(1, 2).leaves, lambda m: m.calibration_curve(n_groups=1)):
        low, high = (answer(two_arms(sign))["estimate"] for sign in (-1, 1))
        np.testing.assert_allclose(low, -high, atol=1e-6)


@pytest.mark.parametrize(
    ("fit", "given", "remedy"),
    [
        (two_arms, {"max_depth": 0}, "from 1 to 5"),
        (two_arms, {"budget": 20}, "Use 0.2"),
        (two_arms, {"cost": np.ones(400)}, "use benefit_probability"),
        (two_arms, {"y": np.ones(400)}, "X, y and treatment together"),
        (three_arms, {"cost": {"fax": 1}}, "cost names 'fax'"),
        (dosed, {}, r"model\.contrast"),
    ],
)
def test_a_wrong_argument_gets_its_remedy(fit, given, remedy):
    with pytest.raises(InputError, match=remedy):
        fit().policy_tree(**given)
