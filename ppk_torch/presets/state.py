"""The questions that can be put to a fit.

Questions take a design matrix, and answers are numpy float64 in the outcome's own units. An effect
is that of going from one treatment to another: the state's own ``ends``, unless others are given.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ppk_torch.data import Dose
from ppk_torch.data.ordering import spread
from ppk_torch.errors import InputError
from ppk_torch.gp.columns import with_columns
from ppk_torch.gp.distribution import ExactNormal
from ppk_torch.presets.differentiable import tracked_inputs
from ppk_torch.presets.fitted import to_numpy
from ppk_torch.presets.held_out import held_out_means
from ppk_torch.presets.modifiers import ModifiedEffects, Smoother
from ppk_torch.presets.predictor import Predictor
from ppk_torch.presets.views import Viewed
from ppk_torch.runtime.routes import look_up, places

# Coded treatments, each one value or one for each row.
Ends = tuple[Any, Any]
_SPREAD_ROWS, _PROJECTED_ROWS, _MOST_CONTRASTS = 200, 20_000, 50


@dataclass(frozen=True, eq=False)
class FittedState(Viewed):
    """A fit, or a view of one, with its answers."""

    @cached_property
    def _predictor(self) -> Predictor:
        described = self.model.covar_module.describe(stitched=False, frozen=True)
        found = Predictor(described, self.posterior, self.link, self.sample.shards)
        # A sample of a sharded table is the same in every process.
        return found.for_same_rows() if self.sample.shards.alone else found

    def _tensor(self, values: np.ndarray) -> Tensor:
        return self.model.train_targets.new_tensor(np.ascontiguousarray(values))

    def _inputs(self, x: np.ndarray, t: Any = None, source: Tensor | None = None) -> Tensor:
        """By default before the treatment. Gradients reach the table ``source`` of ``x``."""
        t = np.broadcast_to(self.ends[0] if t is None else t, len(x))
        inputs = self._tensor(self.input_map(x, t))
        if source is None or not source.requires_grad:
            return inputs
        return tracked_inputs(
            inputs, source, x, self.sample.encoder, self.input_map, self.sample.modifiers
        )

    def _steps(self, ends: Ends | None = None) -> Tensor:
        before, after = (self.input_map.basis(np.atleast_1d(t)) for t in ends or self.ends)
        return self._tensor(after - before)

    def model_inputs(self, x: np.ndarray, t: np.ndarray | None, source: Tensor | None) -> Tensor:
        inputs, width = self._inputs(x, t, source), self.model.covar_module.pseudo_inputs.shape[-1]
        if t is None:
            return inputs[:, : width + 1]
        if self.link.plain:
            return inputs
        stretch = self._predictor.stretch(inputs)
        return with_columns(inputs, width, torch.ones_like(stretch), stretch)

    @property
    def _smoother(self) -> tuple[np.ndarray, Smoother]:
        """Some of the training rows, and the regression on their modifiers."""
        if () not in self._kept:
            sample, arms = self.sample, self.sample.arms
            some = spread(sample.x, _PROJECTED_ROWS, sample.weights, shards=sample.shards)
            x, weights = some(sample.x), self._tensor(some(sample.weights)).double()
            usual = (
                (arms.control, arms.treated)
                if isinstance(arms, Dose)
                else (0.0, np.arange(1.0, sample.n_arms))
            )
            added = self.model.covar_module.pseudo_inputs.shape[-1] - x.shape[1]
            self._kept[()] = (
                x,
                Smoother.of(
                    self._predictor.for_same_rows(),
                    self._inputs(x, usual[0]),
                    self._steps(usual),
                    weights * weights.sum() / (weights @ weights),
                    self._tensor(np.pad(sample.modifying, (0, added))).bool(),
                ),
            )
        return self._kept[()]

    def _modified(self, before: float, *after: float) -> ModifiedEffects:
        if (before, *after) not in self._kept:
            (x, smoother), steps = self._smoother, self._steps((before, np.array(after)))
            self._kept[before, *after] = smoother.over(self._inputs(x, before), steps)
        return self._kept[before, *after]

    def _effects(
        self, x: np.ndarray, ends: Ends | None = None, stitched: bool = True
    ) -> tuple[Tensor, Tensor]:
        ends = ends or self.ends
        inputs, predictor = self._inputs(x, ends[0]), self._predictor
        if self.sample.modifiers is None:
            return (predictor if stitched else predictor.unstitched()).effects(
                inputs, self._steps(ends)
            )
        own = np.column_stack(np.broadcast_arrays(*ends, x[:, 0])[:2])
        pairs = np.unique(self.sample.shards.joined(np.unique(own, axis=0)[:_SPREAD_ROWS]), axis=0)
        if len(pairs) > _MOST_CONTRASTS:
            raise InputError(
                f"T0 and T1 make over {_MOST_CONTRASTS} different contrasts, but with "
                f"effect_modifiers one call takes at most {_MOST_CONTRASTS}. Round the doses."
            )
        moments = inputs.new_zeros(2, len(x), dtype=torch.float64)
        for before, after in pairs.tolist():
            if before != after:
                rows = self._tensor((own == [before, after]).all(1)).bool()
                found = self._modified(before, after).moments(inputs[rows])
                moments[:, rows] = torch.stack([part.flatten() for part in found])
        return moments[0], moments[1]

    def effects(
        self,
        x: np.ndarray,
        unseen: np.ndarray | None = None,
        stitched: bool = True,
        ends: Ends | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Means and variances. Rows with an ``unseen`` level get a larger variance."""
        mean, variance = map(to_numpy, self._effects(x, ends, stitched))
        return mean, variance + self._unseen_variance(unseen, self._effects)

    def _unseen_variance(
        self, unseen: np.ndarray | None, moments: Callable[[np.ndarray], tuple[Tensor, Tensor]]
    ) -> np.ndarray | float:
        """A new level could move a quantity as far as anything in the training rows does."""
        shards, total = self.sample.shards, self.sample.n_rows
        if unseen is None or not shards.any(unseen):
            return 0.0
        wanted = np.arange(0, total, max(1, total // _SPREAD_ROWS))
        some = shards.placed(places(shards, self.propensities), wanted)
        mean, variance = map(to_numpy, moments(some(self.sample.x)))
        return unseen * (mean.var() + variance.mean())

    def effect_means(self, x: np.ndarray, ends: Ends | None = None) -> np.ndarray:
        if self.sample.modifiers is not None:
            return self.effects(x, ends=ends)[0]
        inputs = self._inputs(x, (ends or self.ends)[0])
        return to_numpy(self._predictor.effect_means(inputs, self._steps(ends)))

    def joint_effects(
        self, x: np.ndarray, unseen: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of the J arms against the control: means (n, J) and covariances (n, J, J)."""
        inputs, arms = self._inputs(x, 0.0), np.arange(1.0, self.sample.n_arms)
        if self.sample.modifiers is None:
            found = self._predictor.joint_effects(inputs, self._steps((0.0, arms)))
        else:
            found = self._modified(0.0, *arms).moments(inputs)
        mean, covariance = map(to_numpy, found)
        for j, view in enumerate(self.against_control):
            covariance[:, j, j] += view._unseen_variance(unseen, view._effects)
        return mean, covariance

    def effect_distribution(
        self, x: np.ndarray, unseen: np.ndarray, source: Tensor | None = None
    ) -> ExactNormal:
        """``source`` is the table as a tensor, (..., n, columns), if it came as one."""
        self.require_whole("effect_distribution")
        shape = torch.Size([len(x)]) if source is None else source.shape[:-1]
        inputs = self._inputs(x, None, source).unflatten(0, shape)
        if self.sample.modifiers is None:
            found = self._predictor.effect_distribution(inputs, self._steps())
        else:
            found = self._modified(*self.ends).distribution(inputs)
        if not unseen.any():
            return found
        extra = self._tensor(np.array(self._unseen_variance(unseen, self._effects)))
        return ExactNormal(found.mean, found.lazy_covariance_matrix.add_diagonal(extra.view(shape)))

    @cached_property
    def training_effects(self) -> tuple[np.ndarray, np.ndarray]:
        return self.effects(self.sample.x)

    def share_training_effects(self) -> None:
        """Fill ``training_effects`` with each process doing its own regions. All must call it."""
        # One process may have them already, from a summary, and the others still need its share.
        wanted = self.resources.group.size > 1 or "training_effects" not in self.__dict__
        if wanted and self.sample.modifiers is None and not self.is_sharded:
            moments = self._predictor.effects(
                self._inputs(self.sample.x), self._steps(), shared=True
            )
            self.__dict__["training_effects"] = tuple(map(to_numpy, moments))

    def outcomes(self, x: np.ndarray, t: Any) -> np.ndarray:
        inputs = self._inputs(x, t)
        return to_numpy(self._predictor.outcome(self._predictor.means(inputs), inputs).value)

    def outcomes_at(self, x: np.ndarray, treatments: np.ndarray) -> np.ndarray:
        """(n, S), under each of the ``treatments``."""
        inputs, steps = self._inputs(x), self._steps((self.ends[0], treatments)).split(1)
        means = self._predictor.means(inputs)
        return to_numpy(
            torch.stack([self._predictor.outcome(means, inputs, s).value for s in steps], 1)
        )

    def outcome_interval(
        self, x: np.ndarray, t: np.ndarray, unseen: np.ndarray, quantile: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Taken on the link's scale, so that both ends are outcomes that can occur."""
        latents = self._predictor.latents
        mean, variance = map(to_numpy, latents(self._inputs(x, t)))
        variance = variance + self._unseen_variance(unseen, lambda x: latents(self._inputs(x)))
        reach = quantile * np.sqrt(variance)
        lower, upper = self.link.mean(
            torch.from_numpy(np.stack([mean - reach, mean + reach]))
        ).numpy()
        return lower, upper

    def weighted_effects(self, x: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The joint posterior of the sums of effects with ``weights`` (n, q)."""
        inputs, given = self._inputs(x), self._tensor(weights)
        if self.sample.modifiers is None:
            mean, covariance = self._predictor.weighted_sums(inputs, self._steps(), given, True)
        else:
            mean, covariance = self._modified(*self.ends).weighted_sums(
                inputs, given, self.sample.shards
            )
        return to_numpy(mean), to_numpy(covariance)

    def weighted_outcomes(
        self, x: np.ndarray, weights: np.ndarray, treatments: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Likewise of q sums of outcomes under each of the ``treatments``, by default the ends."""
        steps = self._steps(
            (self.ends[0], np.array(self.ends) if treatments is None else treatments)
        )
        mean, covariance = self._predictor.weighted_sums(
            self._inputs(x), steps, self._tensor(weights), False
        )
        return to_numpy(mean), to_numpy(covariance)

    def _training_inputs(self) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """Inputs, and the way from values at those to values at the training rows."""
        if self.origins is None:
            inputs = self._tensor(self.input_map(self.sample.x, self.sample.t, self.scores))
            return inputs, lambda values: values
        inputs, pool = self.model.train_inputs[0], self.origins.pool
        if self.is_sharded and self.sample.shards.alone:  # a sample, which needs only its own
            wanted, pool = np.unique(pool, return_inverse=True)
            inputs = look_up(self.resources.shards, inputs, wanted)
        return inputs, partial(look_up, self.sample.shards, positions=pool)

    @cached_property
    def _held_out_means(self) -> Tensor:
        if self.whole:
            return self.whole._held_out_means
        (inputs, by_row), y = self._training_inputs(), self.sample.y
        guess = np.zeros((len(y), 2)) if self.guess is None else self.guess
        counts = np.ones(len(y)) if self.origins is None else self.origins.counts
        given = (inputs.new_tensor(part, dtype=torch.float64) for part in (y, guess, counts))
        return held_out_means(self.model, self._predictor, inputs, by_row, *given)

    def held_out_outcomes(self, *treatments: Any) -> list[np.ndarray]:
        """Each training row's outcome under these, predicted without the row or its cluster."""
        means, (inputs, by_row) = self._held_out_means, self._training_inputs()
        inputs = by_row(inputs)
        steps = (self._steps((self.sample.t, t)) for t in treatments)
        return [to_numpy(self._predictor.outcome(means, inputs, step).value) for step in steps]

    @cached_property
    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """So predicted, the outcome before and the effect."""
        before, after = self.held_out_outcomes(*self.ends)
        return before, after - before

    def jumps(self, n_points: int = 20, stitched: bool = True) -> np.ndarray:
        """The effect below each boundary minus that above, at fresh points.

        (K − 1, n_points) in a chain, and (P, 1) in a tree.
        """
        self.require_whole("The jump between regions")
        if self.n_regions == 1:
            return np.empty((0, n_points))
        regions, continuous = self.input_map.regions, self.sample.encoder.continuous
        warped = self.input_map.warp(self.sample.x)
        if regions.branches is None:
            points = regions.boundary_points(
                warped, continuous, n_points, spread=True, skip=self.n_boundary_points
            ).reshape(-1, warped.shape[1])
            sides = np.repeat(np.arange(self.n_regions - 1), n_points)[:, None] + np.arange(2)
        else:
            (points, sides), n_points = regions.seams(warped, continuous, fresh=True), 1
        logit = regions.score(points)
        inputs = np.tile(
            self.input_map.of_warped(points, logit, 0 * logit + self.ends[0], None), (2, 1)
        )
        inputs[:, self.model.covar_module.pseudo_inputs.shape[-1]] = sides.T.ravel()
        predictor = self._predictor if stitched else self._predictor.unstitched()
        means = to_numpy(predictor.effect_means(self._tensor(inputs), self._steps()))
        lower, upper = means.reshape(2, -1, n_points)
        return lower - upper
