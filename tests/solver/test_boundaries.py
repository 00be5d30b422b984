import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from ppk_torch.regions.stitches import Stitches
from ppk_torch.solver.boundaries import BoundarySystem
from tests.dense import assert_close


def check_against_dense(stitches, generator):
    size, (n_regions, width) = stitches.n_points, stitches.slots.shape
    roots = torch.randn(n_regions, width, width + 3, generator=generator, dtype=torch.float64)
    shares, dense = roots @ roots.mT, torch.zeros(size + 1, size + 1, dtype=torch.float64)
    for slots, share in zip(stitches.slots, shares, strict=True):
        dense.index_put_((slots[:, None], slots), share, accumulate=True)
    dense, system = dense[:-1, :-1], BoundarySystem(shares, stitches)
    right = torch.randn(size, 3, generator=generator, dtype=torch.float64)
    inverse = torch.nn.functional.pad(dense.inverse(), (0, 1, 0, 1))
    assert_close(system.log_determinant, dense.logdet(), 1e-9)
    assert_close(system.solve(right), torch.linalg.solve(dense, right), 1e-9)
    touched = inverse[stitches.slots[:, :, None], stitches.slots[:, None]]
    assert_close(system.inverse_shares(), touched, 1e-9)


@pytest.mark.parametrize("n_regions", [1, 2, 3, 4, 7, 8, 9, 21])
def test_a_chain_matches_dense(n_regions):
    stitches = Stitches.chain(n_regions, 3, torch.device("cpu"))
    check_against_dense(stitches, torch.Generator().manual_seed(0))


@settings(derandomize=True, deadline=None, max_examples=40)
@given(n_regions=st.integers(2, 20), n_pairs=st.integers(1, 40), width=st.integers(1, 2))
def test_any_pairs_of_regions_match_dense(n_regions, n_pairs, width):
    generator = torch.Generator().manual_seed(n_regions * n_pairs)
    sides = torch.rand(n_pairs, n_regions, generator=generator).argsort()[:, :2]
    check_against_dense(Stitches.of(torch.empty(n_pairs, width, 1), sides, n_regions), generator)
