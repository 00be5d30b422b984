import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ppk_torch.errors import OverlapWarning
from ppk_torch.inference.support import warn_about_overlap
from tests.studies import draw, fitted, quick

X, y, t = draw()


def standardised_difference(values, weights):
    means = [np.average(values[t == arm], weights=weights[t == arm]) for arm in (0, 1)]
    return (means[1] - means[0]) / np.sqrt(values.groupby(t).var(ddof=0).mean())


def test_good_overlap_gives_no_warning():
    contrasts = fitted().contrasts_
    with warnings.catch_warnings(action="error"):
        warn_about_overlap(contrasts)


def test_poor_overlap_names_the_covariate_and_a_remedy_and_reaches_the_summary():
    steep = X.age + np.random.default_rng(0).logistic(0, 4, len(X)) > 50
    with pytest.warns(OverlapWarning) as caught:
        model = quick().fit(X, y, treatment=steep)
    assert any("most in 'age'. Report average_effect(" in str(w.message) for w in caught)
    assert "Overlap is poor" in model.summary()


@pytest.mark.filterwarnings("ignore::ppk_torch.errors.OverlapWarning")
@pytest.mark.parametrize("answer", ["average_effect", "best_linear_projection"])
def test_separated_arms_make_no_doubly_robust_answer_surer_than_the_posterior(answer):
    rows, outcome, _ = draw(150)
    model = quick().fit(rows, outcome, treatment=rows.age > 50)
    robust, posterior = (getattr(model, answer)(method=m) for m in ("aipw", "posterior"))
    assert (robust["std_error"] >= posterior["std_error"] * (1 - 1e-9)).all()


def test_effective_rows_follow_kish():
    weights = 1 / fitted().fit_.propensities[t == 1]
    row = fitted().overlap().loc["treated"]
    assert row["n_rows"] == t.sum()
    assert row["effective_rows"] == pytest.approx(
        t.sum() / (1 + weights.var() / weights.mean() ** 2)
    )


def test_weighting_and_regions_both_remove_most_of_the_imbalance():
    e, row = fitted().fit_.propensities, fitted().balance().loc["age"]
    expected = [
        standardised_difference(X.age, w) for w in (np.ones(400), t / e + (1 - t) / (1 - e))
    ]
    assert_allclose(row[["unadjusted", "weighted"]], expected)
    assert row[["weighted", "within_regions"]].abs().max() < row["unadjusted"] / 2


def test_balance_in_a_region_uses_only_its_rows():
    table = fitted().balance(by_region=True)
    expected = [standardised_difference(X.age, fitted().regions_ == k) for k in range(3)]
    assert_allclose(table["age"], expected)
