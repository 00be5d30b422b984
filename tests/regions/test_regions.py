import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from ppk_torch import Partition
from ppk_torch.errors import InputError
from ppk_torch.regions.cuts import choose_sizes, equal_count_cuts, region_of
from ppk_torch.regions.pseudo_inputs import Boundaries, adjusted_points, bisected_points
from ppk_torch.runtime.shards import ALONE
from ppk_torch.treatments.scores.models import LogisticScore


@pytest.mark.parametrize(
    ("n_rows", "n_regions", "expected"),
    [
        (200, 2, (2, 5)),
        (200, 10, (10, 1)),
        (500, 5, (5, 5)),
        (1000, "auto", (5, 10)),
        (30, "auto", (1, 1)),
    ],
)
def test_automatic_sizes_follow_the_papers_pairs(n_rows, n_regions, expected):
    assert choose_sizes(n_rows, n_regions, "auto") == expected


def test_regions_have_equal_counts():
    score = np.random.default_rng(0).normal(size=103)
    assert set(np.bincount(region_of(score, equal_count_cuts(score, 10, ALONE)))) == {10, 11}


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(st.integers(0, 6), min_size=1, max_size=40), st.integers(1, 8))
def test_ties_lower_the_number_of_regions_and_leave_none_empty(steps, n_regions):
    score = 1 + np.array(steps) * np.finfo(float).eps
    cuts = equal_count_cuts(score, n_regions, ALONE)
    assert len(cuts) < min(n_regions, len(set(steps)))
    assert np.bincount(region_of(score, cuts), minlength=len(cuts) + 1).all()


def boundaries_of(x, model, continuous):
    return Boundaries(
        x, model(x), equal_count_cuts(model(x), 2, ALONE), np.array(continuous), ALONE
    )


ROWS = np.array([[-3.0, 0, 1], [-1, 0, 0], [1, 2, 1], [3, 1, 0]])


def test_points_follow_the_papers_rule_worked_by_hand():
    model = LogisticScore(0.0, np.array([1.0, 0.5, 2.0]))
    # The scores are −1, −1, 4 and 3.5, so the cut is 1.25 and the first pair is rows 1 and 3.
    points = adjusted_points(boundaries_of(ROWS, model, [True, True, False]), model, 4)[0]
    np.testing.assert_allclose(points, [[1, 0.5, 0], [1, 0.5, 0], [-1.25, 1, 1], [-1, 0.5, 1]])


def test_without_a_large_coefficient_the_largest_is_adjusted():
    model = LogisticScore(0.0, np.array([0.01, 0.05, 2.0]))
    points = adjusted_points(boundaries_of(ROWS, model, [True, True, False]), model, 2)[0]
    np.testing.assert_allclose(points[:, [0, 2]], [[0, 0], [0, 1]])
    np.testing.assert_allclose(model(points), (0.08 + 1.97) / 2)


def test_without_a_continuous_covariate_the_nearest_rows_alternate():
    model = LogisticScore(0.0, np.array([1.0, 0.0, 0.0]))
    points = adjusted_points(boundaries_of(ROWS, model, [False] * 3), model, 4)[0]
    np.testing.assert_array_equal(points, ROWS[[1, 2, 0, 3]])


def test_bisection_lands_on_a_curved_boundary():
    x = np.random.default_rng(0).normal(size=(200, 2))

    def score(x):
        return np.sin(x[:, 0]) + x[:, 1] ** 2

    boundaries = boundaries_of(x, score, [True, True])
    points = bisected_points(boundaries, score, 6)[0]
    np.testing.assert_allclose(score(points), boundaries.cuts[0], atol=1e-9)


def test_partition_keeps_two_valued_columns_valid_and_points_on_the_cuts():
    torch.manual_seed(0)
    x = torch.randn(200, 3, dtype=torch.float64)
    x[:, 2] = x[:, 2].sign()
    partition = Partition.fit(
        x, torch.bernoulli(x.sum(1).sigmoid()), n_regions=4, n_boundary_points=5
    )
    assert set(partition.pseudo_inputs[..., 2].flatten().tolist()) == {-1, 1}
    assert (partition.score(partition.pseudo_inputs) - partition.cuts[:, None]).abs().max() < 1e-12


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "Give a treatment, or a score"),
        ({"treatment": torch.arange(9)}, "0 and 1"),
        ({"n_regions": 5}, "at most 4"),
    ],
)
def test_partition_names_what_is_wrong(arguments, message):
    with pytest.raises(InputError, match=message):
        Partition.fit(torch.randn(9, 2), **arguments)
