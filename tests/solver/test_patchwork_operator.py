import unittest

import pytest
import torch
from linear_operator.operators import DiagLinearOperator
from linear_operator.test.linear_operator_test_case import LinearOperatorTestCase

from ppk_torch import PatchworkLinearOperator
from ppk_torch.regions.layout import Layout
from tests.dense import DenseModel, assert_close
from tests.problems import make_problem, trend_kernel


class TestShippedOperatorCases(LinearOperatorTestCase, unittest.TestCase):
    seed = 0
    should_test_sample = True
    should_call_cg = False
    should_call_lanczos = False
    should_call_lanczos_diagonalization = False

    def create_linear_op(self):
        batch = Layout(torch.tensor([2, 0, 1, 0, 2, 0]), 3).batch()
        root = torch.randn(3, 5, 5) / 3
        joint = root @ root.mT + torch.eye(5)
        parts = [joint[:, :3, :3], joint[:, :3, 3:], joint[:, 3:, 3:], torch.randn(3, 3, 2) / 2]
        leaves = [part.clone().requires_grad_() for part in parts]
        return PatchworkLinearOperator(*leaves, batch=batch, n_rows=6)

    def evaluate_linear_op(self, linear_op):
        real = linear_op.batch.mask.flatten()
        order = linear_op.batch.rows.flatten()[real].argsort()
        # Slots 0 and 5 are the outer sides of the end regions.
        sides = torch.tensor([[0.0, 1, 1, 0, 0, 0], [0, 0, 0, 1, 1, 0]]).to(linear_op.dtype)
        cross = torch.block_diag(*linear_op.cross)[real][order] @ sides.T
        jumps = sides @ torch.block_diag(*linear_op.boundary) @ sides.T
        local = torch.block_diag(*linear_op.local)[real][order][:, real][:, order]
        features = linear_op.features.flatten(0, 1)[real][order]
        local, jumps = (local + local.T) / 2, (jumps + jumps.T) / 2
        return local - cross @ jumps.inverse() @ cross.T + features @ features.T


@pytest.fixture(scope="module")
def large():
    problem = make_problem(n_rows=900, n_regions=5, kernel=trend_kernel)
    inputs, _, noise = problem.data
    model = problem.model
    with torch.no_grad():
        operator = model.likelihood(model(inputs)).lazy_covariance_matrix
    return operator, DenseModel(model.covar_module).covariance(inputs, inputs) + noise.diag()


def test_every_operation_is_exact_above_800_rows_and_never_dense(large, monkeypatch):
    operator, dense = large
    assert isinstance(operator, PatchworkLinearOperator)
    monkeypatch.setattr(PatchworkLinearOperator, "to_dense", lambda _: pytest.fail("went dense"))
    right = dense[:, :3].sin()
    assert_close(operator @ right, dense @ right)
    assert_close(operator.solve(right), torch.linalg.solve(dense, right))
    assert_close(operator.inv_quad(right), (right * torch.linalg.solve(dense, right)).sum())
    assert_close(operator.logdet(), dense.logdet())
    assert_close(operator.diagonal(), dense.diagonal())
    torch.manual_seed(0)
    ratio = operator.zero_mean_mvn_samples(4000).var(0) / dense.diagonal()
    assert (ratio - 1).abs().max() < 0.1


def test_noise_and_scaling_keep_the_structure(large):
    operator, dense = large
    changed = (operator + DiagLinearOperator(dense[0].abs())).add_jitter(0.5) * 3.0
    assert isinstance(changed, PatchworkLinearOperator)
    assert_close(changed.to_dense(), 3 * (dense + (dense[0].abs() + 0.5).diag()))
