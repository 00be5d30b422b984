"""Effects as functions of the effect modifiers alone.

θ depends on the modifiers and the propensity score, and through a link a row's effect follows its
baseline too. So the training rows' effects are regressed on the trend's own features of the
modifiers, which averages the rest out. That is linear in the effects, so its posterior follows.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from linear_operator.operators import RootLinearOperator
from torch import Tensor

from ppk_torch.data.ordering import spread
from ppk_torch.data.sampling import effective_counts
from ppk_torch.data.wording import listing
from ppk_torch.errors import InputError
from ppk_torch.fitted.digest import Digest
from ppk_torch.fitted.fit import Fit
from ppk_torch.fitted.predictor import Predictor
from ppk_torch.fitted.queries import inputs_at, predictor, steps_between, to_tensor
from ppk_torch.gp.columns import covariates_of
from ppk_torch.gp.distribution import ExactNormal
from ppk_torch.runtime.memo import remembered
from ppk_torch.runtime.shards import ALONE, Shards
from ppk_torch.solver.correlations import Points
from ppk_torch.solver.sums import gram_matrix

_MOST_FEATURES, _CHUNK_ROWS, _PROJECTED_ROWS = 200, 20_000, 20_000
# The averaging can widen the tuned prior, and the regression is not to shrink again.
_WIDER = 4.0
# In the prior's units: a direction or a residual below this variance is nothing.
_FAINTEST = 1e-7


@dataclass(frozen=True)
class _Features:
    """The trend's features in the outcome's units, with all but the modifiers at ``typical``."""

    predictor: Predictor
    kept: Tensor  # (d,), true at the modifiers
    typical: Tensor  # (d,)

    @property
    def unit(self) -> float:
        return self.predictor.link.unit * self.predictor.link.central_slope

    def __call__(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The features (n, r), and the variances (n, L) of the remainders that they leave out."""
        described, linear = self.predictor.described, self.predictor.link.family.is_linear
        covariates = covariates_of(inputs, len(self.kept))
        points = Points(covariates.where(self.kept, self.typical))
        blocks, left = [], inputs.new_zeros(len(inputs), 1 + described.n_effects)
        for part in described.prior.components:
            if part.trend and part.load <= described.n_effects and (part.load or not linear):
                own = points.pick(part.columns)
                nystrom = part.trend.nystrom(own)
                blocks.append(torch.cat(part.trend.columns(own, nystrom), 1) * part.trend.scales)
                share = part.correlation.diagonal(part.trend.seen(own)) - nystrom.square().sum(1)
                left[:, part.load] += share.clamp_min(0) * part.variance.mean()
        return torch.cat(blocks, 1).double() * self.unit, left[:, 1:].double() * self.unit**2


@dataclass(frozen=True)
class Smoother:
    """A ridge regression on k ``directions`` of the features. One serves every contrast."""

    features: _Features
    directions: Tensor  # (r, k)
    values: Tensor  # (n, k), at the training rows
    counts: Tensor  # (n,), how much each counts
    precision: Tensor  # (k,)

    @classmethod
    def of(
        cls, predictor: Predictor, inputs: Tensor, steps: Tensor, counts: Tensor, kept: Tensor
    ) -> "Smoother":
        """A smoother whose ridge suits what the modifiers leave of the effects over ``steps``."""
        covariates = covariates_of(inputs, len(kept))
        features = _Features(predictor, kept, covariates.median(0).values)
        values, least = features(inputs)[0], _FAINTEST * features.unit**2
        strengths, directions = torch.linalg.eigh(gram_matrix(values * counts.sqrt()[:, None]))
        used = int((strengths > least * counts.sum()).sum().clamp(1, _MOST_FEATURES))
        strengths, directions = strengths[-used:], directions[:, -used:]
        found = cls(features, directions, values @ directions, counts, strengths + least)
        effects = found._effects(inputs, steps)
        for _ in range(3):
            noise = found._scatter(effects).diagonal().mean().clamp_min(least)
            found = replace(found, precision=strengths + noise / _WIDER**2)
        return found

    @property
    def _weights(self) -> Tensor:
        return self.values * self.counts[:, None] / self.precision

    def _effects(self, inputs: Tensor, steps: Tensor) -> Tensor:
        means = self.features.predictor.effect_means
        return torch.stack([means(inputs, step) for step in steps.split(1)], 1)

    def _scatter(self, effects: Tensor) -> Tensor:
        """(S, S), the covariance of the ``effects`` about their regression."""
        left = effects - self.values @ (self._weights.mT @ effects)
        return left.mT @ (left * self.counts[:, None]) / self.counts.sum()

    def over(self, inputs: Tensor, steps: Tensor) -> "ModifiedEffects":
        """The regression of the effects over ``steps`` (S, L), from the training ``inputs``."""
        predictor, shape = self.features.predictor, (len(steps), len(self.precision))
        weights = self._weights.to(inputs)
        mean, covariance = predictor.weighted_sums(inputs, steps[:, None], weights, True)
        # The rows are only some of those with like modifiers.
        scatter = self._scatter(self._effects(inputs, steps)).contiguous()
        covariance = covariance + torch.kron(scatter, self.precision.reciprocal().diag())
        return ModifiedEffects(self, steps.double(), mean.view(shape), covariance.view(shape * 2))


@dataclass(frozen=True)
class ModifiedEffects:
    """S effects, each the smoother's k directions times normal coefficients."""

    smoother: Smoother
    steps: Tensor  # (S, L)
    mean: Tensor  # (S, k)
    covariance: Tensor  # (S, k, S, k)

    def _at(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The directions (n, k), and the prior covariance (n, S, S) of all that they leave out."""
        values, left = [], []
        for chunk in inputs.split(_CHUNK_ROWS):
            features, remainders = self.smoother.features(chunk)
            values.append(features @ self.smoother.directions)
            dropped = (features.square().sum(1) - values[-1].square().sum(1)).clamp_min(0)
            remainders = remainders + dropped[:, None] / remainders.shape[1]
            left.append((self.steps * remainders[:, None]) @ self.steps.mT)
        return torch.cat(values), torch.cat(left)

    def moments(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Row by row, the means (n, S) and covariances (n, S, S)."""
        means, covariances = [], []
        for chunk in inputs.split(_CHUNK_ROWS // len(self.mean) ** 2):
            values, left = self._at(chunk)
            means.append(values @ self.mean.mT)
            explained = torch.einsum("nk,akbl,nl->nab", values, self.covariance, values)
            covariances.append(explained + left)
        return torch.cat(means), torch.cat(covariances)

    def weighted_sums(
        self, inputs: Tensor, weights: Tensor, which: Tensor, shards: Shards
    ) -> tuple[Tensor, Tensor]:
        """The means (q,) and covariance of sums with ``weights`` (n, q), of the effects that
        ``which`` (n or 1,) numbers.
        """
        values, size = self._at(inputs)[0], self.mean.numel()
        each = [(weights.double().mT * (which == j)) @ values for j in range(len(self.mean))]
        sums = shards.sum(torch.cat(each, 1))
        return sums @ self.mean.flatten(), sums @ self.covariance.reshape(size, size) @ sums.mT

    def distribution(self, inputs: Tensor) -> ExactNormal:
        """The joint posterior of the first effect. ``inputs`` may have batch dimensions."""
        values, left = (
            part.unflatten(0, inputs.shape[:-1]) for part in self._at(inputs.flatten(0, -2))
        )
        sizes, axes = torch.linalg.eigh(self.covariance[0, :, 0])
        root = RootLinearOperator((values @ (axes * sizes.clamp_min(0).sqrt())).to(inputs))
        least = _FAINTEST**2 * self.smoother.features.unit**2
        covariance = root.add_diagonal((left[..., 0, 0] + least).to(inputs))
        return ExactNormal((values @ self.mean[0]).to(inputs), covariance)


@remembered
def modifier_regression(fit: Fit) -> tuple[np.ndarray, Smoother]:
    """A subsample of the training rows, and the regression on their modifiers."""
    sample = fit.sample
    some = spread(sample.x, _PROJECTED_ROWS, sample.weights, shards=sample.shards)
    x, weights = some(sample.x), to_tensor(fit, some(sample.weights)).double()
    before, after = np.transpose(sample.treatment.pairs)
    modifying = sample.modifying[fit.input_map.kept]
    kept = np.pad(modifying, (0, fit.model.covar_module.n_covariates - len(modifying)))
    return x, Smoother.of(
        predictor(fit).for_same_rows(),
        inputs_at(fit, x, before[0]),
        steps_between(fit, before[0], after),
        effective_counts(weights, ALONE),
        to_tensor(fit, kept).bool(),
    )


@remembered
def modified_effects(fit: Fit, before: float, *after: float) -> ModifiedEffects:
    """The effects of going from one coded treatment to each of the others."""
    if fit.digest:
        return _from_digest(fit, fit.digest, before, after)
    x, smoother = modifier_regression(fit)
    return smoother.over(inputs_at(fit, x, before), steps_between(fit, before, after))


def _from_digest(
    fit: Fit, digest: Digest, before: float, after: tuple[float, ...]
) -> ModifiedEffects:
    if not np.isin([before, *after], digest.treatments).all():
        held = list(map(fit.sample.treatment.label, digest.treatments))
        raise InputError(
            f"With effect_modifiers, this export compares only {listing(held)}. For others, "
            "export model.contrast(T0, T1), or open the saved model."
        )
    assert digest.smoothed is not None
    device = fit.model.train_targets.device
    kept, typical, directions, mean, covariance = (
        torch.tensor(part, device=device) for part in digest.smoothed
    )
    features, none = _Features(predictor(fit), kept, typical.to(fit.model.train_targets)), mean[:0]
    sums = mean.new_tensor(np.array([digest.combination(before, own) for own in after]))
    return ModifiedEffects(
        Smoother(features, directions, none, none, none),
        steps_between(fit, before, after).double(),
        sums @ mean,
        torch.einsum("as,sktl,bt->akbl", sums, covariance, sums),
    )
