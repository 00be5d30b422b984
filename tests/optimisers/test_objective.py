import pytest
import torch
from gpytorch.mlls import ExactMarginalLogLikelihood

from ppk_torch.optimisers.objective import Objective
from ppk_torch.runtime.resources import Resources
from ppk_torch.runtime.threads import Workers
from tests.dense import DenseModel, assert_close
from tests.problems import make_problem, paper_kernel, trend_kernel


@pytest.mark.parametrize("kernel", [paper_kernel, trend_kernel])
@pytest.mark.parametrize("budget", [1, 10**9], ids=["a region at a time", "all at once"])
def test_the_chunked_loss_and_gradient_are_those_of_the_whole_model(kernel, budget):
    problem = make_problem(kernel=kernel, n_points=0, cuts=[-1.0, 0.2])
    model, parameters = problem.model, list(problem.model.parameters())
    objective = Objective(model, Resources(budget))
    assert len(objective.batches) == (3 if budget == 1 else 1)
    loss, gradient = objective(parameters, Workers())

    assert_close(loss, -DenseModel(model.covar_module).log_likelihood(*problem.data))
    inputs, targets, _ = problem.data
    whole = -90 * ExactMarginalLogLikelihood(model.likelihood, model)(model(inputs), targets)
    assert_close(gradient, torch.cat([g.flatten() for g in torch.autograd.grad(whole, parameters)]))
