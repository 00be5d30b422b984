"""Rows that share their covariates come in a fixed order, which no sample may fall in step with."""

import numpy as np
import pytest

from ppk_torch.data.sampling import INDEPENDENT
from ppk_torch.fitted import subsample
from ppk_torch.fitting.inducing import even_places
from ppk_torch.fitting.pooling import Pools
from ppk_torch.runtime.shards import ALONE
from ppk_torch.treatments.scores import thinning


def matched(size):
    return np.random.default_rng(0).normal(size=(2000, 2)).repeat(size, 0)


@pytest.mark.parametrize("n_arms", [2, 3])
def test_even_steps_through_the_pools_meet_every_arm(n_arms):
    x, t = matched(n_arms), np.tile(np.arange(n_arms, dtype=float), 2000)
    met = Pools.of(x, t, x[:, 0], INDEPENDENT).first(t)[even_places(len(t), 1000)]
    assert np.bincount(met.astype(int)) / 1000 == pytest.approx([1 / n_arms] * n_arms, abs=0.05)


def test_the_order_of_matched_rows_does_not_depend_on_a_doses_unit():
    x, dose = matched(3), np.random.default_rng(1).random(6000)
    in_grams, in_milligrams = (Pools.of(x, own, x[:, 0], INDEPENDENT) for own in (dose, 1e3 * dose))
    np.testing.assert_array_equal(in_grams.first(dose), in_milligrams.first(dose))


def test_the_scores_rows_keep_the_share_that_is_treated(monkeypatch):
    monkeypatch.setattr(thinning, "MOST_ROWS", 1000)
    t = np.tile([0.0, 0, 0, 0, 1], 2000)
    assert thinning.Thinned.of(matched(5), t, np.ones(2), ALONE).some(t).mean() == 0.2


def test_a_subsample_of_a_users_table_does_not_follow_its_period(monkeypatch):
    monkeypatch.setattr(subsample, "SUBSAMPLE_ROWS", 1000)
    t = np.arange(3500) % 2
    assert subsample.some_rows(len(t), ALONE)(t).mean() == pytest.approx(0.5, abs=0.05)
