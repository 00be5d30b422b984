"""Independent regional Gaussian processes, conditioned to agree on their boundaries."""

from collections.abc import Callable
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.likelihoods import Likelihood
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from linear_operator.operators import LinearOperator
from torch import Tensor

from ppk_torch.errors import InputError
from ppk_torch.gp.columns import InputColumns, widths
from ppk_torch.gp.composition import used_settings
from ppk_torch.gp.description import Description
from ppk_torch.gp.evaluation import set_up
from ppk_torch.gp.normalisers import with_held_statistics
from ppk_torch.gp.placement import Placement
from ppk_torch.gp.replicas import holds, per_region, snapshot
from ppk_torch.gp.strategy import PatchworkStrategy, SlicedLazily
from ppk_torch.regions.partition import Partition
from ppk_torch.regions.scores import score_of, score_state
from ppk_torch.runtime.autograd import lasting
from ppk_torch.runtime.guards import guarded
from ppk_torch.runtime.shards import ALONE, Shards
from ppk_torch.solver.boundaries import BoundarySystem
from ppk_torch.solver.exact_operator import exact
from ppk_torch.solver.patchwork_operator import PatchworkLinearOperator
from ppk_torch.solver.prior import Prior
from ppk_torch.solver.rows import Rows


class PatchworkKernel(Kernel):
    """k(x, x′) = [same region] k_region(x, x′) − Cov(x, δ) Cov(δ)⁻¹ Cov(δ, x′).

    δ is the jump between neighbouring regions at the pseudo-inputs, observed as 0 with a nugget
    of 1e-6 of its prior variance. Inputs come from ``partition.inputs``: (n, p + 1), or
    (n, p + 2) with a treatment. The base kernel is then one on (x, w), such as a
    :class:`TreatmentEffectKernel`, and only its effect is stitched. On one set of inputs the
    result is a :class:`PatchworkLinearOperator`.

    Args:
        base_kernel: any kernel. Each region gets its own copy of the hyperparameters, found in
            ``.base_kernel`` with a leading dimension K. A network inside it stays shared, and so
            does a scale around a :class:`TrendKernel`.
        partition: the cuts and pseudo-inputs. The kernel takes their device and dtype.
        shared: keep one set of hyperparameters for all regions.
    """

    patchwork_role = "patchwork"
    has_loaded_score = False
    _is_set_up = True  # as one is that an earlier release pickled

    def __init__(
        self, base_kernel: Kernel, partition: Partition, *, shared: bool = False, **kwargs: Any
    ) -> None:
        super().__init__(**used_settings(self, kwargs))
        self.base_kernel = base_kernel if shared else per_region(base_kernel, partition.n_regions)
        self.register_buffer("cuts", partition.cuts.detach().clone())
        self.register_buffer("pseudo_inputs", partition.pseudo_inputs.detach().clone())
        self.register_buffer("sides", None if partition.sides is None else partition.sides.clone())
        self.placement = Placement(partition.score)
        self.to(partition.cuts)
        self._is_set_up = False

    @lasting()
    def set_up_for(self, inputs: Tensor | None) -> None:
        """Make the base kernel's first call. Only ``inputs`` tell whether it sees a treatment."""
        if not self._is_set_up:
            width = self.n_covariates + self.takes_treatment(inputs)
            set_up(self.base_kernel, self.cuts.new_zeros(len(self.cuts) + 1, 2, width))
            self._is_set_up = True

    @property
    def partition(self) -> Partition:
        """The kernel's own partition, which follows ``to`` and ``load_state_dict``."""
        return Partition(self.cuts, self.pseudo_inputs, self.placement.score, self.sides)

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

    def takes_treatment(self, inputs: Tensor | None) -> bool:
        """Whether the base kernel is one on (x, w), in a model of these training ``inputs``."""
        ends_with_w = inputs is not None and [inputs.shape[-1]] == widths(self.n_covariates, "w")
        return ends_with_w or holds(self.base_kernel, "treatment")

    def describe(
        self,
        stitched: bool = True,
        frozen: bool = False,
        inputs: Tensor | None = None,
        learn: bool = False,
        *,
        shards: Shards,
    ) -> Description:
        """The kernel in the solver's terms, at B = 0 unless ``stitched``. ``frozen`` copies it.

        ``inputs`` are the training rows, from which layers in training may ``learn`` statistics.
        """
        self.set_up_for(inputs)
        kernel, treated = snapshot(self) if frozen else self, self.takes_treatment(inputs)
        rows = None
        if learn and inputs is not None:
            given = self.columns(inputs.flatten(0, -2))
            w = [given.w] if treated and given.w is not None else []
            rows = torch.column_stack([given.covariates, *w])
        return Description(
            with_held_statistics(kernel.base_kernel, rows),
            kernel.cuts,
            kernel.pseudo_inputs if stitched else kernel.pseudo_inputs[:, :0],
            kernel.sides,
            has_treatment=treated,
            placement=self.placement,
            shards=shards,
        )

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        out = super().__call__(*args, **kwargs)
        if isinstance(out, LazyEvaluatedKernelTensor):
            return SlicedLazily(out.x1, out.x2, kernel=self, **out.params)
        return out

    @guarded()
    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any
    ) -> Tensor | LinearOperator:
        described = self.describe(inputs=x1, learn=True, shards=ALONE)
        found = _by_member(described.prior, described.outcomes, x1, x2, diag)
        if diag:
            return found
        operator = exact(found)
        operator.x1 = x1  # for a likelihood, where kernels are not evaluated lazily
        return operator

    @guarded()
    def of_effects(self, inputs: Tensor, train_inputs: Tensor) -> LinearOperator:
        """The prior covariance of the effects at ``inputs``, in a model of ``train_inputs``."""
        described = self.describe(inputs=train_inputs, shards=ALONE)
        return exact(_by_member(described.prior, described.effects, inputs, inputs, diag=False))

    def local_load_samples(self, *args: Any) -> None:
        raise InputError(
            "A PatchworkKernel's batch is its regions, so in a stock model it cannot take a batch "
            "of samples too. Call pyro_load_from_samples on a PatchworkGP."
        )

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, *args: Any) -> None:
        super()._save_to_state_dict(destination, prefix, *args)
        for name, value in score_state(self.placement.score).items():
            destination[f"{prefix}score.{name}"] = value

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        if state := take_state(state_dict, f"{prefix}score."):
            self.placement, self.has_loaded_score = Placement(score_of(state)), True
        super()._load_from_state_dict(state_dict, prefix, *args)

    def prediction_strategy(
        self,
        train_inputs: list[Tensor],
        train_prior_dist: MultivariateNormal,
        train_labels: Tensor,
        likelihood: Likelihood,
    ) -> DefaultPredictionStrategy:
        covariance = train_prior_dist.lazy_covariance_matrix
        if isinstance(covariance, SlicedLazily) and train_labels.ndim == covariance.dim() - 1 == 1:
            return PatchworkStrategy(train_inputs, train_prior_dist, train_labels, likelihood)
        # ScaleKernel hands this call down. Evaluated first, its matrix keeps the exact solver.
        evaluated = MultivariateNormal(train_prior_dist.mean, covariance.evaluate_kernel())
        return DefaultPredictionStrategy(train_inputs, evaluated, train_labels, likelihood)


def take_state(state_dict: dict[str, Any], prefix: str) -> dict[str, Tensor]:
    """Remove the entries under ``prefix``, which belong to no parameter or buffer."""
    names = [name for name in state_dict if name.startswith(prefix)]
    return {name.removeprefix(prefix): state_dict.pop(name).clone() for name in names}


def _by_member(
    prior: Prior, read: Callable[[Tensor], Rows], x1: Tensor, x2: Tensor, diag: bool
) -> Tensor | LinearOperator:
    if x1.ndim > 2 or x2.ndim > 2:
        shape = torch.broadcast_shapes(x1.shape[:-2], x2.shape[:-2])
        left, right = (x.expand(*shape, -1, -1).flatten(0, -3).unbind() for x in (x1, x2))
        pairs = zip(left, left if x1 is x2 else right, strict=True)
        members = [_by_member(prior, read, *pair, diag).to_dense() for pair in pairs]
        return torch.stack(members).unflatten(0, shape)
    found: Tensor | LinearOperator
    # Equal values can still be different variables, each with a gradient of its own.
    if x1 is x2 or (not (x1.requires_grad or x2.requires_grad) and torch.equal(x1, x2)):
        found = _square(prior, read(x1))
    else:
        found = _rectangle(prior, read(x1), read(x2))
    return found.diagonal() if diag else found


def _square(prior: Prior, given: Rows) -> PatchworkLinearOperator:
    batch = prior.layout(given).occupied()
    regional = every = prior.select(batch.regions)
    if len(batch.regions) < prior.n_regions:
        every = prior.select(torch.arange(prior.n_regions, device=prior.device))
    rows = regional.evaluate(given, batch)
    return PatchworkLinearOperator(
        regional.covariance(rows, rows),
        regional.cross(rows),
        every.boundary(),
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
