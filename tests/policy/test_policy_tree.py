import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

from ppk_torch.diagnostics import validation
from ppk_torch.errors import DataWarning, InputError
from ppk_torch.policy import folds
from ppk_torch.policy.tree_growth import grow_tree
from tests.decided import SMALL, dosed, shops, three_arms, two_arms
from tests.studies import draw, quick

pytestmark = pytest.mark.filterwarnings(
    "ignore::ppk_torch.errors.OverlapWarning", "ignore:No effect could repay"
)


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
def test_each_half_of_the_clusters_judges_the_rule_of_the_other(many, monkeypatch):
    monkeypatch.setattr(folds, "MANY_ROWS", many)
    model, (X, _, beside), costs = three_arms(), shops(), {"call": 0.2, "mail": 0.5}
    grown = []

    def grow(*given):
        grown.append(grow_tree(*given))
        return grown[-1]

    monkeypatch.setattr("ppk_torch.policy.tree.grow_tree", grow)
    rule, weights = model.policy_tree(cost=costs, budget=0.5), beside["sample_weight"].to_numpy()
    assert 0.4 < np.average(rule.predict(X) != "control", weights=weights) <= 0.5

    halves = validation.half_fit(model.fit_), validation.other_half_fit(model.fit_)
    arms, cluster = np.full(360, -1), beside["cluster"]
    for fold, half, tree in zip(
        folds.folds(model.contrasts_, 0.01), halves, grown[1:], strict=True
    ):
        chose = half.learning if many else fold.choosers.rows
        assert not set(cluster[fold.judges]) & set(cluster[chose])
        assert fold.judges.sum() == len(chose) == 180
        arms[fold.judges] = tree.arms(X[fold.judges])
    net = {arm: model.contrast(T1=arm).doubly_robust_scores() - own for arm, own in costs.items()}

    def errors(values):
        shares = weights / weights.sum()
        return pd.Series(shares * (values - shares @ values)).groupby(cluster).sum()

    gain, returned = (
        sum((given == arm) * own for arm, own in net.items())
        for given in (np.array(model.arms_)[arms], rule.predict(X))
    )
    scores = gain, net[rule.best_single_arm], gain - net[rule.best_single_arm]
    np.testing.assert_allclose(rule.value["estimate"], np.average(scores, axis=1, weights=weights))
    plain = np.hypot(np.linalg.norm(errors(gain)), np.linalg.norm(errors(gain - returned)))
    assert rule.value["std_error"].iloc[0] == pytest.approx(1.02 * plain, rel=0.03)


def test_the_rule_is_the_whole_fits_whatever_the_order_of_the_rows():
    (X, y, t), (new, outcomes, had) = draw(), draw(seed=1)
    rule = two_arms().policy_tree(budget=0.4)
    judged = two_arms().policy_tree(budget=0.4, X=new, y=outcomes, treatment=had)
    other = quick(**SMALL).fit(X[::-1], y[::-1], treatment=t[::-1]).policy_tree(budget=0.4)
    pd.testing.assert_frame_equal(judged.leaves[["arm", "share"]], rule.leaves[["arm", "share"]])
    pd.testing.assert_frame_equal(other.value, rule.value, atol=1e-6)


@pytest.mark.parametrize("min_leaf", [0.35, 140])
def test_no_leaf_is_smaller_than_asked(min_leaf):
    assert two_arms().policy_tree(cost=2).leaves["share"].min() < 0.35
    assert two_arms().policy_tree(cost=2, min_leaf=min_leaf).leaves["share"].min() >= 0.35


def test_a_cost_by_row_spares_the_dear_rows():
    X = draw()[0]
    rule = two_arms().policy_tree(1, cost=np.where(X.age < 50, 0, 9))
    np.testing.assert_array_equal(rule.predict(X), X.age < 50)
    assert rule.costs_vary
    assert rule.cost == {1: pytest.approx(9 * np.mean(X.age >= 50))}


@pytest.mark.parametrize(
    "answer",
    [
        lambda model, cost: pd.DataFrame(model.benefit_probability(cost=cost)),
        lambda model, cost: model.policy_value(cost=cost),
        lambda model, cost: model.targeting_curve(cost=cost),
        lambda model, cost: model.policy_tree(cost=cost).value,
    ],
)
def test_every_method_reads_a_cost_by_row_and_by_arm_alike(answer):
    model, age = three_arms(), shops()[0].age / 100
    expected = answer(model, age.to_numpy())
    by_arm = {"control": 1, "mail": 1 + age, "call": 1 + age}
    for cost in (by_arm, pd.DataFrame({"call": age, "mail": age})):
        pd.testing.assert_frame_equal(answer(model, cost), expected)
    assert not answer(model, {"mail": age}).equals(expected)


def test_a_cost_that_no_effect_could_repay_gets_a_warning():
    with pytest.warns(DataWarning, match="No effect could repay a cost of 15.* units of sales"):
        two_arms().benefit_probability(cost=15)
    with warnings.catch_warnings(action="error", category=DataWarning):
        two_arms().benefit_probability(cost=2.5)


def test_the_profit_is_the_net_gain_of_the_rows_that_are_ranked_first():
    model, cost = two_arms(), draw()[0].age.to_numpy() / 30
    judged = validation.validate(model.contrasts_[0], validation.HeldOut())
    net = judged.observed.signal(0.01) - cost[judged.rows]
    net = net[np.argsort(cost[judged.rows] - judged.effect)]
    curve = model.targeting_curve(shares=[0.25, 1], cost=cost)
    np.testing.assert_allclose(curve["profit"], [net[:50].sum() / 200, net.mean()])
    assert curve["profit_std_error"].iloc[1] == pytest.approx(net.std() / 200**0.5)


def test_held_out_rows_judge_the_whole_fits_rule_as_policy_value_does(monkeypatch):
    monkeypatch.setattr("ppk_torch.policy.folds.half_fit", None)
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
        (two_arms, {"cost": np.ones(400), "X": draw()[0]}, "name of a covariate"),
        (two_arms, {"cost": np.ones(40)}, "one value for each row"),
        (two_arms, {"min_leaf": -1}, "such as 0.05"),
        (two_arms, {"y": np.ones(400)}, "X, y and treatment together"),
        (three_arms, {"cost": {"fax": 1}}, "cost names 'fax'"),
        (dosed, {}, r"model\.contrast"),
    ],
)
def test_a_wrong_argument_gets_its_remedy(fit, given, remedy):
    with pytest.raises(InputError, match=remedy):
        fit().policy_tree(**given)
