"""Independent regional Gaussian processes, conditioned to agree on their boundaries."""

from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.likelihoods import Likelihood
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from linear_operator.operators import LinearOperator
from torch import Tensor

from ppk_torch.gp.columns import InputColumns
from ppk_torch.gp.description import Description
from ppk_torch.gp.replicas import per_region, snapshot
from ppk_torch.gp.strategy import PatchworkStrategy, SlicedLazily
from ppk_torch.regions.partition import Partition
from ppk_torch.runtime.shards import ALONE, Shards
from ppk_torch.solver.boundaries import BoundarySystem
from ppk_torch.solver.patchwork_operator import PatchworkLinearOperator
from ppk_torch.solver.prior import Prior
from ppk_torch.solver.rows import Rows


class PatchworkKernel(Kernel):
    """k(x, x′) = [same region] k_region(x, x′) − Cov(x, δ) Cov(δ)⁻¹ Cov(δ, x′).

    δ is the jump between neighbouring regions at the pseudo-inputs, observed as 0 with a nugget
    of 1e-6 of its prior variance. Inputs come from ``partition.inputs``: (n, p + 1), or
    (n, p + 2) with a :class:`TreatmentEffectKernel`, of which only the effect is stitched. On one
    set of inputs the result is a :class:`PatchworkLinearOperator`.

    Args:
        base_kernel: any kernel. Each region gets its own copy of the hyperparameters, found in
            ``.base_kernel`` with a leading dimension K. A network inside it stays shared, and so
            does a scale around a :class:`TrendKernel`.
        partition: the cuts and pseudo-inputs. The kernel takes their device and dtype.
        shared: keep one set of hyperparameters for all regions.
    """

    def __init__(
        self, base_kernel: Kernel, partition: Partition, *, shared: bool = False, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.base_kernel = base_kernel if shared else per_region(base_kernel, partition.n_regions)
        self.register_buffer("cuts", partition.cuts.detach().clone())
        self.register_buffer("pseudo_inputs", partition.pseudo_inputs.detach().clone())
        self.register_buffer("sides", None if partition.sides is None else partition.sides.clone())
        self.to(partition.cuts)

    @property
    def n_covariates(self) -> int:
        return self.pseudo_inputs.shape[-1]

    def columns(self, inputs: Tensor) -> InputColumns:
        """The columns of ``inputs`` by name."""
        return InputColumns.of(inputs, self.cuts, self.n_covariates)

    @property
    def batch_shape(self) -> torch.Size:
        """Empty: the batch of regions is inside one matrix."""
        return torch.Size()

    def expand_batch(self, *sizes: Any) -> "PatchworkKernel":
        return self

    def describe(
        self, stitched: bool = True, frozen: bool = False, *, shards: Shards
    ) -> Description:
        """The kernel in the solver's terms, at B = 0 unless ``stitched``. ``frozen`` copies it."""
        kernel = snapshot(self) if frozen else self
        points = kernel.pseudo_inputs if stitched else kernel.pseudo_inputs[:, :0]
        return Description(kernel.base_kernel, kernel.cuts, points, kernel.sides, shards=shards)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        out = super().__call__(*args, **kwargs)
        if isinstance(out, LazyEvaluatedKernelTensor) and not out.batch_shape:
            return SlicedLazily(out.x1, out.x2, kernel=self, **out.params)
        return out

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any
    ) -> Tensor | LinearOperator:
        described = self.describe(shards=ALONE)
        if x1.ndim == x2.ndim == 2:
            return _evaluate(described, x1, x2, diag)
        shape = torch.broadcast_shapes(x1.shape[:-2], x2.shape[:-2])
        left, right = (x.expand(*shape, -1, -1).flatten(0, -3) for x in (x1, x2))
        members = [
            _evaluate(described, *pair, diag).to_dense() for pair in zip(left, right, strict=True)
        ]
        return torch.stack(members).unflatten(0, shape)

    def prediction_strategy(
        self,
        train_inputs: list[Tensor],
        train_prior_dist: MultivariateNormal,
        train_labels: Tensor,
        likelihood: Likelihood,
    ) -> DefaultPredictionStrategy:
        covariance = train_prior_dist.lazy_covariance_matrix
        if isinstance(covariance, SlicedLazily) and train_labels.ndim == 1:
            return PatchworkStrategy(train_inputs, train_prior_dist, train_labels, likelihood)
        # ScaleKernel hands this call down. Evaluated first, its matrix keeps the exact solver.
        evaluated = MultivariateNormal(train_prior_dist.mean, covariance.evaluate_kernel())
        return DefaultPredictionStrategy(train_inputs, evaluated, train_labels, likelihood)


def _evaluate(
    described: Description, x1: Tensor, x2: Tensor, diag: bool
) -> Tensor | LinearOperator:
    prior, rows = described.prior, described.outcomes(x1)
    # Equal values can still be different variables, each with a gradient of its own.
    if x1 is x2 or (not (x1.requires_grad or x2.requires_grad) and torch.equal(x1, x2)):
        operator = _square(prior, rows)
        return operator.diagonal() if diag else operator
    matrix = _rectangle(prior, rows, described.outcomes(x2))
    return matrix.diagonal() if diag else matrix


def _square(prior: Prior, given: Rows) -> PatchworkLinearOperator:
    batch = prior.layout(given).batch()
    regional = prior.select(batch.regions)
    rows = regional.evaluate(given, batch)
    return PatchworkLinearOperator(
        regional.covariance(rows, rows),
        regional.cross(rows),
        regional.boundary(),
        regional.features(rows),
        batch=batch,
        n_rows=len(given),
        stitches=prior.stitches,
    )


def _rectangle(prior: Prior, x1: Rows, x2: Rows) -> Tensor:
    left, right = (prior.layout(x).batch() for x in (x1, x2))
    regional = prior.select(left.regions)
    rows, columns = regional.evaluate(x1, left), regional.evaluate(x2, right)

    def by_column(padded: Tensor) -> Tensor:
        """(K, m, n) against each region's own columns → (K, m, all columns)."""
        out = padded.new_zeros(*padded.shape[:2], len(x2))
        return out.scatter_add(2, right.rows[:, None].expand_as(padded), padded)

    system = BoundarySystem(regional.boundary(), prior.stitches)
    jumps = system.solve_regions(by_column(regional.cross(columns).mT))
    padded = by_column(regional.covariance(rows, columns))
    padded = padded - (regional.cross(rows) @ jumps).to(padded)
    trend = regional.features(rows) @ right.scatter(regional.features(columns), len(x2)).mT
    return left.scatter(padded + trend, len(x1))
