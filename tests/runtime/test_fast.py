import numpy as np
import pytest
import torch

from ppk_torch.runtime import fast, pieces
from ppk_torch.runtime.fast import large_empty, product
from ppk_torch.solver.sums import gram_matrix
from tests.dense import assert_close

SEEDED = torch.Generator().manual_seed(0)
TALL, WIDE = (torch.randn(*shape, generator=SEEDED) for shape in [(3, 400, 150), (150, 140)])


@pytest.fixture(autouse=True)
def _fast_on_any_processor(monkeypatch):
    monkeypatch.setattr(fast, "_HAS_WIDE_UNITS", hasattr(torch.ops.mkldnn, "_linear_pointwise"))


@pytest.mark.parametrize("right", [WIDE, WIDE.T.contiguous().T, WIDE[:, ::2]])
def test_a_product_is_torchs_in_any_layout(right):
    assert_close(product(TALL, right).double(), TALL.double() @ right.double(), 1e-4)


def test_a_product_keeps_its_gradient():
    right = WIDE.clone().requires_grad_()
    product(TALL, right).sum().backward()
    assert_close(right.grad, TALL.sum((0, 1))[:, None].expand_as(right), 1e-3)


def test_the_gram_matrix_of_contiguous_columns_is_the_plain_product():
    columns = torch.randn(301, 1200, generator=SEEDED).T / 30  # three panels, the last one short
    assert_close(gram_matrix(columns).double(), columns.double().T @ columns.double(), 1e-5)


@pytest.mark.parametrize("shape", [(0, 3), (5,), (7, 3)])
def test_a_large_array_is_as_torch_would_make_it(shape):
    found = large_empty(WIDE.double(), *shape)
    assert (found.shape, found.dtype, found.data_ptr() % 64) == (shape, torch.float64, 0)


@pytest.mark.parametrize("n_rows", [0, 4, 9])
def test_work_by_pieces_is_the_work_on_all_rows(n_rows, monkeypatch):
    monkeypatch.setattr(pieces, "_PIECE_ROWS", 4)
    left, right = np.random.default_rng(0).normal(size=(2, n_rows, 3))
    np.testing.assert_array_equal(pieces.by_pieces(np.add, left, right), left + right)


@pytest.mark.parametrize("n_rows", [0, 4, 9])
def test_joined_runs_are_the_whole_tensors(n_rows):
    wholes = WIDE[:n_rows], torch.arange(n_rows)
    runs = zip(*(whole.split(4) for whole in wholes), strict=True)
    torch.testing.assert_close(pieces.joined(runs, n_rows), list(wholes), rtol=0, atol=0)
