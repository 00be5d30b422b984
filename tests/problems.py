"""Small patchwork models with random hyperparameters, for the engine's tests."""

from dataclasses import dataclass, replace

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel

from ppk_torch import (
    Partition,
    PatchworkGP,
    PatchworkKernel,
    PatchworkLikelihood,
    TreatmentEffectKernel,
    TrendKernel,
)


class StockGP(gpytorch.models.ExactGP):
    def __init__(self, inputs, targets, likelihood, kernel):
        super().__init__(inputs, targets, likelihood)
        self.mean_module, self.covar_module = gpytorch.means.ConstantMean(), kernel

    def forward(self, x):
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))


@dataclass
class Problem:
    partition: Partition
    model: PatchworkGP
    x_test: torch.Tensor
    queries: torch.Tensor

    @property
    def data(self):
        """Inputs, targets less the prior mean, and noise."""
        model = self.model
        inputs = model.train_inputs[0]
        targets = model.train_targets - model.mean_module(inputs[:, : self.x_test.shape[1]])
        return inputs, targets.detach(), model.likelihood.noise_at(inputs).detach()


def draw(n_rows, seed=0, width=3):
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(n_rows, max(3, width), generator=generator, dtype=torch.float64)
    t = torch.bernoulli(torch.sigmoid(x[:, 0] - x[:, 1] / 2), generator=generator)
    noise = torch.randn(n_rows, generator=generator, dtype=torch.float64)
    return x[:, :width], t, x[:, 1].sin() + t * x[:, 0] + 0.3 * noise


def paper_kernel(x):
    return TreatmentEffectKernel(RBFKernel(), RBFKernel())


def trend_kernel(x):
    effect = TrendKernel(ScaleKernel(MaternKernel(1.5, ard_num_dims=3)), x[:5], torch.nn.Tanh())
    return TreatmentEffectKernel(effect, TrendKernel(ScaleKernel(MaternKernel()), x[5:12, :2]))


def perturb(module, seed=0):
    generator = torch.Generator().manual_seed(seed)
    with torch.no_grad():
        for value in module.parameters():
            value += 0.4 * torch.randn(value.shape, generator=generator, dtype=value.dtype)
    return module


def make_problem(
    n_rows=90,
    n_regions=3,
    n_points=4,
    kernel=paper_kernel,
    cuts=None,
    untreated=False,
    mean=None,
    tree=False,
    width=3,
):
    x, t, y = draw(n_rows, width=width)
    partition = Partition.fit(x, t, n_regions=n_regions, n_boundary_points=n_points)
    if tree:
        partition = Partition.tree(x, n_regions, n_points)
    if cuts is not None:
        partition = replace(partition, cuts=x.new_tensor(cuts))
    if untreated:
        t = t * (partition.score(x) > partition.cuts[0])
    covariance = PatchworkKernel(kernel(x), partition)
    inputs = partition.inputs(x, t)
    model = perturb(PatchworkGP(inputs, y, PatchworkLikelihood(partition), covariance, mean))
    x_test, t_test, _ = draw(25, seed=1, width=width)
    return Problem(partition, model, x_test, partition.inputs(x_test, t_test))
