import pytest
import torch

from ppk_torch.solver.tridiagonal import BlockTridiagonal
from tests.dense import assert_close


@pytest.mark.parametrize("n_blocks", [1, 2, 3, 4, 5, 8, 13, 31])
def test_cyclic_reduction_matches_the_dense_matrix(n_blocks):
    torch.manual_seed(n_blocks)
    block = torch.arange(3 * n_blocks) // 3
    lag = block[:, None] - block
    root = torch.randn(len(block), len(block), dtype=torch.float64) * ((lag == 0) | (lag == 1))
    dense = root @ root.T + torch.eye(len(block))

    def bands(matrix):
        blocks = matrix.reshape(n_blocks, 3, n_blocks, 3).transpose(1, 2)
        return [blocks.diagonal(offset).movedim(-1, 0) for offset in (0, 1)]

    matrix = BlockTridiagonal(*bands(dense))
    right = torch.randn(n_blocks, 3, 2, dtype=torch.float64)
    assert_close(matrix.solve(right).flatten(0, 1), dense.inverse() @ right.flatten(0, 1), 1e-10)
    assert_close(matrix.log_determinant, dense.logdet(), 1e-10)
    for found, expected in zip(matrix.inverse_blocks(), bands(dense.inverse()), strict=True):
        assert_close(found, expected, 1e-10)
