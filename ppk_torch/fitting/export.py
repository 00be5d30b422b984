"""A fit without its training rows, which answers from its trend, checked against the whole."""

import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from ppk_torch.data.ordering import row_keys, spread_rows
from ppk_torch.data.sampling import INDEPENDENT
from ppk_torch.errors import ModelFileError, PPKWarning
from ppk_torch.fitted.contrast import Contrast, Contrasts
from ppk_torch.fitted.digest import LARGEST_GAP, Digest, Smoothed
from ppk_torch.fitted.effects import effects, rows_along_the_score
from ppk_torch.fitted.fit import Fit, Moments, without_held_out_sums
from ppk_torch.fitted.modifiers import modified_effects
from ppk_torch.fitted.new_rows import profile
from ppk_torch.fitted.outcomes import latent_spread, latents
from ppk_torch.fitted.queries import inputs_at, posterior, predictor, steps_between, to_numpy
from ppk_torch.fitted.subsample import fit_on_subsample
from ppk_torch.gp.columns import covariates_of
from ppk_torch.gp.model import PatchworkGP
from ppk_torch.gp.patchwork_kernel import PatchworkKernel
from ppk_torch.regions.partition import unstitched_partition
from ppk_torch.runtime.shards import ALONE
from ppk_torch.runtime.warning import warn
from ppk_torch.solver.correlations import Points
from ppk_torch.solver.mixture import Mixture
from ppk_torch.solver.trend_posterior import trend_moments
from ppk_torch.study.levels import as_queried

_COMPARED_ROWS = 2000
_NEIGHBOURS = 5


@torch.no_grad()
def exported(contrasts: Contrasts) -> Fit:
    """Refuses a fit whose effects need its regions' own parts. Every rank must make the call."""
    fit = contrasts[0].fit
    if fit.digest:
        return fit
    if not predictor(fit).described.prior.n_features:
        raise ModelFileError(
            "A model of preset='paper' cannot be exported: it has no trend, and predicts from the "
            "rows in each region. Save it, or fit the default preset."
        )
    fit = without_held_out_sums(fit)
    some = fit_on_subsample(fit)
    x = as_queried(some.sample)[spread_rows(some.sample.x, _COMPARED_ROWS)]
    moved = _with_no_row_as_a_point(fit, x)
    small = _without_rows(moved, _digest(moved, some, contrasts[0]))
    pairs = [[Contrast(own, contrast.pair) for own in (some, small)] for contrast in contrasts]
    gap = max(_gap(effects(whole, x), effects(part, x)) for whole, part in pairs)
    if not gap <= LARGEST_GAP:
        raise ModelFileError(
            f"This model cannot be exported: {_rough('effects', gap)} Save it instead, or fit with "
            "more n_inducing_points."
        )
    control = contrasts[0].pair[0]
    gap = _gap(latents(some, x, control), latents(small, x, control))
    if gap > LARGEST_GAP:
        warn(f"The export gives effects alone: {_rough('expected outcomes', gap)}", PPKWarning)
    assert small.digest is not None
    return replace(small, digest=replace(small.digest, outcome_gap=gap))


def _rough(what: str, gap: float) -> str:
    return (
        f"its {what} have a rough part that only the training rows hold. Without it, they or "
        f"their standard errors would move by {gap:.2g} standard errors."
    )


def _gap(whole: Moments, part: Moments) -> float:
    """The root mean square change of the means or of the standard errors, in the ``whole``'s."""
    error = np.sqrt(whole[1])
    changes = np.array([part[0] - whole[0], np.sqrt(part[1].clip(0)) - error]) / error
    return float(np.sqrt(np.mean(changes**2, 1)).max())


def _with_no_row_as_a_point(fit: Fit, x: np.ndarray) -> Fit:
    """An inducing point is a mean of rows, and may be of one. Such a point moves to a mean of five.

    The prior stays as it was, but for what it calls trend and what remainder.
    """
    model, shards, n_moved = copy.deepcopy(fit.model), fit.sample.shards, 0
    described = model.covar_module.describe(stitched=False, shards=ALONE)
    rows = covariates_of(model.train_inputs[0], model.covar_module.n_covariates)
    near = inputs_at(fit, x, None)
    for part in described.prior.components:
        if not (part.trend and part.columns and part.load <= described.n_effects):
            continue
        points = part.trend.inducing.x
        columns = list(part.columns[: points.shape[1]])
        keys, known = (row_keys(to_numpy(own.float())) for own in (points, rows[:, columns]))
        for place in np.flatnonzero(shards.sum(1 * np.isin(keys, known))).tolist():
            alike = part.trend.correlation.matrix(Points(points[[place]]), Points(near[:, columns]))
            mean = near[alike[0].topk(min(_NEIGHBOURS, len(near))).indices][:, columns].mean(0)
            n_moved += not torch.allclose(mean, points[place])
            points[place] = mean
    return replace(fit, model=model) if n_moved else fit


def _digest(fit: Fit, some: Fit, contrast: Contrast) -> Digest:
    """``some`` is the fit on rows that every process has."""
    treatment, x, own = fit.sample.treatment, rows_along_the_score(fit), predictor(fit)
    codes = np.unique([*treatment.pairs, contrast.pair])
    if fit.sample.modifiers is None:
        codes = np.union1d(codes, treatment.levels(some.sample.t))
    inputs, smoothed = inputs_at(fit, x, codes[0]), None
    if fit.sample.modifiers is None:
        moments = own.joint_effects(inputs, steps_between(fit, codes[0], codes[1:]))
    else:
        found = modified_effects(fit, *codes.tolist())
        moments, features = found.moments(inputs), found.smoother.features
        parts = features.typical, found.smoother.directions, found.mean, found.covariance
        smoothed = Smoothed(features.kept.cpu().numpy(), *map(to_numpy, parts))
    means, covariances = map(to_numpy, moments)
    spread = np.atleast_2d(np.cov(means, rowvar=False, bias=True)) + covariances.mean(0)
    return Digest(
        fit.sample.n_rows,
        profile(fit),
        *_trend(fit),
        codes,
        spread,
        latent_spread(fit),
        smoothed,
    )


def _trend(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients' mean and a triangular root, without those of the training clusters."""
    described = predictor(fit).described
    mean, root = map(to_numpy, trend_moments(posterior(fit)))
    trends = [(part.load, part.trend) for part in described.prior.components if part.trend]
    loads = np.concatenate([np.full(len(trend.scales), load) for load, trend in trends])
    used = (loads <= described.n_effects) & root.any(1) & (to_numpy(described.prior.scales) != 0)
    triangle = np.zeros((len(mean), used.sum()), dtype=np.float32)
    triangle[used] = np.transpose(np.linalg.qr(root[used].T, mode="r"))
    return mean * used, triangle


def _without_rows(fit: Fit, digest: Digest) -> Fit:
    sample, model, none = fit.sample, fit.model, np.empty(0)
    inputs, kernel = model.train_inputs[0][:0].clone(), model.covar_module
    partition = unstitched_partition(fit.n_regions, covariates_of(inputs, kernel.n_covariates))
    bare = PatchworkKernel(kernel.base_kernel, partition, shared=True)
    return replace(
        fit,
        sample=replace(
            sample,
            x=np.empty((0, sample.x.shape[1])),
            y=none,
            t=none,
            known_scores=None,
            table=pd.DataFrame(),
            sampling=INDEPENDENT,
            n_rows=0,
            index=None,
            offsets=None,
            further=None,
            measured=None,
            notes=(),
        ),
        model=PatchworkGP(inputs, inputs.new_empty(0), model.likelihood, bare).eval(),
        propensities=none,
        guess=None,
        origins=None,
        hyperparameters=pd.DataFrame(),
        mixture=Mixture.single(inputs.new_ones(1, 1)),
        resources=fit.resources.alone(),
        digest=digest,
    )
