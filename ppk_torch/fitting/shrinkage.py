"""Gives back the prior variance that stitching takes.

Two independent regions that must agree on a boundary have half the variance there, and a region of
a tree has boundaries all round. So the stitched remainders are multiplied by the s under which a
region's outcomes are nearest, in Kullback–Leibler divergence, to those of the kernel as tuned.
"""

import torch
from torch import Tensor

from ppk_torch.fitting.inducing import evenly_spaced
from ppk_torch.gp.model import PatchworkGP
from ppk_torch.runtime.shards import Shards
from ppk_torch.solver.boundaries import BoundarySystem
from ppk_torch.solver.cholesky import cholesky, whiten
from ppk_torch.solver.factors import training_blocks
from ppk_torch.solver.prior import Evaluated, Prior
from ppk_torch.solver.rows import Observations

_PROBED_REGIONS, _MOST_ROWS, _CHUNK_REGIONS = 12, 400, 256
_LOG_FACTORS = (0.0, 3.0, 121)


@torch.no_grad()
def stitching_shortfall(model: PatchworkGP, shards: Shards) -> float:
    """The log of the factor s on the stitched remainders. It does not depend on the outcomes."""
    described, inputs = model.covar_module.describe(shards=shards), model.train_inputs[0]
    prior, device = described.prior, inputs.device
    if not shards.any(prior.stitches.n_points):
        return 0.0
    chunks = torch.arange(prior.n_regions, device=device).split(_CHUNK_REGIONS)
    shares = torch.cat([prior.select(chunk).boundary() for chunk in chunks])
    inverse = BoundarySystem(shares, prior.stitches).inverse_shares()

    data = described.observations(inputs, model.train_targets, model.likelihood.noise_at(inputs))
    n_regions = len(model.covar_module.cuts) + 1
    own, probed = shards.share(n_regions), evenly_spaced(n_regions, _PROBED_REGIONS, device)
    probed = probed[(probed >= own.start) & (probed < own.stop)] - own.start
    options = torch.linspace(*_LOG_FACTORS, dtype=torch.float64, device=device)
    losses = torch.zeros_like(options)
    if len(probed):
        losses = _divergences(*_covariances(prior, data, probed, inverse[probed]), options)
    return float(options[shards.sum(losses).argmin()])


def _covariances(
    prior: Prior, data: Observations, probed: Tensor, inverse: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The covariances of regions' outcomes, unstitched and stitched, and of stitched remainders."""
    batch = prior.layout(data.rows).batch(probed.tolist()).tiles(_MOST_ROWS)[0]
    regional = prior.select(batch.regions)
    rows = regional.evaluate(data.rows, batch)
    unstitched, cross, _ = training_blocks(regional, rows, batch, data)
    pairs = zip(prior.components, rows.values, strict=True)
    own = Evaluated(
        rows.points, tuple(v if part.stitched else None for part, v in pairs), rows.mask
    )
    taken = cross @ inverse @ cross.mT
    left = regional.covariance(own, own).double() - taken
    return unstitched.double(), unstitched.double() - taken, left


def _divergences(unstitched: Tensor, stitched: Tensor, left: Tensor, options: Tensor) -> Tensor:
    """At each log s, how far N(0, ``stitched`` + (s − 1) ``left``) is from the unstitched law."""
    factor = cholesky(stitched, precision=torch.float32)
    left, unstitched = (whiten(factor, whiten(factor, matrix).mT) for matrix in (left, unstitched))
    shares, directions = torch.linalg.eigh(left)
    variances = (unstitched @ directions * directions).sum(-2).flatten()
    modelled = 1 + options.expm1()[:, None] * shares.flatten().clamp_min(0)
    return (modelled.log() + variances / modelled).sum(1)
