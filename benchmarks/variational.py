"""The paper's two approximate GPs, on GPyTorch's own variational strategies.

Both approximate y = f(x) + t θ(x) + noise, with RBF kernels of amplitude 1 on standardised
covariates. The paper gives no settings for them, so the sizes here are this package's choice.
"""

import gpytorch
import torch
from gpytorch import variational
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel, LinearKernel, RBFKernel
from gpytorch.likelihoods import GaussianLikelihood
from linear_operator.operators import DiagLinearOperator
from scipy.stats import norm
from torch import Tensor

from benchmarks.cases import Draw
from benchmarks.scores import ALPHA, Estimate

STARTING_LENGTHSCALE = 3.0
INDUCING_POINTS, SPARSE_STEPS = 50, 30
NEIGHBOURS, NEIGHBOUR_STEPS, NEIGHBOUR_JITTER = 20, 60, 1e-2


class _Latent(gpytorch.models.ApproximateGP):
    """A zero-mean GP whose strategy is `strategy(self, *args, **options)`."""

    def __init__(self, kernel: Kernel, strategy: type, *args: object, **options: object) -> None:
        super().__init__(strategy(self, *args, **options))
        self.mean_module = gpytorch.means.ZeroMean(batch_shape=kernel.batch_shape)
        self.covar_module = kernel

    def forward(self, x: Tensor) -> MultivariateNormal:
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))


def svgp(draw: Draw) -> Estimate:
    """A sparse variational GP over (x, t), which keeps the posterior correlation of f and θ."""
    x, t, y, x_test = _tensors(draw)
    model, _ = _fit_sparse(x, t, y)
    with torch.no_grad():
        arms = model.eval()(_in_both_arms(x_test))  # batch n, event 2
        contrast = x.new_tensor([-1, 1])
        return _estimate(arms.mean @ contrast, arms.covariance_matrix @ contrast @ contrast)


def nngp(draw: Draw) -> Estimate:
    """The variational nearest-neighbour GP of Wu et al. (2022), with f and θ as a batch of two.

    It borrows the sparse GP's hyperparameters. Its own bound is mean-field, and so is tightest
    where the rows are independent: maximising it drives the length scales towards zero.
    """
    x, t, y, x_test = _tensors(draw)
    sparse, likelihood = _fit_sparse(x, t, y)
    tuned = [part.lengthscale for part in sparse.modules() if isinstance(part, RBFKernel)]
    pair = torch.Size([2])
    kernel = RBFKernel(batch_shape=pair).double().initialize(lengthscale=torch.stack(tuned))
    model = _Latent(
        kernel.requires_grad_(False),
        variational.NNVariationalStrategy,
        x,
        variational.MeanFieldVariationalDistribution(len(x), batch_shape=pair),
        k=NEIGHBOURS,
        jitter_val=NEIGHBOUR_JITTER,
    ).double()
    weights = torch.stack([torch.ones_like(t), t])  # (2, n)
    optimizer = torch.optim.LBFGS(
        model.variational_parameters(), max_iter=NEIGHBOUR_STEPS, line_search_fn="strong_wolfe"
    )

    def negative_elbo() -> Tensor:
        optimizer.zero_grad()
        latent = model(None)  # None stands for every training row, in order
        variance = DiagLinearOperator((weights * latent.variance).sum(0))
        outcome = MultivariateNormal((weights * latent.mean).sum(0), variance)
        divergence = model.variational_strategy.kl_divergence().sum()
        loss = divergence - likelihood.expected_log_prob(y, outcome).sum()
        loss.backward()
        return loss

    model(None)  # the first call resets q, which must happen before L-BFGS reads it
    optimizer.step(negative_elbo)
    with torch.no_grad():
        latent = model.eval()(x_test)
        return _estimate(latent.mean[1], latent.variance[1])


def _fit_sparse(x: Tensor, t: Tensor, y: Tensor) -> tuple[_Latent, GaussianLikelihood]:
    """Under a Gaussian likelihood a full natural-gradient step makes q optimal, so few do."""
    torch.manual_seed(0)
    columns = range(x.shape[1])
    arm = LinearKernel(active_dims=[len(columns)]).initialize(variance=1.0).requires_grad_(False)
    kernel = _rbf(columns) + arm * _rbf(columns)
    inducing = _in_both_arms(x[:INDUCING_POINTS]).flatten(0, 1)
    model = _Latent(
        kernel,
        variational.VariationalStrategy,
        inducing,
        variational.NaturalVariationalDistribution(len(inducing)),
        learn_inducing_locations=False,
    ).double()
    likelihood = GaussianLikelihood().double()
    elbo = gpytorch.mlls.VariationalELBO(likelihood, model, len(y))
    natural = gpytorch.optim.NGD(model.variational_parameters(), len(y), lr=1.0)
    adam = torch.optim.Adam([*model.hyperparameters(), *likelihood.parameters()], lr=0.15)
    for step in range(SPARSE_STEPS):
        elbo.zero_grad()
        (-elbo(model(torch.column_stack([x, t])), y)).backward()
        natural.step()
        # The first gradient is taken at the prior, and the last step must leave q optimal.
        if 0 < step < SPARSE_STEPS - 1:
            adam.step()
    return model, likelihood


def _rbf(columns: range) -> Kernel:
    return RBFKernel(active_dims=columns).initialize(lengthscale=STARTING_LENGTHSCALE)


def _tensors(draw: Draw) -> tuple[Tensor, ...]:
    centre, spread = draw.X.mean(0), draw.X.std(0)
    arrays = (draw.X - centre) / spread, draw.t, draw.y, (draw.X_test - centre) / spread
    return tuple(torch.tensor(array, dtype=torch.float64) for array in arrays)


def _in_both_arms(x: Tensor) -> Tensor:
    """(n, p) → (n, 2, p + 1): each row with t = 0 and with t = 1."""
    return torch.stack([torch.nn.functional.pad(x, (0, 1), value=t) for t in (0, 1)], dim=1)


def _estimate(mean: Tensor, variance: Tensor) -> Estimate:
    margin = norm.isf(ALPHA / 2) * variance.sqrt()
    return Estimate(mean.numpy(), (mean - margin).numpy(), (mean + margin).numpy())
