import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from ppk_torch.errors import DataWarning, InputError
from tests.studies import dense_posterior, draw, fitted

X, y, t = draw()
TERMS = np.column_stack([np.ones(len(X)), X.age, X.income, X.city == "Köln", X.city == "Porto"])


@pytest.mark.parametrize("weights", [np.ones(400), np.random.default_rng(1).uniform(0.2, 3, 400)])
def test_the_projection_matches_statsmodels(weights):
    table = fitted().best_linear_projection(weights=weights)
    root = np.sqrt(weights)
    fit = sm.OLS(fitted().doubly_robust_scores() * root, TERMS * root[:, None]).fit(cov_type="HC3")
    names = ["(intercept)", "age", "income", "city: Köln vs Lyon", "city: Porto vs Lyon"]
    assert list(table.index) == names
    assert_allclose(table, np.c_[fit.params, fit.bse, fit.conf_int(), fit.pvalues], rtol=1e-6)


def test_the_posterior_projection_matches_dense_least_squares():
    mean, covariance = dense_posterior(fitted(), X)
    solve = np.linalg.pinv(TERMS)
    table = fitted().best_linear_projection(method="posterior")
    assert_allclose(table["estimate"], solve @ mean, rtol=1e-6)
    assert_allclose(table["std_error"] ** 2, np.diag(solve @ covariance @ solve.T), rtol=1e-6)


@pytest.mark.parametrize("target", ["all", "treated", "control", "overlap"])
def test_a_projection_on_nothing_is_the_average(target):
    intercept = fitted().best_linear_projection([], target=target)["estimate"].item()
    assert intercept == pytest.approx(fitted().average_effect(target=target)["estimate"].item())


def test_a_huge_offset_leaves_the_slope_unchanged():
    plain, shifted = (
        fitted().best_linear_projection(X[["age"]] + offset).loc["age"] for offset in (0, 1e9)
    )
    assert_allclose(shifted, plain, rtol=1e-6)


def test_redundant_terms_are_left_out_by_name():
    covariates = pd.DataFrame({"age": X.age, "months": 12 * X.age + 3, "one": 0.1})
    with pytest.warns(DataWarning, match="'months', 'one'"):
        table = fitted().best_linear_projection(covariates)
    assert_allclose(table, fitted().best_linear_projection("age"))


def test_a_level_with_one_row_gets_a_wide_interval():
    table = fitted().best_linear_projection(pd.DataFrame({"odd": np.arange(400) == 0}))
    assert table["p_value"].iloc[1] > 0.05


def test_more_terms_than_rows_are_refused():
    with pytest.raises(InputError, match="Choose fewer"):
        fitted().best_linear_projection(X=X.head(3))
