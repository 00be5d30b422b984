"""A treatment that is an amount: the shapes of its response, and who gets which dose.

A response is a sum of shapes: a line, a jump at any dose that many rows share, then ever more wavy
curves. A row loads on each shape at its own dose, less what that is on average for rows with its
index, the logit of its expected dose.

The line's coefficient varies by row. So do those of two mixtures of the curves, which stand after
the line, and are the shapes in which the response is largest and differs most between rows.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from ppk_torch.data.checks import MANY_LEVELS, follows, wild_values
from ppk_torch.data.frames import as_series
from ppk_torch.data.ordering import round_quantiles, row_keys
from ppk_torch.data.vectors import finite_numbers
from ppk_torch.data.wording import listing
from ppk_torch.errors import InputError
from ppk_torch.runtime.routes import places
from ppk_torch.runtime.shards import ALONE, Picked, Shards
from ppk_torch.treatments.additive import AdditiveFit
from ppk_torch.treatments.influence import Chances, CrossFitted, Equation
from ppk_torch.treatments.protocol import (
    Assigned,
    Assignment,
    Lazy,
    Nouns,
    Nuisance,
    Pair,
    Regressed,
    Treatment,
)
from ppk_torch.treatments.splines import MIXTURES, Spline, mixing_matrix, response_shapes

if TYPE_CHECKING:
    from torch import Tensor

_MOST_ROWS, _BAND_ROWS, _MOST_BANDS = 100_000, 100, 20
_BAND_LEVELS, _STRAIGHT_BETWEEN = np.linspace(0.0025, 0.9975, 41), (0, 0.1, 0.5, 0.9, 1)
_UNUSUAL_SHARE, _STEP = 0.1, 1e-5


@dataclass(frozen=True)
class Dose(Treatment):
    """An amount, which is its own code and has no arms. The ``usual`` pair is the default."""

    usual: Pair

    nouns = Nouns(
        kind="dose",
        value="dose",
        cause="a dose of {after} in place of {before}",
        average="the average effect",
        chance="Chance of a dose nearer {after} than {before}",
        sides=("nearer {before}", "nearer {after}"),
        base_rows="all rows",
        overlap_remedy="Ask about doses that such rows do get.",
        order="expected dose",
        extent="taken as a dose from {counts.code_range[0]:.4g} to {counts.code_range[1]:.4g}",
        introduction=", with {name} taken as a dose. An effect is that of going from {before} to "
        "{after}.",
        stratum="the {} doses",
        beyond_paper="a dose",
        randomized="the dose",
    )
    refusals: ClassVar[Mapping[str, str]] = {
        "best_arm": "best_arm cannot be combined with a dose. Compare doses with "
        "effect(X, T0=, T1=), or group them into a few arms.",
        "policy_tree": "policy_tree chooses among arms, and the treatment is a dose. Choose "
        "between two doses with model.contrast(T0=..., T1=...).policy_tree(), or group them "
        "into a few arms.",
        "target": "target is {target!r}, which cannot be combined with a dose: no rows are the "
        "treated or the controls. Use target='all', and choose rows with by= or weights=.",
        "propensity": "propensity is a classifier of arms, and cannot be combined with a dose. "
        "Leave it out, or group the doses into a few arms.",
        "propensity_score": "propensity_score is the chance of an arm, and cannot be combined "
        "with a dose. Leave it out. If doses were drawn within strata, make those a covariate, "
        "and leave out randomized too.",
    }
    # No weights reach a dose that rows of some kind never get.
    least_reach = np.inf

    @classmethod
    def learn(cls, column: pd.Series, control: Any, shards: Shards) -> Self:
        """The dose in a column. Its usual pair is the quartiles, or the ends if those coincide."""
        doses = finite_numbers(column, "treatment", shards)
        low, high = round_quantiles(doses, (0.25, 0.75), shards)
        least, most = shards.ends(doses)
        if control is not None:
            low = finite_numbers(as_series([control], "control", 1), "control", ALONE)[0]
            if not least <= low <= most:
                raise InputError(
                    f"control is {control!r}, but the doses run from {least:.4g} to "
                    f"{most:.4g}. Name a dose in that range."
                )
        if high == low:
            high = shards.quantile(doses[doses > low if most > low else doses < low], 0.5, "higher")
        return cls(str(column.name), (), (float(low), float(high)))

    def _encode(self, column: pd.Series) -> np.ndarray:
        return finite_numbers(column, "treatment", ALONE)

    def decode(self, t: float) -> float:
        return t

    def distance(self, pair: Pair) -> float:
        return pair[1] - pair[0]

    @staticmethod
    def label(t: float) -> float:
        return int(t) if t == int(t) else float(f"{t:.6g}")

    def is_copy(self, column: pd.Series, t: np.ndarray) -> bool:
        if column.dtype.kind not in "fiu" or not follows(column.to_numpy(np.float64), t):
            return False
        return column.nunique() >= min(MANY_LEVELS, len(np.unique(t)))

    def wild_values(self, t: np.ndarray, index: pd.Index, subject: str) -> str | None:
        return wild_values(t, index, subject)

    @property
    def pairs(self) -> list[Pair]:
        return [self.usual]

    def sides(self, t: np.ndarray, pair: Pair, further: np.ndarray | None) -> np.ndarray:
        """A dose is on the side of the nearer one."""
        return 1.0 * (np.abs(t - pair[1]) < np.abs(t - pair[0]))

    def base_rows(self, side: np.ndarray) -> np.ndarray:
        return np.ones(len(side), dtype=bool)

    def strata(self, t: np.ndarray, shards: Shards) -> np.ndarray:
        """The lower half of the doses, and the upper."""
        middle, most = shards.quantile(t, 0.5), shards.ends(t)[1]
        return (t > middle if most > middle else t == most).astype(float)

    @property
    def strata_names(self) -> Sequence[str]:
        return "lower", "higher"

    def columns(self, t: np.ndarray) -> np.ndarray:
        return t[:, None]

    def levels(self, t: np.ndarray) -> np.ndarray:
        return np.unique(np.quantile(t, _STRAIGHT_BETWEEN, method="nearest"))

    def regressions(self, rows: Assigned) -> list[Nuisance]:
        """The dose, on a scale from 0.1 to 0.9."""
        shards, some = rows.sampling.shards, _subsample(rows)
        low, high = (shards.quantile(rows.t, level) for level in (0.005, 0.995))
        low, high = (low, high) if high > low else shards.ends(rows.t)
        target = 0.1 + 0.8 * (rows.t.clip(low, high) - low) / (high - low)
        return [Nuisance(slice(None), target, _dispersion(some(rows.x), some(target)))]

    def assignment(
        self, rows: Assigned, regressed: Sequence[Regressed]
    ) -> tuple[Assignment, np.ndarray]:
        [(score, index)] = regressed
        given = rows.sampling.row_weights(len(rows.t)), rows.x, rows.y, rows.t, index
        weights, x, y, doses, index = map(_subsample(rows), given)
        y = np.nan_to_num(y, nan=np.nanmean(y))
        if np.ptp(score(x)) < 1e-9:
            index = 0 * index
        shapes = response_shapes(doses)
        spans = Spline.spanning(index, int(np.clip(len(x) ** 0.25, 3, 10)))
        root = np.sqrt(weights[:, None])
        means = np.linalg.lstsq(root * spans(index), root * shapes(doses), rcond=1e-6)[0]
        loads = shapes(doses) - spans(index) @ means
        mixing = mixing_matrix(root * loads, root * np.hstack([spans(index), x]), root[:, 0] * y, x)
        shapes = replace(shapes, values=shapes.values @ mixing)
        mean_shapes = Spline(spans.knots, means @ mixing)
        model = DoseAssignment(score, shapes, mean_shapes, *_bands(index, doses))
        return model, model.propensities(rows.x)


@dataclass(frozen=True)
class DoseAssignment(Assignment):
    """``score`` is the logit of the expected dose. Rows in one band of it are of one kind."""

    shapes: Spline  # the L shapes, of the dose
    mean_shapes: Spline  # their expectations, of the index
    edges: np.ndarray  # (G − 1,), between bands of the index
    quantiles: np.ndarray  # (G, 41), of the doses in each band

    has_arms = False

    @property
    def n_constant_loads(self) -> int:
        """The curved shapes. Only the line, and their mixtures, vary by row."""
        n_further = self.shapes.values.shape[1] - 1
        return n_further - min(MIXTURES, n_further // 2)

    def chances(self, pair: Pair, x: Lazy, given: np.ndarray | None) -> Chances:
        before, after = pair
        shares = [np.interp((before + after) / 2, own, _BAND_LEVELS) for own in self.quantiles]
        above = 1 - np.array(shares)[self.edges.searchsorted(self.score(x()))]
        return Chances(above if after > before else 1 - above)

    def loads(self, t: np.ndarray) -> np.ndarray:
        return self.shapes(t)

    def mean_loads(self, x: np.ndarray, index: np.ndarray, given: np.ndarray | None) -> np.ndarray:
        return self.mean_shapes(index)

    def tracked_mean_loads(self, logits: "Tensor", index: "Tensor") -> list["Tensor"]:
        at = index.detach().cpu().numpy()[:, 0]
        slopes = (self.mean_shapes(at + _STEP) - self.mean_shapes(at - _STEP)) / (2 * _STEP)
        return [index * index.new_tensor(slopes)]

    def extrapolation(self, x: Lazy, asked: Iterable[Any], shards: Shards) -> str | None:
        """A warning if many rows' kind never got a dose ``asked`` about, which may vary by row."""
        if not shards.count(index := self.score(x())):
            return None
        least, most = self.quantiles[:, [0, -1]][self.edges.searchsorted(index)].T
        found, worst = [], 0.0
        for dose in asked:
            unusual = (dose < least) | (dose > most)
            if (share := shards.mean(unusual)) > _UNUSUAL_SHARE:
                first = shards.joined(np.broadcast_to(dose, len(index))[unusual][:1])[0]
                found.append(Dose.label(first))
                worst = max(worst, share)
        if not found:
            return None
        return (
            f"For {'up to ' * (len(found) > 1)}{worst:.0%} of the rows, no rows of their kind got "
            f"a dose such as {listing(found)}, so the response there is extrapolated."
        )

    def cross_fitted(
        self, rows: CrossFitted, pair: Pair, x: Lazy, observed: Assigned, own: np.ndarray
    ) -> CrossFitted:
        t = observed.t
        usual, shards = self.mean_shapes(self.score(x())), rows.sampling.shards
        before, after = self.shapes(np.array(pair))
        centred = self.shapes(t) - usual
        spread = shards.sum(centred.T @ (centred * rows.weights[:, None])) / shards.count(t)
        # The mixtures make the covariance singular.
        solved = centred @ np.linalg.inv(spread + 1e-6 * np.eye(len(spread)))
        return CrossFittedDoses(
            **vars(rows),
            dose=(t - shards.mean(t)) / shards.std(t),
            own_outcome=own,
            effect_weight=solved @ (after - before),
            control_weight=1 + np.einsum("ij,ij->i", solved, before - usual),
        )


@dataclass(frozen=True, kw_only=True)
class CrossFittedDoses(CrossFitted):
    """With W a row's centred shapes and C their covariance, a change d in the shapes is read off
    the residuals with the weights dᵀC⁻¹W. Those take the place of inverse propensities.
    """

    dose: np.ndarray  # standardised
    own_outcome: np.ndarray
    effect_weight: np.ndarray
    control_weight: np.ndarray

    @property
    def predicted(self) -> np.ndarray:
        return self.own_outcome

    def within(
        self, codes: np.ndarray, n_groups: int, weights: np.ndarray, target: str, clip: float
    ) -> Self:
        counts = weights * self.has_outcome * self.standing_for
        level = self._mean_residuals(codes, n_groups, counts)
        return replace(
            self, own_outcome=self.own_outcome + level, control_outcome=self.control_outcome + level
        )

    def centred_treatment(self) -> np.ndarray:
        return self.effect_weight / self.mean(self.effect_weight**2)

    def equation(self, target: str, clip: float) -> Equation:
        signal = self.effect + self.effect_weight * self.residual
        control = self.control_outcome + self.control_weight * self.residual
        return Equation(signal, np.ones_like(signal), np.zeros(len(signal), dtype=bool), control)

    def squared_weights(self, target: str, clip: float) -> np.ndarray:
        return 2 * self.mean(self.effect_weight**2) - self.effect_weight**2

    def strengths(
        self, additive: AdditiveFit, target: str, clip: float
    ) -> tuple[np.ndarray, np.ndarray]:
        terms, weights = additive.terms, self.weights / len(self.y)
        response = AdditiveFit.of(self.dose[:, None], np.r_[True], np.r_[0]).terms[:, 1:]
        beside = additive._replace(terms=np.column_stack([terms, response]))
        root = np.sqrt(weights)
        slopes = np.linalg.lstsq(root[:, None] * terms, root * self.dose)[0]
        left = root * self.dose - root * (terms @ slopes)
        treatment = additive.explained(self.dose, weights) / max(left @ left, 1e-12)
        return beside.explained(self.own_outcome, weights), treatment


def _subsample(rows: Assigned) -> Picked:
    shards = rows.sampling.shards
    total = shards.count(rows.t)
    wanted = np.arange(0, total, 1 + total // _MOST_ROWS)
    return shards.placed(places(shards, row_keys(rows.x), rows.t), wanted)


def _bands(index: np.ndarray, doses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The edges between bands of the index, and the quantiles of the doses in each."""
    n_bands = np.clip(len(index) // _BAND_ROWS, 1, _MOST_BANDS)
    edges = np.unique(np.quantile(index, np.arange(1, n_bands) / n_bands, method="lower"))
    edges = edges[edges < index.max()]
    band = edges.searchsorted(index)
    groups = (doses[band == number] for number in range(len(edges) + 1))
    return edges, np.array([np.quantile(own, _BAND_LEVELS, method="nearest") for own in groups])


def _dispersion(x: np.ndarray, target: np.ndarray) -> float:
    """The variance that a line in the covariates leaves, over a treatment's with this mean."""
    centred, variance = target - target.mean(), target.var()
    if len(x) > 2 * x.shape[1]:
        x = x - x.mean(0)
        left = centred - x @ np.linalg.solve(x.T @ x + np.eye(x.shape[1]), x.T @ centred)
        variance = max(left @ left / (len(x) - x.shape[1]), 0.01 * variance)
    return float(variance / (target.mean() * (1 - target.mean())))
