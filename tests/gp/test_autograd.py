"""First and second derivatives, in the inputs and the hyperparameters, against differences."""

import gpytorch
import pytest
import torch
from gpytorch.kernels import IndexKernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.autograd import gradcheck, gradgradcheck

from ppk_torch import PatchworkLeaveOneOut, TreatmentEffectKernel
from tests.dense import assert_close
from tests.problems import StockGP, make_problem, trend_kernel


def mixed_kernel(x):
    effect = MaternKernel(1.5) + ScaleKernel(MaternKernel(0.5, ard_num_dims=3))
    return TreatmentEffectKernel(effect, RBFKernel() * MaternKernel(active_dims=[1]))


def two_tasks(x):
    return RBFKernel(active_dims=[0, 1, 2]) * IndexKernel(2, active_dims=[3])


SHAPES = {
    "chain": {"kernel": mixed_kernel},
    "tree": {"tree": True, "n_regions": 4, "kernel": trend_kernel},
    "tree of two tasks": {"tree": True, "kernel": two_tasks},
}


def small(name):
    torch.manual_seed(0)
    return make_problem(n_rows=30, n_points=2, mean=gpytorch.means.LinearMean(3), **SHAPES[name])


def check_twice(function, x, model=None):
    """Check ``function(x)`` in x, and in a step of the model's parameters along random directions.

    One variable stands for them all, since the checks' cost grows with the variables' number.
    """
    owners = [] if model is None else list(model.modules())
    starts = [(own, name, value) for own in owners for name, value in own._parameters.items()]
    moved = [(*at, torch.randn_like(at[2])) for at in starts if at[2] is not None]

    def at(x, step):
        for (owner, name, value, direction), size in zip(moved, step, strict=False):
            owner._parameters[name] = value.detach() + size * direction
        return function(x)

    variables = x, torch.zeros(len(moved) or 1, dtype=x.dtype, requires_grad=model is not None)
    assert gradcheck(at, variables, eps=1e-5, atol=1e-6, rtol=1e-4, fast_mode=True)
    assert gradgradcheck(at, variables, eps=1e-5, atol=1e-6, rtol=1e-4, fast_mode=True)


@pytest.mark.parametrize(
    ("name", "kind"),
    [*((name, ExactMarginalLogLikelihood) for name in SHAPES), ("tree", PatchworkLeaveOneOut)],
)
def test_the_likelihood_has_two_derivatives_in_inputs_and_hyperparameters(name, kind):
    model = small(name).model
    x, rest = model.train_inputs[0].split([3, 2], 1)
    mll = kind(model.likelihood, model)

    def likelihood(x):
        return mll(model.forward(torch.cat([x, rest], 1)), model.train_targets)

    for fixed in (True, False):  # which take different paths
        check_twice(likelihood, x.clone().requires_grad_(not fixed), model)


@pytest.mark.parametrize("name", ["chain", "tree"])
def test_the_posterior_has_two_derivatives_in_inputs_and_hyperparameters(name):
    problem = small(name)
    model, x = problem.model.eval(), problem.x_test[:4].clone().requires_grad_()

    def moments(x):
        effects = model.effect(problem.partition.inputs(x))
        outcomes = model(problem.partition.inputs(x.view(2, 2, 3), x.new_ones(2, 2)))
        drawn = effects.rsample(base_samples=x.new_ones(1, 4))
        parts = outcomes.mean, outcomes.covariance_matrix, effects.variance, drawn
        return torch.cat([part.flatten() for part in parts])

    check_twice(moments, x)
    with gpytorch.settings.detach_test_caches(False):
        check_twice(moments, x, model)


def test_a_posterior_has_no_partial_gradient_in_the_hyperparameters_unasked():
    problem = small("chain")
    found = problem.model.eval()(problem.queries)
    assert not found.mean.requires_grad
    assert not found.covariance_matrix.requires_grad


def test_a_stock_models_posterior_follows_the_hyperparameters_when_asked():
    problem = small("tree")
    own = problem.model
    model = StockGP(*own.train_inputs, own.train_targets, own.likelihood, own.covar_module).double()

    def moments(x):
        found = model.train().eval()(problem.partition.inputs(x, x.new_ones(3)))
        return torch.cat([found.mean, found.covariance_matrix.flatten()])

    with gpytorch.settings.detach_test_caches(False):
        check_twice(moments, problem.x_test[:3].clone().requires_grad_(), model)


def test_the_curvature_at_a_training_row_is_that_beside_it():
    problem = make_problem(kernel=lambda x: TreatmentEffectKernel(MaternKernel(), RBFKernel()))
    model, inputs = problem.model.eval(), problem.data[0]
    row = inputs[inputs[:, -1] == 1][0, :3]

    def curvature(x):
        return torch.autograd.functional.hessian(
            lambda x: model.effect(problem.partition.inputs(x[None])).mean[0], x
        )

    assert_close(curvature(row), curvature(row + 1e-5), 1e-3)


@pytest.mark.parametrize("name", ["chain", "tree"])
def test_the_transforms_of_torch_func_agree_with_autograd(name):
    problem = small(name)
    model, point = problem.model.eval(), problem.x_test[0]

    def bound(x):
        effect = model.effect(problem.partition.inputs(x[None]))
        return (effect.mean + effect.stddev).sum()

    assert_close(torch.func.grad(bound)(point), torch.autograd.functional.jacobian(bound, point))
    curvature = torch.func.jacrev(torch.func.grad(bound))(point)
    assert_close(curvature, torch.autograd.functional.hessian(bound, point))

    class Loss(ExactMarginalLogLikelihood):
        def forward(self):
            return super().forward(model(*model.train_inputs), model.train_targets)

    loss = Loss(model.likelihood, model.train())
    parameters = dict(loss.named_parameters())
    expected = torch.autograd.grad(loss(), list(parameters.values()))
    found = torch.func.grad(lambda given: torch.func.functional_call(loss, given, ()))(parameters)
    for one, other in zip(found.values(), expected, strict=True):
        assert_close(one, other)


def test_a_first_call_in_inference_mode_leaves_later_gradients_whole():
    first, second = (small("tree") for _ in range(2))
    with torch.inference_mode():
        first.model.eval().effect(first.queries)

    def slope(problem):
        x = problem.x_test.clone().requires_grad_()
        effect = problem.model.eval().effect(problem.partition.inputs(x))
        return torch.autograd.grad(effect.mean.sum() + effect.covariance_matrix.sum(), x)[0]

    assert_close(slope(first), slope(second), 1e-12)


def test_a_fantasy_has_gradients_in_its_rows_when_they_are_asked_for():
    problem = make_problem(n_regions=3)
    model, inputs = problem.model.eval(), problem.model.train_inputs[0][:2]

    def means(targets):
        return model.get_fantasy_model(inputs, targets)(problem.queries[:3]).mean

    with gpytorch.settings.detach_test_caches(False):
        assert gradcheck(means, torch.ones(2, dtype=torch.float64, requires_grad=True))
