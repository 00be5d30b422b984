from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from econml.validate.utils import calculate_dr_outcomes
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError

from ppk_torch.errors import DataWarning, InputError
from ppk_torch.fitted.held_out import leave_one_out
from ppk_torch.inference.averages import group_means
from ppk_torch.inference.groups import Groups
from ppk_torch.inference.subjects import Request
from ppk_torch.runtime.shards import ALONE
from ppk_torch.treatments.influence import TARGETS
from tests.studies import dense_posterior, draw, fitted, oracle_rows, quick

X, y, t = draw()
WEIGHTS = np.random.default_rng(1).uniform(0.2, 3, len(X))


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("new", [False, True])
def test_posterior_averages_match_dense_sums(preset, target, new):
    model, rows = fitted(preset), draw(seed=1)[0] if new else X
    e = model.propensity_score(rows) if new else model.fit_.propensities
    treated = e if new else t.to_numpy()
    tilt = {"all": 1, "treated": treated, "control": 1 - treated, "overlap": e * (1 - e)}[target]
    shares = pd.get_dummies(rows.city).to_numpy() * (tilt * WEIGHTS)[:, None]
    shares /= shares.sum(axis=0)
    mean, covariance = dense_posterior(model, rows)

    table = model.average_effect(rows if new else None, target, "city", WEIGHTS, "posterior")

    assert list(table.index) == ["Köln", "Lyon", "Porto"]
    assert_allclose(table["estimate"], mean @ shares, rtol=1e-6)
    assert_allclose(table["std_error"] ** 2, np.diag(shares.T @ covariance @ shares), rtol=1e-6)


def test_posterior_differences_use_the_covariance_between_groups():
    mean, covariance = dense_posterior(fitted(), X)
    porto, lyon = ((X.city == city).to_numpy() for city in ("Porto", "Lyon"))
    contrast = porto / porto.sum() - lyon / lyon.sum()
    row = fitted().compare_groups("city", reference="Lyon", method="posterior").loc["Porto"]
    assert row["estimate"] == pytest.approx(contrast @ mean, rel=1e-6)
    assert row["std_error"] ** 2 == pytest.approx(contrast @ covariance @ contrast, rel=1e-6)


@pytest.mark.parametrize("clip", [0.01, 0.35])
def test_doubly_robust_scores_match_econml(clip):
    observed = leave_one_out(*fitted().contrasts_)
    control, effect = observed.control_outcome, observed.effect
    e = fitted().fit_.propensities.clip(clip, 1 - clip)
    expected = calculate_dr_outcomes(
        t.to_numpy(), y.to_numpy(), np.c_[control, control + effect], np.c_[1 - e, e]
    )
    assert_allclose(fitted().doubly_robust_scores(clip=clip), expected[:, 0], rtol=1e-9)


def test_weighted_group_averages_match_statsmodels():
    table, scores = (
        fitted().average_effect(by="city", weights=WEIGHTS),
        fitted().doubly_robust_scores(),
    )
    for city, row in table.iterrows():
        member = (X.city == city).to_numpy()
        fit = sm.WLS(scores[member], np.ones(member.sum()), WEIGHTS[member]).fit(cov_type="HC1")
        expected = [fit.params[0], fit.bse[0], *fit.conf_int()[0], member.sum()]
        assert_allclose(row[["estimate", "std_error", "lower", "upper", "n_rows"]], expected)


def test_the_overlap_average_is_robinsons_regression():
    observed = leave_one_out(*fitted().contrasts_)
    control, effect = observed.control_outcome, observed.effect
    e = fitted().fit_.propensities
    fit = sm.OLS(y - control - e * effect, t - e).fit(cov_type="HC1")
    row = fitted().average_effect(target="overlap").iloc[0]
    assert_allclose(row[["estimate", "std_error"]], [fit.params.iloc[0], fit.bse.iloc[0]])


def test_the_treated_and_control_averages_make_up_the_overall_one():
    overall, treated, control = (
        fitted().average_effect(target=target)["estimate"].item() for target in TARGETS[:3]
    )
    assert overall == pytest.approx(t.mean() * treated + (1 - t.mean()) * control)


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("wrong", ["outcome", "propensity"])
def test_either_right_nuisance_is_enough(target, wrong):
    rng, n = np.random.default_rng(0), 200_000
    x = rng.uniform(-1.5, 1.5, (n, 1))
    effect = 1 + x[:, 0] + x[:, 0] ** 2
    right = oracle_rows(x, effect, rng)
    if wrong == "outcome":
        observed = replace(right, control_outcome=np.zeros(n), effect=np.zeros(n))
    else:
        observed = replace(right, propensity=np.full(n, 0.5))
    # The overlap population is defined by the scores in use.
    e, used = right.propensity, observed.propensity
    tilt = {"all": None, "treated": e, "control": 1 - e, "overlap": used * (1 - used)}[target]
    everyone = Groups(np.zeros(n, dtype=int), pd.Index([target]), ALONE)
    result = group_means(observed, Request(target), everyone, np.ones(n))
    assert result.mean[0] == pytest.approx(np.average(effect, weights=tilt), abs=0.03)


def test_scores_are_clipped_and_counted_only_where_the_target_divides_by_them():
    e = fitted().fit_.propensities
    low, high = (e < 0.4).sum(), (e > 0.6).sum()
    counts = [fitted().average_effect(target=k, clip=0.4)["n_clipped"].item() for k in TARGETS]
    assert min(low, high) > 0
    assert counts == [low + high, high, low, 0]


def test_auto_is_doubly_robust_on_training_rows_and_posterior_on_new_ones():
    model = fitted()
    assert model.average_effect()["estimate"].item() == pytest.approx(
        model.doubly_robust_scores().mean()
    )
    assert model.average_effect(X)["estimate"].item() == pytest.approx(model.effect(X).mean())


def test_a_difference_between_groups_covers_the_true_one():
    table = fitted().compare_groups("city", reference="Lyon")
    assert table.loc["Köln", "lower"] < 2 < table.loc["Köln", "upper"]
    assert table.loc["Köln", "p_value"] < 0.001 < table.loc["Porto", "p_value"]


@pytest.mark.parametrize("by", [2, X.city, list(X.city), X.city.to_numpy(), X[["city"]], ["city"]])
def test_groups_can_be_given_by_position_or_by_value(by):
    assert_allclose(fitted().average_effect(by=by), fitted().average_effect(by="city"))


def test_two_columns_give_a_group_for_each_combination():
    table = fitted().average_effect(by=["city", "income"], method="posterior")
    assert table.index.names == ["city", "income"]
    assert len(table) == 12
    assert table.loc["Lyon", "n_rows"].sum() == (X.city == "Lyon").sum()


def test_many_integer_labels_stay_labels_but_a_covariate_is_cut_into_quartiles():
    assert len(fitted().average_effect(by=np.arange(400) % 20, method="posterior")) == 20
    assert fitted().average_effect(by="income")["n_rows"].tolist() == [100] * 4


def test_new_rows_can_be_grouped_by_a_column_that_the_model_never_saw():
    table = fitted().average_effect(X.assign(shop=["a", "b"] * 200), by="shop")
    assert table.loc["b", "estimate"] == pytest.approx(fitted().effect(X)[1::2].mean())


def test_a_group_without_one_arm_has_no_doubly_robust_average():
    labels = np.where((t == 1) & (X.age > 60), "only treated", "rest")
    with pytest.warns(DataWarning, match="'only treated'.*method='posterior'"):
        table = fitted().average_effect(by=labels)
    assert table["estimate"].isna().tolist() == [True, False]
    assert table["lower"].isna().tolist() == [True, False]


def test_a_group_with_no_weight_has_no_posterior_average():
    with pytest.warns(DataWarning, match="'Lyon'"):
        table = fitted().average_effect(X, by="city", weights=(X.city != "Lyon") * 1.0)
    assert table["estimate"].isna().tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": "att"}, "'treated'"),
        ({"method": "dml"}, "'aipw'"),
        ({"X": X, "method": "aipw"}, "needs outcomes"),
        ({"X": X.head(0)}, "no rows"),
        ({"alpha": 95}, "between 0 and 1"),
        ({"clip": 0.5}, "below 0.5"),
        ({"by": "cty"}, "Did you mean 'city'"),
        ({"by": np.ones(7)}, "400 rows"),
        ({"weights": -WEIGHTS}, "negative"),
        ({"X": X, "by": X.city[::-1]}, "indexes"),
    ],
)
def test_a_bad_argument_is_explained(options, message):
    with pytest.raises(InputError, match=message):
        fitted().average_effect(**options)


def test_an_unknown_reference_lists_the_groups():
    with pytest.raises(InputError, match="'Köln', 'Lyon', 'Porto'"):
        fitted().compare_groups("city", reference="Paris")


def test_an_unfitted_model_says_so():
    with pytest.raises(NotFittedError):
        quick().average_effect()
