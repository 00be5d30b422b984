"""Tunes the short-range parts of θ and f, on patches of what the rest of the model leaves."""

import math

import numpy as np
import torch
from torch import Tensor

from ppk_torch.fitting import kernels
from ppk_torch.fitting.default.learner import Learned
from ppk_torch.fitting.default.residual import log_bayes_factor
from ppk_torch.fitting.default.structure import DEFAULT_KERNEL
from ppk_torch.fitting.default.terms import CERTAIN, Term
from ppk_torch.fitting.options import Options
from ppk_torch.fitting.patches import patches
from ppk_torch.fitting.pooling import scatter_loss
from ppk_torch.gp.basis import ramp_products
from ppk_torch.gp.columns import with_columns
from ppk_torch.gp.likelihood import PatchworkLikelihood
from ppk_torch.gp.model import PatchworkGP
from ppk_torch.gp.patchwork_kernel import PatchworkKernel
from ppk_torch.gp.treatment_kernel import TreatmentEffectKernel
from ppk_torch.gp.trend_kernel import log_scale
from ppk_torch.optimisers.lbfgs import Knob, minimise
from ppk_torch.optimisers.objective import Objective
from ppk_torch.regions.assignment import untied
from ppk_torch.regions.partition import unstitched_partition
from ppk_torch.runtime.threads import workers
from ppk_torch.solver.density import log_density

_MOST_PATCHES, _TOLERANCE = 256, 0.5
_STARTS, _STARTING_SHARE = (0.02, 0.06, 0.2, 0.6), 0.2
# Two processes on one map are expected to have ranges within about this many e-folds.
_KINSHIP = 0.7


class MapTuner:
    """For the ``columns`` of the covariates ``x``. Pairs are (effect, baseline)."""

    def __init__(self, x: Tensor, columns: tuple[int, ...], options: Options) -> None:
        self._options, keys = options, untied(x.cpu().numpy())[:, columns]
        shards = options.resources.shards
        self._rows, patch = patches(keys, np.ones(len(columns)), _MOST_PATCHES, shards)
        self._x = self._rows(x)
        self._places = with_columns(self._x[:, columns], len(columns), score=x.new_tensor(patch))
        partition = unstitched_partition(int(patch[-1]) + 1, self._x[:, columns])
        self.kernels = [
            kernels.scaled_kernel(DEFAULT_KERNEL, self._x[:, columns]) for _ in range(2)
        ]
        effect = TreatmentEffectKernel(*self.kernels)
        self._kernel = PatchworkKernel(effect, partition, shared=True)
        self._likelihood = PatchworkLikelihood(partition, noise_constraint=log_scale())

    @property
    def noise_share(self) -> float:
        """How much of what the trend took for noise is noise still."""
        return float(self._likelihood.noise[0])

    @property
    def reach(self) -> np.ndarray:
        """Along each column, a length scale for the two processes together."""
        lengths = torch.cat([part.base_kernel.lengthscale for part in self.kernels])
        sizes = torch.stack([part.outputscale for part in self.kernels])
        return (sizes.sum() / (sizes @ lengths.pow(-2))).sqrt().cpu().numpy()

    def tune(self, learned: Learned) -> float:
        """On what its trend leaves. Returns the gain in log likelihood over independent rows."""
        assert learned.leftover is not None
        (residual, loads), rows = learned.leftover.at(self._rows), learned.rows[self._rows]
        deviation, options = 1 / loads[:, 1], self._options
        w, multiplicity = loads[:, 0] * deviation, deviation.pow(-2)
        inputs = with_columns(
            self._places, self._kernel.n_covariates, w=w, multiplicity=multiplicity
        )
        model = PatchworkGP(inputs, residual * deviation, self._likelihood, self._kernel)
        self._objective = objective = Objective(model, options.resources)
        scatter = rows.within() if learned.structure.gaussian else None
        noise = learned.model.likelihood.noise_at(rows.data()[0]) * rows.counts

        def within(share: Tensor) -> Tensor | float:
            return 0.0 if scatter is None else scatter_loss(rows.counts, scatter, share * noise)

        def penalty() -> Tensor:
            effect, baseline = (part.base_kernel.raw_lengthscale for part in self.kernels)
            kinship = ((effect - baseline) / _KINSHIP).square().mean() / 2
            return kinship + kernels.penalty(self.kernels) + within(self._likelihood.noise[0])

        def loss_at(length: float) -> float:
            for part in self.kernels:
                kernels.start_at(part, length, _STARTING_SHARE / float(multiplicity.mean()))
            return objective.value()

        self._likelihood.noise = 1 - _STARTING_SHARE
        loss_at(min(_STARTS, key=loss_at))
        raw = self._likelihood.noise_covar.raw_noise
        together = torch.zeros(len(raw), dtype=torch.long, device=raw.device)
        knobs = [Knob(raw, 3 / math.sqrt(len(inputs)), 9, together)]
        knobs += kernels.knobs(self.kernels, len(inputs))
        with workers(len(objective.batches), raw.device) as pool:
            verbose = options.resources.verbose
            minimise(objective, knobs, penalty, pool, options.max_iter, verbose, _TOLERANCE)
        share = residual.square().mean() if scatter is None else residual.new_ones(())
        variances = share * deviation.square()
        plain = log_density(residual.square().sum() / share, variances.log().sum(), len(residual))
        # A process with no reach is only noise of another shape, and gains nothing over this.
        own = self._likelihood.noise[0]
        effect, baseline = (part.outputscale for part in self.kernels)
        variances = own * deviation.square() + effect * w.square() + baseline
        squares = (model.train_targets.square() / variances).sum()
        unrelated = log_density(squares, variances.log().sum(), len(residual))
        return -objective.value() - float(max(plain - within(share) + within(own), unrelated))

    def vouched_for(self, terms: list[Term]) -> list[Term]:
        """Those that still pay beside the tuned map, such as a jump at a border."""
        if not terms:
            return []
        values = ramp_products(self._x, torch.stack([term.factors for term in terms]))
        objective = self._objective
        w = self._kernel.columns(objective.inputs).w
        assert w is not None
        loads = torch.stack([torch.ones_like(w) if term.load else w for term in terms], 1)
        gram = objective.density((values - values.mean(0)) * loads).gram
        evidence = log_bayes_factor(gram[-1, :-1].square() / (gram.diagonal()[:-1] + 1e-12))
        pairs = zip(terms, evidence.tolist(), strict=True)
        return [term for term, own in pairs if own + term.log_prior_odds > CERTAIN]
