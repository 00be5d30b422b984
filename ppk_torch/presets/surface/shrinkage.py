"""Gives back the prior variance that stitching takes.

Two independent regions that must agree on a boundary have half the variance there, and a region of
a tree has boundaries all round. So the stitched remainders are multiplied by the s under which a
region's outcomes are nearest, in Kullback–Leibler divergence, to those of the kernel as tuned.
"""

import torch
from torch import Tensor

from ppk_torch.gp.model import PatchworkGP
from ppk_torch.presets.default.inducing import evenly_spaced
from ppk_torch.solver.boundaries import BoundarySystem
from ppk_torch.solver.cholesky import cholesky, whiten
from ppk_torch.solver.factors import training_blocks
from ppk_torch.solver.prior import Evaluated

_PROBED_REGIONS, _MOST_ROWS, _CHUNK_REGIONS = 12, 400, 256
_LOG_FACTORS = (0.0, 3.0, 121)


@torch.no_grad()
def stitching_shortfall(model: PatchworkGP) -> float:
    """log s. It does not depend on the outcomes."""
    described, inputs = model.covar_module.describe(), model.train_inputs[0]
    prior, device = described.prior, inputs.device
    if not prior.stitches.n_points:
        return 0.0
    chunks = torch.arange(prior.n_regions, device=device).split(_CHUNK_REGIONS)
    shares = torch.cat([prior.select(chunk).boundary() for chunk in chunks])
    inverse = BoundarySystem(shares, prior.stitches).inverse_shares()

    data = described.observations(inputs, model.train_targets, model.likelihood.noise_at(inputs))
    probed = evenly_spaced(prior.n_regions, _PROBED_REGIONS, device)
    batch = prior.layout(data.rows).batch(probed.tolist()).tiles(_MOST_ROWS)[0]
    regional = prior.select(batch.regions)
    rows = regional.evaluate(data.rows, batch)
    whole, cross, _ = training_blocks(regional, rows, batch, data)
    pairs = zip(prior.components, rows.values, strict=True)
    own = Evaluated(
        rows.points, tuple(v if part.stitched else None for part, v in pairs), rows.mask
    )
    taken = cross @ inverse[probed] @ cross.mT
    left = regional.covariance(own, own).double() - taken
    return _nearest(whole.double(), whole.double() - taken, left)


def _nearest(whole: Tensor, stitched: Tensor, left: Tensor) -> float:
    """The log s at which N(0, ``stitched`` + (s − 1) ``left``) is nearest to N(0, ``whole``)."""
    factor = cholesky(stitched, precision=torch.float32)
    left, whole = (whiten(factor, whiten(factor, matrix).mT) for matrix in (left, whole))
    shares, directions = torch.linalg.eigh(left)
    variances = (whole @ directions * directions).sum(-2).flatten()
    options = torch.linspace(*_LOG_FACTORS, dtype=whole.dtype, device=whole.device)
    modelled = 1 + options.expm1()[:, None] * shares.flatten().clamp_min(0)
    return float(options[(modelled.log() + variances / modelled).sum(1).argmin()])
