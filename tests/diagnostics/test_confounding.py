from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from ppk_torch.data.sampling import INDEPENDENT, Sampling
from ppk_torch.diagnostics.confounding import SHARES, Exposure, covariate_twins, strongest_covariate
from ppk_torch.errors import InputError
from ppk_torch.fitted.held_out import leave_one_out
from ppk_torch.report.decisions import confounding
from ppk_torch.runtime.shards import ALONE
from ppk_torch.text.findings import Findings
from ppk_torch.treatments.additive import AdditiveFit
from ppk_torch.treatments.influence import CLIP, TARGETS, CrossFitted
from tests.decided import SMALL, dosed, three_arms, two_arms
from tests.studies import oracle_rows, quick

pytestmark = pytest.mark.filterwarnings("ignore::ppk_torch.errors.OverlapWarning")


def study(n_rows, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, (n_rows, 1))
    observed = oracle_rows(x, 1 + x[:, 0], rng)
    return replace(observed, y=observed.y + observed.side * (rng.exponential(2, n_rows) - 2))


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("either", [1.0, 0.6])
def test_the_bound_just_reaches_the_truth_under_the_worst_confounder(target, either):
    """A hidden coin moves the chance of treatment by 0.1 and the outcome by 0.5."""
    rng, n_rows = np.random.default_rng(0), 200_000
    hidden, one = rng.choice([-1, 1], n_rows), np.ones(n_rows)
    t = 1.0 * rng.binomial(1, 0.5 + 0.1 * hidden)
    y = t + 0.5 * hidden + rng.normal(size=n_rows)
    t[rng.uniform(size=n_rows) > either] = -1
    observed = CrossFitted(y, t, one / 2, -0.1 * one, 1.2 * one, INDEPENDENT, either)
    exposure = Exposure.of(observed, target, CLIP)
    assert exposure.estimate == pytest.approx(1.2, abs=0.015)
    assert exposure.ends(0.24 / 1.24, 0.04).mean[0] == pytest.approx(1, abs=0.015)


@pytest.mark.parametrize("target", TARGETS)
def test_each_bounds_standard_error_is_the_jackknifes(target):
    observed, rows = study(300), np.arange(300)
    without = [Exposure.of(observed.take(rows[rows != i]), target, CLIP) for i in rows]
    jackknife = np.std([own.ends(0.5, 0.5).mean for own in without], axis=0) * np.sqrt(299)
    assert jackknife[1] > 1.15 * jackknife[0]
    found = Exposure.of(observed, target, CLIP).ends(0.5, 0.5).std_error
    np.testing.assert_allclose(found, jackknife, rtol=0.03)


def test_a_weight_counts_as_copies_and_copies_in_a_cluster_add_no_precision():
    observed, counts = study(2000), 1 + np.arange(2000) % 3
    rows = np.repeat(np.arange(2000), counts)
    weighted = replace(observed, sampling=Sampling.of(1.0 * counts, None, ALONE))
    copied = replace(observed.take(rows), sampling=Sampling.of(None, rows, ALONE))
    first, second = (Exposure.of(own, "treated", CLIP).ends(0.1, 0.2) for own in (weighted, copied))
    np.testing.assert_allclose(first.mean, second.mean)
    few_clusters = np.sqrt(1 + 1 / second.freedom)
    np.testing.assert_allclose(first.std_error * few_clusters, second.std_error, rtol=1e-3)


def test_one_huge_weight_widens_the_bounds():
    observed = study(300)
    score = np.where(np.arange(300) == observed.side.argmax(), 0.01, observed.propensity)
    huge = Exposure.of(replace(observed, propensity=score), "all", CLIP)
    assert huge.reach > 2 * Exposure.of(observed, "all", CLIP).reach


@pytest.mark.parametrize("short", [False, True])
@pytest.mark.parametrize(
    ("fit", "target"), [*((f, t) for f in (two_arms, three_arms) for t in TARGETS), (dosed, "all")]
)
def test_without_a_hidden_cause_the_interval_is_the_averages(fit, target, short, monkeypatch):
    for module in ("diagnostics.confounding", "inference.averages"):
        monkeypatch.setattr(f"ppk_torch.{module}.arms_fall_short", lambda contrast: short)
    columns = ["estimate", "lower", "upper"]
    found = fit().confounding_bounds(0, 0, target=target, alpha=0.1)
    average = fit().average_effect(target=target, alpha=0.1)
    pd.testing.assert_frame_equal(found[columns], average[columns])


@pytest.mark.parametrize(("sign", "bound"), [(1, "bound_lower"), (-1, "bound_upper")])
def test_at_the_robustness_value_a_bound_is_zero(sign, bound):
    share = two_arms(sign).confounding_bounds()["robustness_value"].item()
    assert two_arms(sign).confounding_bounds(share, share)[bound].item() == pytest.approx(0)


def test_a_doses_bounds_rest_on_the_weights_that_read_off_its_step():
    (contrast,) = dosed().contrast(-1, 1).contrasts_
    observed = leave_one_out(contrast)
    exposure, weights = Exposure.of(observed, "all", CLIP), observed.effect_weight
    assert weights @ contrast.sample.t / 400 == pytest.approx(2, rel=0.1)
    assert exposure.reach**2 == pytest.approx(np.mean(observed.residual**2) * np.mean(weights**2))
    shares = dosed().confounding_bounds(benchmark=["need", "member"])["treatment_share"]
    np.testing.assert_allclose(shares, [0.25, 0], atol=0.08)


def test_a_covariates_shares_are_what_the_outcome_and_the_weights_lose_without_it():
    rng, n_rows = np.random.default_rng(0), 1500
    X = pd.DataFrame(rng.choice([-1, 1], (n_rows, 3)), columns=["outcome", "both", "treatment"])
    score = 0.5 + 0.1 * X.both + 0.2 * X.treatment
    t = rng.binomial(1, score)
    y = t + 0.8 * X.outcome + 0.5 * X.both + rng.normal(size=n_rows)
    model = quick(**SMALL).fit(X, y, treatment=t, propensity_score=score)
    found = model.confounding_bounds(benchmark=list(X))
    known = [score, score - 0.1 * X.both, score - 0.2 * X.treatment]
    nu2 = np.array([np.mean(1 / (own * (1 - own))) for own in known])
    np.testing.assert_allclose(found["treatment_share"], nu2[0] / nu2 - 1, atol=0.015)
    np.testing.assert_allclose(found["outcome_share"], [0.64, 0.24, 0], atol=0.08)
    assert strongest_covariate(*model.contrasts_) == "both"
    given = model.confounding_bounds(*found.loc["both", SHARES])
    np.testing.assert_allclose(given.iloc[0], found.loc["both"])


def test_a_blocks_own_part_is_what_a_regression_without_it_loses():
    rng = np.random.default_rng(0)
    x, values, weights = rng.normal(size=(200, 3)), rng.normal(size=200), rng.uniform(size=200)
    terms, blocks = additive = AdditiveFit.of(x, np.r_[True, False, True], np.r_[0, 0, 1])

    def fit(terms):
        root = np.sqrt(weights)
        return terms @ np.linalg.lstsq(root[:, None] * terms, root * values)[0]

    for block, own in zip(blocks, additive.own_parts(values, weights), strict=True):
        np.testing.assert_allclose(own, fit(terms) - fit(np.delete(terms, block, 1)), atol=1e-3)


def test_a_near_twin_leaves_a_covariate_its_strength_and_is_named_in_the_report():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(1000, 2)), columns=["weight", "age"])
    t = rng.binomial(1, 1 / (1 + np.exp(-X.weight)))
    y = X.weight + t / 2 + rng.normal(size=1000)
    tables = X, X.assign(bmi=X.weight + 0.15 * rng.normal(size=1000))
    models = [quick(**SMALL).fit(table, y, treatment=t) for table in tables]
    alone, twinned = (own.confounding_bounds(benchmark="weight")[SHARES] for own in models)
    np.testing.assert_allclose(twinned, alone, rtol=0.2)
    twins = covariate_twins(*models[1].contrasts_)
    assert twins == {"weight": ["bmi"], "age": [], "bmi": ["weight"]}
    sentence = confounding(models[1], Findings.of(*models[1].contrasts_), "weight", times=1)
    assert "“weight” with the closely related “bmi”" in sentence


def test_a_multiple_of_a_benchmark_has_that_multiple_of_its_shares():
    once, half = (two_arms().confounding_bounds(benchmark="age", times=k) for k in (1, 0.5))
    assert once[SHARES].to_numpy().sum() > 0
    np.testing.assert_allclose(half[SHARES], once[SHARES] / 2)


def test_strengths_are_measured_once(monkeypatch):
    first = three_arms().confounding_bounds(benchmark="age")
    monkeypatch.setattr("ppk_torch.diagnostics.confounding.AdditiveFit", None)
    assert list(first.index) == [("call", "age"), ("mail", "age")]
    pd.testing.assert_frame_equal(three_arms().confounding_bounds(benchmark=0), first)


@pytest.mark.parametrize(
    ("fit", "given", "remedy"),
    [
        (two_arms, {"outcome_share": 3}, "Use 0.03 for 3%"),
        (two_arms, {"treatment_share": 1}, "treatment_share is 1"),
        (two_arms, {"benchmark": "agee"}, "no column 'agee'"),
        (two_arms, {"benchmark": []}, "Name a covariate"),
        (two_arms, {"times": 2}, "Name one with benchmark="),
        (two_arms, {"benchmark": "age", "times": 0}, "a number above 0"),
        (dosed, {"target": "treated"}, "Use target='all'"),
    ],
)
def test_a_wrong_argument_gets_its_remedy(fit, given, remedy):
    with pytest.raises(InputError, match=remedy):
        fit().confounding_bounds(**given)
