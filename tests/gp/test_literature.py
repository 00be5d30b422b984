"""Models from the literature, written with the public parts, against dense twins."""

import copy
import math

import gpytorch
import pytest
import torch
from gpytorch.kernels import IndexKernel, Kernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood, LeaveOneOutPseudoLikelihood
from gpytorch.priors import GammaPrior
from gpytorch.utils.grid import ScaleToBounds

from ppk_torch import (
    Partition,
    PatchworkGP,
    PatchworkKernel,
    PatchworkLeaveOneOut,
    PatchworkLikelihood,
    PatchworkLinearOperator,
    TreatmentEffectKernel,
)
from ppk_torch.errors import InputError
from tests.dense import DenseModel, assert_close, one_region
from tests.problems import StockGP, draw, make_problem, perturb, trend_kernel

TWO_TASKS = {
    "coregionalised": lambda x: RBFKernel(active_dims=[0, 1, 2]) * IndexKernel(2, active_dims=[3]),
    "one kernel on both": lambda x: ScaleKernel(MaternKernel()),
}


def two_task_twin(kernel, inputs, noise, targets, x_test):
    """Conditions on y and δ = 0 by calling each region's kernel on (x, t)."""
    points, n_points = kernel.pseudo_inputs.flatten(0, 1), kernel.pseudo_inputs.shape[1]
    below = torch.arange(len(kernel.cuts)).repeat_interleave(n_points)
    region = torch.bucketize(inputs[:, 3].contiguous(), kernel.cuts)

    def effects(x, regions):
        return [(x, t + 0 * x[:, 0], regions, 2 * t - 1) for t in (0, 1)]

    def between(left, right):
        return sum(
            sa
            * sb
            * ((ka == k)[:, None] & (kb == k))
            * one_region(kernel.base_kernel, k)(
                torch.column_stack([xa, ta]), torch.column_stack([xb, tb])
            ).to_dense()
            for xa, ta, ka, sa in left
            for xb, tb, kb, sb in right
            for k in range(len(kernel.cuts) + 1)
        )

    above = [(*rest, -sign) for *rest, sign in effects(points, below + 1)]
    seen = [(inputs[:, :3], inputs[:, 4], region, 1)], effects(points, below) + above
    asked = effects(x_test[:, :3], torch.bucketize(x_test[:, 3].contiguous(), kernel.cuts))
    joint = torch.cat([torch.cat([between(a, b) for b in seen], 1) for a in seen])
    joint = joint + torch.cat([noise, 1e-6 * joint.diagonal()[len(noise) :]]).diag()
    link = torch.cat([between(asked, each) for each in seen], 1)
    gain = torch.linalg.solve(joint, link.T).T
    return gain[:, : len(noise)] @ targets, between(asked, asked) - gain @ link.T


@pytest.mark.parametrize("make", TWO_TASKS.values(), ids=TWO_TASKS)
def test_the_effect_of_a_kernel_on_x_and_t_is_the_difference_between_its_tasks(make):
    torch.manual_seed(0)
    problem = make_problem(n_rows=45, n_points=2, kernel=make)
    model, (inputs, targets, noise) = problem.model.eval(), problem.data
    found = model.effect(problem.partition.inputs(problem.x_test))
    mean, covariance = two_task_twin(model.covar_module, inputs, noise, targets, problem.queries)
    assert_close(found.mean, mean)
    assert_close(found.covariance_matrix, covariance)
    under = [model(problem.partition.inputs(problem.x_test, t + 0 * mean)).mean for t in (0, 1)]
    assert_close(under[1] - under[0], mean)
    with pytest.raises(InputError, match="only if w is 0 or 1"):
        model(problem.partition.inputs(problem.x_test, 0.5 + 0 * mean))


def test_a_prior_mean_for_the_effect_is_taken_from_the_outcomes_and_added_to_the_effects():
    problem = make_problem()
    plain, (inputs, targets, noise) = problem.model, problem.data
    guess = gpytorch.means.LinearMean(3)
    model = PatchworkGP(inputs, targets, plain.likelihood, plain.covar_module, effect_mean=guess)
    dense, rest = DenseModel(model.covar_module), targets - inputs[:, 4] * guess(inputs[:, :3])
    likelihood = ExactMarginalLogLikelihood(model.likelihood, model)(model(inputs), targets)
    assert_close(90 * likelihood, dense.log_likelihood(inputs, rest, noise))
    mean = dense.posterior(inputs, rest, noise, problem.queries, True)[0]
    assert_close(model.eval().effect(problem.queries).mean, mean + guess(problem.x_test))


def with_priors(x):
    effect = ScaleKernel(RBFKernel(lengthscale_prior=GammaPrior(3.0, 2.0)))
    return TreatmentEffectKernel(effect, RBFKernel())


def test_each_draw_of_the_hyperparameters_predicts_as_a_model_with_those_values():
    problem = make_problem(kernel=with_priors)
    model, queries = problem.model.eval(), problem.queries
    model.likelihood = PatchworkLikelihood(problem.partition, noise_prior=GammaPrior(1.0, 1.0))
    single, names = copy.deepcopy(model.eval()), [name for name, *_ in model.named_priors()]
    torch.manual_seed(0)
    # As many draws as regions, so that a mistake of the one for the other would not fail by shape.
    noises, lengths = 0.1 + torch.rand(3, 3, 1).double(), 1 + torch.rand(3, 3, 1, 1).double()
    with pytest.raises(InputError, match="a value for each region"):
        copy.deepcopy(model).pyro_load_from_samples(dict.fromkeys(names, noises[:, 0]))
    model.pyro_load_from_samples(dict(zip(names, (noises, lengths), strict=True)))
    effects, outcomes = model.effect(queries), model.likelihood(model(queries.expand(3, -1, -1)))
    for number, (noise, length) in enumerate(zip(noises, lengths, strict=True)):
        single.likelihood.noise = noise
        single.covar_module.base_kernel.effect_kernel.base_kernel.lengthscale = length
        assert_close(effects.mean[number], single.effect(queries).mean)
        expected = single.likelihood(single(queries)).covariance_matrix
        assert_close(outcomes.covariance_matrix[number], expected)
    stock = StockGP(
        *single.train_inputs, single.train_targets, single.likelihood, single.covar_module
    )
    with pytest.raises(InputError, match="on a PatchworkGP"):
        stock.pyro_load_from_samples(dict(zip(names, (noises, lengths), strict=True)))


class Deep(Kernel):
    def __init__(self, network):
        super().__init__()
        self.network, self.base_kernel = network, RBFKernel()

    def forward(self, x1, x2, **params):
        return self.base_kernel.forward(self.network(x1), self.network(x2), **params)


@pytest.mark.parametrize("layer", [torch.nn.BatchNorm1d(2), ScaleToBounds(-1.0, 1.0)], ids=type)
def test_a_normalising_layer_takes_its_statistics_from_all_the_training_rows(layer):
    torch.manual_seed(0)
    (x, _, y), new = draw(60), draw(7, seed=1)[0]
    boxes = Partition.tree(x, 3, 0)
    network = torch.nn.Sequential(torch.nn.Linear(3, 2), copy.deepcopy(layer)).double()
    twin, kernel = copy.deepcopy(network), PatchworkKernel(Deep(network), boxes)
    model = PatchworkGP(boxes.inputs(x), y, PatchworkLikelihood(boxes), kernel)

    def dense(features, rows):
        same = boxes.score(rows)[:, None] == boxes.score(rows)
        return RBFKernel().double()(features).to_dense() * same

    found, expected = model(boxes.inputs(x)).covariance_matrix, dense(twin(x), x)
    assert_close(found, expected)
    slopes = (
        torch.autograd.grad(k.sum(), net[0].weight)[0]
        for k, net in [(found, network), (expected, twin)]
    )
    assert_close(*slopes)
    with gpytorch.settings.prior_mode():
        assert_close(
            model.eval()(boxes.inputs(new)).covariance_matrix, dense(twin.eval()(new), new)
        )


@pytest.mark.parametrize("kind", [LeaveOneOutPseudoLikelihood, PatchworkLeaveOneOut])
@pytest.mark.parametrize("shape", [{}, {"tree": True, "n_regions": 5, "kernel": trend_kernel}])
def test_leave_one_out_is_the_dense_one_and_never_goes_dense(kind, shape, monkeypatch):
    problem = make_problem(**shape)
    model, (inputs, targets, noise) = problem.model, problem.data
    inverse = (DenseModel(model.covar_module).covariance(inputs, inputs) + noise.diag()).inverse()
    held_out = torch.distributions.Normal(0, inverse.diagonal().rsqrt())
    monkeypatch.setattr(PatchworkLinearOperator, "to_dense", lambda _: pytest.fail("went dense"))
    found = kind(model.likelihood, model)(model(inputs), targets)
    assert_close(found, held_out.log_prob(inverse @ targets / inverse.diagonal()).mean())


@pytest.mark.parametrize("tree", [False, True], ids=["chain", "tree"])
def test_a_minibatch_of_regions_is_exact_and_has_blocks_for_those_regions_alone(tree):
    problem = make_problem(n_regions=6, n_points=2, kernel=trend_kernel, tree=tree)
    model, dense = perturb(problem.model), DenseModel(problem.model.covar_module)
    chosen = torch.isin(model.covar_module.columns(problem.data[0]).region, torch.tensor([1, 2, 5]))
    inputs, targets, noise = (part[chosen] for part in problem.data)
    model.set_train_data(inputs, targets, strict=False)
    found = model.likelihood(model(inputs))
    operator, expected = (
        found.lazy_covariance_matrix,
        dense.covariance(inputs, inputs) + noise.diag(),
    )
    assert len(operator.local) == 3
    assert_close(found.log_prob(targets), dense.log_likelihood(inputs, targets, noise))
    assert_close(operator.solve(targets), torch.linalg.solve(expected, targets))
    assert_close(operator.diagonal(), expected.diagonal())
    assert_close(operator @ targets, expected @ targets)
    torch.manual_seed(0)
    drawn = found.sample(torch.Size([4000])).T.cov()
    assert_close(drawn, expected, 5 * math.sqrt(2 / 4000) * expected.max().item())


def test_a_kernel_on_many_covariates_and_the_treatment_still_has_an_effect():
    generator = torch.Generator().manual_seed(0)
    x, t = torch.randn(20, 30, generator=generator).double(), torch.arange(20).double() % 2
    partition = Partition.tree(x, 1, 0)
    kernel = PatchworkKernel(ScaleKernel(RBFKernel()), partition)
    model = PatchworkGP(partition.inputs(x, t), 2 * t, PatchworkLikelihood(partition), kernel)
    assert (model.eval().effect(partition.inputs(x)).mean[t == 1] > 0.3).all()
