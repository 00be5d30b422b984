"""Studies without covariates, randomised ones, and the figures for a paper."""

import copy
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal, norm
from sklearn.linear_model import LogisticRegression

from ppk_torch import load
from ppk_torch.cli import by_arm
from ppk_torch.errors import DataWarning, InputError
from ppk_torch.inference.multiplicity import step_down
from ppk_torch.inference.ratios import e_values
from ppk_torch.report import render_report
from tests.experiments.trials import (
    OPTIONS,
    ab_test,
    bare,
    difference_in_means,
    fit,
    outcomes,
    several,
)
from tests.report.pages import Page
from tests.studies import draw, quick

TABLE = ab_test()


@pytest.mark.parametrize("name", ["spend", "bought"])
def test_without_covariates_averages_and_groups_are_differences_in_means(name):
    found = bare().average_effect().loc[name, ["estimate", "std_error"]]
    np.testing.assert_allclose(found, difference_in_means(TABLE[name], TABLE.new), rtol=0.005)
    groups = bare().average_effect(by=TABLE.segment).loc[name]
    for segment, own in TABLE.groupby("segment"):
        found = groups.loc[segment, ["estimate", "std_error"]]
        np.testing.assert_allclose(found, difference_in_means(own[name], own.new), rtol=0.02)
    means = bare().arm_means().loc[name]
    np.testing.assert_allclose(means["estimate"], TABLE[name].groupby(TABLE.new).mean(), rtol=1e-3)
    np.testing.assert_allclose(means["std_error"], TABLE[name].groupby(TABLE.new).sem(), rtol=0.01)


def test_a_model_without_covariates_is_saved_updated_and_reported(tmp_path):
    bare().save(tmp_path / "m.ppk")
    model = load(tmp_path / "m.ppk")
    text = Page(render_report(model, by=TABLE.segment)).text
    assert "On average, the treatment raises bought" in text
    assert "confound" not in text + model.summary()
    later = ab_test(200)
    model = copy.copy(model).partial_fit(None, later[["spend", "bought"]], treatment=later.new)
    both = pd.concat([TABLE, later], ignore_index=True)
    expected = difference_in_means(both.bought, both.new)[0]
    assert model.average_effect().loc["bought", "estimate"] == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("method", ["balance", "heterogeneity_test", "calibration", "policy_tree"])
def test_what_needs_covariates_is_refused_by_name(method):
    with pytest.raises(InputError, match=f"{method} needs covariates"):
        getattr(bare().outcome("spend"), method)()


@pytest.mark.parametrize("t", [np.arange(150) % 3, np.sin(np.arange(150))], ids=["arms", "dose"])
def test_other_treatments_need_no_covariates_either(t):
    y = 2 * t + np.random.default_rng(0).normal(size=150) / 10
    model = fit(None, y, t, randomized=True, n_regions="auto")
    means, groups = model.arm_means(), model.average_effect(by=np.arange(150) < 75)
    np.testing.assert_allclose(means["estimate"], 2 * means.index, atol=0.1)
    assert groups["estimate"].iloc[0] == pytest.approx(means["estimate"].diff().iloc[1], abs=0.15)
    assert "nan" not in (Page(render_report(model)).text + model.summary()).split()


def test_a_randomised_fit_gives_every_row_the_same_chance_and_warns_if_they_differ():
    X, y, _ = draw(200)
    t = 1 * (X.age + np.random.default_rng(0).normal(0, 15, 200) > 50)
    with pytest.warns(DataWarning, match="goes with 'age' more than chance allows"):
        model = quick(**OPTIONS, randomized=True).fit(X, y, treatment=t)
    np.testing.assert_allclose(model.propensity_score(X), t.mean())
    known = norm.cdf((X.age - 50) / 15)
    with warnings.catch_warnings(action="error", category=DataWarning):
        quick(**OPTIONS, randomized=True).fit(X, y, treatment=t, propensity_score=known)
    with pytest.raises(InputError, match="nothing for propensity to model"):
        fit(X, y, t, randomized=True, propensity=LogisticRegression())


def test_later_rows_of_a_trial_may_have_been_assigned_by_their_covariates():
    (X, y, _), (new, later, _) = draw(150), draw(400, seed=1)
    model = fit(X, y, np.arange(150) % 2, randomized=True)
    had = 1 * (new.age + np.random.default_rng(0).normal(0, 15, 400) > 50)
    with pytest.warns(DataWarning):
        model.partial_fit(new, later, treatment=had)
    assert np.corrcoef(model.fit_.propensities[150:], new.age)[0, 1] > 0.9
    assert "assigned at random" not in " ".join(model.summary().split())


def test_arms_that_are_near_equal_but_not_by_chance_get_a_warning():
    y, model = (
        np.arange(4000) % 7,
        quick(optimizer=None, n_regions=1, randomized=True, family="gaussian"),
    )
    with pytest.warns(DataWarning, match="46.0% and 54.0%"):
        model.fit(None, y, treatment=np.arange(4000) % 50 < 27)
    with warnings.catch_warnings(action="error"):
        model.fit(None, y, treatment=np.arange(4000) % 5 < 1)


def test_the_arms_means_differ_by_the_average_effect():
    means, average = several().arm_means().loc["sales"], several().average_effect().loc["sales"]
    assert list(means.index) == several().arms_
    assert means["estimate"].diff().iloc[1] == pytest.approx(average["estimate"])
    assert average["p_value"] == pytest.approx(
        2 * norm.sf(average["estimate"] / average["std_error"]), rel=1e-6, abs=0
    )


@pytest.mark.parametrize("target", ["all", "treated", "overlap"])
def test_balance_has_the_covariates_means_by_arm(target):
    (X, _, t), model = outcomes(), several().outcome("sales")
    e, row = model.effect_table()["propensity"], model.balance(target=target).loc["age"]
    weights = {"all": 1, "treated": e, "overlap": e * (1 - e)}[target] / np.where(t, e, 1 - e)
    for arm, name in enumerate(("control", "treated")):
        age = X.age[t == arm]
        expected = age.mean(), age.std(ddof=0), np.average(age, weights=weights[t == arm])
        found = row[[f"{name}_mean", f"{name}_sd", f"weighted_{name}_mean"]]
        np.testing.assert_allclose(found, expected)


def test_a_mean_by_arm_leaves_out_the_missing_cells():
    X, y, t = draw(100)
    X["age"] = X.age.mask(X.age > 60)
    assert fit(X, y, t).balance().loc["age", "treated_mean"] == pytest.approx(X.age[t == 1].mean())


def test_groups_are_compared_by_the_ratio_of_their_ratios():
    model = bare().outcome("bought")
    ratios = model.average_effect(by=TABLE.segment, scale="ratio")
    found = model.compare_groups(TABLE.segment, scale="ratio").loc["b"]
    assert found["estimate"] == pytest.approx(ratios.estimate["b"] / ratios.estimate["a"])
    error = np.hypot(*(ratios.std_error / ratios.estimate))
    assert found["upper"] == pytest.approx(found["estimate"] * np.exp(norm.isf(0.025) * error))


def test_e_values_are_the_published_ones():
    ratios = {"estimate": [3.9, 0.8, 1.2], "lower": [1.8, 0.71, 0.9], "upper": [8.7, 0.91, 1.6]}
    found = pd.DataFrame(e_values(pd.DataFrame(ratios)))
    np.testing.assert_allclose(found, [[7.26, 3.0], [1.81, 1.43], [1.69, 1]], atol=0.006)


@pytest.mark.parametrize("rho", [0, 0.5, 0.95])
def test_adjusted_p_values_are_those_of_the_joint_normal_distribution(rho):
    p_values, correlation = np.array([0.002, 0.02, 0.3]), rho + (1 - rho) * np.eye(3)
    expected = []
    for step, limit in enumerate(norm.isf(p_values / 2)):
        ends = np.full(3 - step, limit)
        joint = multivariate_normal(cov=correlation[step:, step:], seed=0)
        expected.append(1 - joint.cdf(ends, lower_limit=-ends))
    np.testing.assert_allclose(step_down(p_values, correlation), expected, rtol=0.03)


def test_a_copy_of_an_outcome_costs_nothing_and_another_outcome_does():
    y = {"a": TABLE.bought, "b": 5 - 2 * TABLE.bought}
    copies = fit(None, y, TABLE.new, family="gaussian", n_regions=1).average_effect()
    np.testing.assert_allclose(copies["p_adjusted"], copies["p_value"], rtol=0.01)
    apart = bare().average_effect().loc["bought"]
    assert apart["p_adjusted"] == pytest.approx(2 * apart["p_value"], rel=0.01)


def _plain_trial(y, t, **beside):
    model = quick(optimizer=None, n_regions=1, randomized=True, family="gaussian")
    return model.fit(None, y, treatment=t, **beside)


def test_arms_that_miss_their_planned_shares_get_a_warning():
    with pytest.warns(DataWarning, match="further from the planned shares"):
        _plain_trial(np.arange(4000) % 7, np.arange(4000) < 2115, propensity_score=0.5)


def test_a_tiny_arm_of_a_trial_keeps_the_error_of_a_difference_in_means():
    y, t = np.random.default_rng(0).normal(size=20_000), np.arange(20_000) < 60
    with warnings.catch_warnings(action="ignore"):
        average = _plain_trial(y, t).average_effect().iloc[0]
    assert average["estimate"] == pytest.approx(y[t].mean() - y[~t].mean(), abs=1e-3)
    assert average["std_error"] == pytest.approx(y[t].std() / 60**0.5, rel=0.05)


def test_without_covariates_weights_pick_a_subgroup_as_labels_do():
    rng = np.random.default_rng(0)
    t, group = rng.random((2, 400)) < 0.5
    model = _plain_trial(30 * group + t + rng.normal(size=400), t)
    by_label = model.average_effect(by=group).loc[True, ["estimate", "std_error"]]
    by_weight = model.average_effect(weights=1.0 * group).iloc[0][["estimate", "std_error"]]
    np.testing.assert_allclose(by_weight, by_label, rtol=0.01)


def test_the_best_of_many_idle_arms_is_not_valued_on_the_rows_that_chose_it():
    X = draw(180)[0]
    model = quick(optimizer=None, n_regions=1, randomized=True)
    model.fit(X, np.random.default_rng(0).normal(size=180), treatment=np.arange(180) % 4)
    tree = model.policy_tree(min_leaf=0.6)
    assert len(tree.leaves) == 1
    assert tree.is_cross_fitted


@pytest.mark.parametrize("given", ["mail=1,500", "call=4,mail", "1,500"])
def test_a_cost_with_a_stray_comma_is_refused(given):
    with pytest.raises(InputError, match="no commas"):
        by_arm.read("--cost", given, [], float)
