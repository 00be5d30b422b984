"""The paper's likelihood: the cost of one step, and L-BFGS against the grid.

    python -m benchmarks.likelihood --data DIR

Both use the NMES data in 30 regions, and wall time. Keep the machine otherwise idle.
"""

import os
import time
import timeit
import warnings
from collections.abc import Callable, Iterator, Sequence

import gpytorch
import numpy as np
import torch
from linear_operator import to_linear_operator
from torch import Tensor

from benchmarks import command, public_data
from benchmarks.cases import CASES
from benchmarks.tables import markdown
from ppk_torch import PatchworkGP, PropensityPatchworkKriging
from ppk_torch.errors import PPKWarning
from ppk_torch.optimisers.objective import Objective
from ppk_torch.runtime.resources import Resources
from ppk_torch.runtime.threads import workers

PARTS, STEPS_IN_A_ROUND = ("step", "tuning"), 8
Rows = Iterator[dict[str, object]]


class StockModel(gpytorch.models.ExactGP):
    """The paper's regions as a stock batched model, on inputs (K, M, p + 1) that end with t."""

    def __init__(self, inputs: Tensor, targets: Tensor) -> None:
        batch, width = inputs.shape[:1], inputs.shape[-1] - 1
        likelihood = gpytorch.likelihoods.GaussianLikelihood(batch_shape=batch)
        super().__init__(inputs, targets, likelihood)
        self.effect, self.baseline = (
            gpytorch.kernels.RBFKernel(batch_shape=batch).initialize(lengthscale=width**0.5)
            for _ in range(2)
        )

    def forward(self, inputs: Tensor) -> gpytorch.distributions.MultivariateNormal:
        x, t = inputs[..., :-1], inputs[..., -1:]
        covariance = self.effect(x).to_dense() * (t @ t.mT) + self.baseline(x).to_dense()
        mean = torch.zeros_like(t[..., 0])
        return gpytorch.distributions.MultivariateNormal(mean, to_linear_operator(covariance))


def main(argv: Sequence[str] | None = None) -> None:
    options = command.parser(__doc__)
    options.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    options.add_argument("--threads", type=command.count, default=os.cpu_count())
    args = command.parse(options, argv)
    try:
        X, t, y = CASES["B-120"].draw(0)[:3] if args.quick else public_data.nmes(args.data)
    except public_data.MissingDataError as missing:
        options.error(str(missing))

    def fit(optimizer: str | None) -> PropensityPatchworkKriging:
        model = PropensityPatchworkKriging.from_paper(
            3 if args.quick else 30, 0, optimizer=optimizer, verbose=False
        )
        with warnings.catch_warnings(action="ignore", category=PPKWarning):
            return model.fit(X, y, treatment=t)

    before = torch.get_num_threads()
    torch.set_num_threads(args.threads)
    untuned, blocks = fit(None).model_, [f"Wall time on {args.threads} threads."]
    if "step" in args.parts:
        blocks += ["## Likelihood and gradient", markdown(step(untuned, 1 if args.quick else 5))]
    if "tuning" in args.parts:
        blocks += ["## Tuning", markdown(_tuning(fit))]
    torch.set_num_threads(before)
    command.write(args.output / "likelihood.md", *blocks)


def step(model: PatchworkGP, rounds: int) -> Rows:
    """The time of one likelihood and its gradient, on the device of the ``model``."""
    objective, parameters = Objective(model, Resources()), list(model.parameters())
    inputs, n_regions = model.train_inputs[0], objective.n_regions
    # A stock batch needs regions of one size, so it is spared the few rows left over.
    rows = inputs[:, -2].argsort()[: len(inputs) // n_regions * n_regions].view(n_regions, -1)
    stock_inputs = torch.cat([inputs[:, :-2], inputs[:, -1:]], 1)[rows]
    stock = StockModel(stock_inputs, model.train_targets[rows]).to(inputs)
    marginal = gpytorch.mlls.ExactMarginalLogLikelihood(stock.likelihood, stock)
    matrices = stock.likelihood(stock(stock_inputs)).covariance_matrix.detach()

    def ours() -> list[float]:
        # As in a fit, the workers outlive a step.
        with workers(len(objective.batches), inputs.device) as pool:
            return _times(lambda: objective(parameters, pool), inputs.device)

    def stock_step() -> None:
        marginal(stock(stock_inputs), stock.train_targets).sum().backward()

    def floor() -> None:
        torch.cholesky_inverse(torch.linalg.cholesky(matrices))

    names = ("ppk-torch, kernels included", "stock GPyTorch", "Cholesky and inverse alone")
    # The three take turns, so that a slow spell of the machine falls on all of them.
    turns = [
        [ours(), _times(stock_step, inputs.device), _times(floor, inputs.device)]
        for _ in range(rounds)
    ]
    times = np.median(turns, (0, 2))
    for name, seconds in zip(names, times, strict=True):
        yield {"step": name, "ms": 1000 * seconds, "over ours": f"{seconds / times[0]:.2f}×"}


def _tuning(fit: Callable[[str], PropensityPatchworkKriging]) -> Rows:
    for optimizer in ("lbfgs", "grid"):
        start = time.perf_counter()
        model = fit(optimizer).model_
        seconds, objective = time.perf_counter() - start, Objective(model, Resources())
        with workers(len(objective.batches), objective.inputs.device) as pool:
            value = -float(objective.by_region(pool).sum())
        yield {"optimizer": optimizer, "seconds": seconds, "summed log likelihood": value}


def _times(work: Callable[[], object], device: torch.device) -> list[float]:
    def to_its_end() -> None:
        work()
        torch.ones(1, device=device).item()  # a GPU answers once its queue is empty

    return timeit.repeat(to_its_end, number=1, repeat=STEPS_IN_A_ROUND)


if __name__ == "__main__":
    main()
