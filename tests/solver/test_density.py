import pytest
import torch

from ppk_torch.errors import NumericalError
from ppk_torch.solver.cholesky import cholesky, times_lower
from ppk_torch.solver.sums import gram_matrix, region_sums
from tests.dense import assert_close


@pytest.mark.parametrize(("n_cross", "n_shared"), [(2, 3), (0, 1), (1, 0)])
def test_region_sums_pass_gradcheck(n_cross, n_shared):
    torch.manual_seed(0)
    parts = [
        torch.randn(2, 4, n, dtype=torch.float64, requires_grad=True)
        for n in (4, n_cross, n_shared)
    ]

    def sums(root, cross, shared):
        return tuple(
            x for x in region_sums(root @ root.mT + torch.eye(4), cross, shared) if x.numel()
        )

    assert torch.autograd.gradcheck(sums, parts)


@pytest.mark.parametrize("size", [5, 384, 301])
def test_gram_matrix_by_panels_is_the_plain_product(size):
    columns = torch.randn(20, size, dtype=torch.float64)
    assert_close(gram_matrix(columns), columns.T @ columns, 1e-12)


@pytest.mark.parametrize("size", [5, 256, 301])
def test_a_triangular_product_by_panels_is_the_plain_one(size):
    left, factor = torch.randn(2, 3, size).double(), torch.randn(size, size).double().tril()
    assert_close(times_lower(left, factor), left @ factor, 1e-12)


@pytest.mark.parametrize("unit", [1e-20, 1.0, 1e20])
def test_jitter_follows_the_scale_and_spares_sound_matrices(unit):
    batch = torch.stack([torch.ones(3, 3), torch.eye(3)]).double()
    factor = cholesky(batch * unit)
    assert_close(factor[0] @ factor[0].T / unit, batch[0], 1e-9)
    assert_close(factor[1] @ factor[1].T / unit, batch[1], 1e-15)


def test_an_indefinite_matrix_is_refused():
    with pytest.raises(NumericalError, match="not positive definite"):
        cholesky(torch.tensor([[1.0, 2.0], [2.0, 1.0]]))
