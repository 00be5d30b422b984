import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.stats import norm

from ppk_torch.errors import InputError
from ppk_torch.inference.curves import effect_curves
from ppk_torch.inference.estimates import Estimates
from ppk_torch.inference.subjects import Request, Subjects
from tests.studies import dense_posterior, draw, fitted

X, y, t = draw()


def test_a_curve_matches_dense_local_averages():
    curve = fitted().effect_curve("income", n_points=5)
    mean, covariance = dense_posterior(fitted(), X)
    rank = X.income.rank(pct=True)
    for value, row in curve.iterrows():
        weights = norm.pdf(rank, rank[X.income == value].item(), 0.04)
        weights /= weights.sum()
        assert row["estimate"] == pytest.approx(weights @ mean, rel=1e-6)
        assert row["std_error"] ** 2 == pytest.approx(weights @ covariance @ weights, rel=1e-6)


def test_a_doubly_robust_curve_matches_weighted_least_squares():
    rank, scores = X.income.rank(pct=True), fitted().doubly_robust_scores()
    for value, row in fitted().effect_curve("income", n_points=3, method="aipw").iterrows():
        weights = norm.pdf(rank, rank[X.income == value].item(), 0.04)
        fit = sm.WLS(scores, np.ones(len(X)), weights).fit(cov_type="HC0")
        assert_allclose(row[["estimate", "std_error"]], [fit.params[0], fit.bse[0]], rtol=1e-6)


def test_a_curve_along_a_category_is_its_group_averages():
    groups = fitted().average_effect(by="city", method="posterior")
    assert_allclose(fitted().effect_curve("city").iloc[:, :4], groups.iloc[:, :4])


@pytest.mark.parametrize("name", ["age", "city"])
def test_holding_the_others_gives_every_row_the_same_value(name):
    rows = X.head(60)
    for value, row in fitted().effect_curve(name, rows, hold_others=True, n_points=3).iterrows():
        mean, covariance = dense_posterior(fitted(), rows.assign(**{name: value}))
        assert_allclose([row.estimate, row.std_error**2], [mean.mean(), covariance.mean()], 1e-6)


def test_curves_made_together_equal_curves_made_alone():
    together = effect_curves(
        Subjects.read(*fitted().contrasts_), Request(method="posterior"), ["city", "age"]
    )
    assert_allclose(together[1], fitted().effect_curve("age"), rtol=1e-6)


@pytest.mark.parametrize(
    ("covariance", "expected"),
    [(4 * np.eye(10), norm.isf((1 - 0.9**0.1) / 2)), (np.full((10, 10), 4.0), norm.isf(0.05))],
)
def test_the_band_is_sidaks_for_independent_points_and_pointwise_for_equal_ones(
    covariance, expected
):
    band = Estimates(pd.RangeIndex(10), np.zeros(10), covariance).band(alpha=0.1)
    assert_allclose(band["band_upper"], 2 * expected, rtol=0.01)


def test_only_an_input_of_the_model_can_be_changed_while_holding_the_others():
    with pytest.raises(InputError, match="must name one of"):
        fitted().effect_curve(X.age * 2, hold_others=True)


def test_importance_finds_the_covariate_that_the_effect_depends_on():
    table = fitted().covariate_importance()
    assert table.index[0] == "city"
    assert table.loc["city", "share"] > 0.9
    assert table.loc["city", "spread"] == pytest.approx(fitted().effect(X).std(), rel=0.15)
    assert table["share"].sum() == pytest.approx(1)
