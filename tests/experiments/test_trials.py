"""Studies without covariates, randomised ones, and the figures for a paper."""

import copy
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal, norm
from sklearn.linear_model import LogisticRegression

from ppk_torch import load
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
        2 * norm.sf(average["estimate"] / average["std_error"])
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
