"""A yes/no outcome, whose export meets later rows."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from ppk_torch import PropensityPatchworkKriging, load
from ppk_torch.solver.correlations import Stationary
from tests.in_use.studies import covers, warned


def shoppers(n_rows, seed, chance=None, season=0.0):
    """A coupon adds 0.3 to the chance of buying below an age of 40, and nothing above it."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"age": rng.uniform(20, 60, n_rows), "miles": rng.gamma(2, 5, n_rows)})
    t = rng.binomial(1, expit(1.5 - X.miles / 6) if chance is None else chance, n_rows)
    y = rng.binomial(1, 0.3 + season + 0.3 * t * (X.age < 40))
    return {"X": X, "y": y, "treatment": t}


TRIAL = shoppers(3000, 1, chance=0.2, season=-0.2)
X = TRIAL["X"][:500]


@pytest.fixture(scope="module")
def shipped(tmp_path_factory):
    path = tmp_path_factory.mktemp("shop") / "small.ppk"
    model = PropensityPatchworkKriging(max_iter=10, verbose=False).fit(**shoppers(1200, 0))
    model.export(path)
    return load(path)


def test_a_quiet_season_with_few_coupons_values_the_rule_and_prefers_true_effects(shipped):
    truth, treats = 0.3 * (TRIAL["X"].age < 40), shipped.effect(TRIAL["X"]) > 0.1
    found, text = warned(lambda: shipped.policy_value(**TRIAL, cost=0.1))
    assert "do not fit" in text
    assert covers(found.loc["rule vs nobody"], np.mean(treats * (truth - 0.1)))
    assert found["std_error"].max() < 0.03
    found = warned(lambda: shipped.score(**TRIAL, effects=truth - 0.3))[0]
    assert found["difference_upper"].item() < 0


@pytest.mark.parametrize(("age", "words"), [(X.age - 45, "below"), (np.nan, "missing")])
def test_an_average_of_ages_that_were_never_seen_is_far_less_sure(shipped, age, words):
    found, text = warned(lambda: shipped.average_effect(X.assign(age=age)))
    assert f"Column 'age' is {words}" in text
    assert found["std_error"].item() > 3 * shipped.average_effect(X)["std_error"].item()


@pytest.mark.parametrize("miles", [X.miles * 1609, X.miles.mask(X.index < 50, 10)])
def test_other_units_and_a_default_value_in_a_tenth_of_the_rows_are_named(shipped, miles):
    assert "Column 'miles'" in warned(lambda: shipped.effect(X.assign(miles=miles)))[1]


def test_an_average_of_twice_the_rows_takes_about_twice_the_pairs(shipped, monkeypatch):
    matrix, sizes, n_pairs = Stationary.matrix, [], []

    def counted(*arguments):
        sizes.append((found := matrix(*arguments)).numel())
        return found

    monkeypatch.setattr(Stationary, "matrix", counted)
    for n_rows in (3000, 6000):
        sizes.clear()
        warned(lambda n=n_rows: shipped.average_effect(shoppers(n, 2)["X"].assign(miles=9.0)))
        n_pairs.append(sum(sizes))
    assert 0 < n_pairs[1] < 2.5 * n_pairs[0]
