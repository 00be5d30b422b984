"""Views of one fit: as a comparison of two treatments, and on a sample of its rows."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from scipy.special import expit

from ppk_torch.data import Arms, Dose
from ppk_torch.data.ordering import spread
from ppk_torch.presets.fitted import Fitted
from ppk_torch.presets.held_out import Origins
from ppk_torch.runtime.shards import Picked
from ppk_torch.solver.posterior import Posterior
from ppk_torch.treatments.arms import ArmsModel
from ppk_torch.treatments.doses import DoseModel

SAMPLED_ROWS = 100_000


@dataclass(frozen=True, eq=False)
class Viewed(Fitted):
    """With a ``pair``, this is a view of the ``whole`` fit that compares those two treatments."""

    pair: tuple[float, float] | None = None
    whole: Self | None = None

    @cached_property
    def posterior(self) -> Posterior:
        return self.whole.posterior if self.whole else super().posterior

    @cached_property
    def _chosen(self) -> Picked:
        sample = self.sample
        if sample.n_rows <= SAMPLED_ROWS:
            return sample.shards.at(len(sample.y), np.arange(sample.n_rows))
        return spread(sample.x, SAMPLED_ROWS, sample.t, sample.y, shards=sample.shards)

    def pick(self, by_row: Any) -> Any:
        """Of a value for each of this process's training rows, those of the `sampled` rows."""
        return by_row if self.sample.shards.alone else (self.whole or self)._chosen(by_row)

    @cached_property
    def sampled(self) -> Self:
        """The same fit, with a sample of a sharded table for its training rows."""
        if self.sample.shards.alone:
            return self
        if self.whole:
            return self.whole.sampled.between(*self.ends)
        assert self.origins is not None
        view = replace(
            self,
            sample=self.sample.gathered(self._chosen),
            scores=self.pick(self.scores),
            guess=self.pick(self.guess),
            origins=Origins(*map(self.pick, self.origins)),
        )
        view.__dict__["_kept"] = self._kept
        return view.holding(self.posterior)

    @cached_property
    def _kept(self) -> dict[tuple[Any, ...], Any]:
        """The regressions on the modifiers, by the treatments that they compare."""
        return self.whole._kept if self.whole else {}

    def to(self, device: torch.device) -> Self:
        return replace(super().to(device), whole=None)

    @property
    def ends(self) -> tuple[float, float]:
        arms = self.sample.arms
        return self.pair or ((arms.control, arms.treated) if isinstance(arms, Dose) else (0.0, 1.0))

    @property
    def arms(self) -> Arms:
        """The labels of the ``ends``."""
        return Arms(tuple(map(self.sample.arms.label, self.ends)))

    @property
    def has_several_effects(self) -> bool:
        return self.sample.n_arms > 2 and self.pair is None

    def between(self, before: float, after: float) -> Self:
        return replace(self, pair=(float(before), float(after)), whole=self.whole or self)

    @cached_property
    def against_control(self) -> list[Self]:
        """A view for each of several arms."""
        return [self.between(0, arm) for arm in range(1, self.sample.n_arms)]

    def sides(self, t: np.ndarray) -> np.ndarray:
        """1 for the treatment after, 0 for that before, and −1 for any other arm.

        A dose is on the side of the nearer one.
        """
        before, after = self.ends
        if self.sample.n_arms:
            return (
                t
                if self.sample.n_arms == 2 and not before
                else (t == after) - 1.0 * ((t != after) & (t != before))
            )
        return 1.0 * (np.abs(t - after) < np.abs(t - before))

    @cached_property
    def side(self) -> np.ndarray:
        return self.sides(self.sample.t)

    def index(self, x: np.ndarray) -> np.ndarray:
        """The logit of any treatment, or the index of the dose."""
        return self.input_map.regions.score(self.input_map.warp(x))

    def modelled_scores(self, x: np.ndarray) -> np.ndarray:
        """As ``scores``, from the stored model."""
        model = self.input_map.treatments
        return (
            model.chances(self.input_map.warp(x))
            if isinstance(model, ArmsModel)
            else expit(self.index(x))
        )

    def chances(
        self, x: np.ndarray, scores: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray | float]:
        """That of side 1 among the rows of either side, and that of either."""
        (before, after), model = self.ends, self.input_map.treatments
        if isinstance(model, DoseModel):
            above = model.chance_above(self.index(x), (before + after) / 2)
            return above if after > before else 1 - above, 1.0
        scores = self.modelled_scores(x) if scores is None else scores
        if scores.ndim == 1:
            return scores if after else 1 - scores, 1.0
        either = scores[:, int(before)] + scores[:, int(after)]
        return scores[:, int(after)] / either, either

    @cached_property
    def propensities(self) -> np.ndarray:
        """The training rows' chances of side 1."""
        return self.chances(self.sample.x, self.scores)[0]

    def propensity_score(self, x: np.ndarray) -> np.ndarray:
        return self.chances(x)[0]
