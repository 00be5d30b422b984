"""The main findings of a fit."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ppk_torch.analysis import heterogeneity
from ppk_torch.analysis.averages import FEW_IN_ARM, average_effect
from ppk_torch.analysis.counts import Counts
from ppk_torch.analysis.dose_response import dose_response
from ppk_torch.analysis.doubly_robust import TARGETS
from ppk_torch.analysis.estimates import critical_value
from ppk_torch.analysis.overlap import overlap_problem
from ppk_torch.analysis.subjects import Subjects, training_effects_at
from ppk_torch.analysis.units import Unit
from ppk_torch.data import Arms
from ppk_torch.data.wording import count
from ppk_torch.errors import DataWarning, OverlapWarning
from ppk_torch.runtime.warning import silenced

if TYPE_CHECKING:
    from ppk_torch.presets.state import FittedState

DESCRIBED_ROWS = 10_000
FEW_CLUSTERS = 15


@dataclass(frozen=True)
class Findings:
    """What the summary and the report both state of one comparison.

    `effect` and `variance` are the posterior's at `rows` of `state.sampled`: all, or a random
    10,000 of them, which describe the spread well enough at a fraction of the cost.
    """

    arms: Arms
    counts: Counts
    method: str
    target: str  # the population whose average the data can support
    overlap_problem: str | None
    averages: pd.DataFrame
    ratio: pd.Series | None  # of the target's mean outcomes, for a family that has one
    rows: np.ndarray
    effect: np.ndarray
    variance: np.ndarray
    heterogeneity_p_value: float
    cautions: list[str]

    @classmethod
    def of(cls, state: "FittedState") -> "Findings":
        sample, rows, counts = state.sample, Subjects.read(state), Counts.of(state)
        problem = overlap_problem(state)
        cautions = [*filter(None, [problem]), *state.notes]
        target = "overlap" if problem and sample.n_arms else "all"
        if (counts.n_clusters or FEW_CLUSTERS) < FEW_CLUSTERS:
            cautions.append(
                f"There are only {counts.n_clusters} clusters, so intervals are wide, "
                "and less sure to hold their level."
            )
        smaller_arm = min(counts.n_treated, counts.n_control)
        method = "aipw" if smaller_arm >= FEW_IN_ARM else "posterior"
        if method == "posterior":
            cautions.append(
                f"One arm has only {count(smaller_arm, 'row')}, too few for doubly robust "
                "averages, so these come from the model alone. More rows in that arm are needed."
            )
        names = sorted(TARGETS, key=lambda name: name != target)[: None if sample.n_arms else 1]
        with silenced(DataWarning):
            averages = pd.concat([average_effect(rows, name, method=method) for name in names])
            ratio = None
            if not state.link.kind.linear:
                ratio = average_effect(rows, target, method=method, scale="ratio").iloc[0]
        described = rows.sampled().typical(DESCRIBED_ROWS)
        effect, variance = training_effects_at(state.sampled, described)
        return cls(
            arms=state.arms,
            counts=counts,
            method=method,
            target=target,
            overlap_problem=problem,
            averages=averages,
            ratio=ratio if ratio is not None and np.isfinite(ratio["lower"]) else None,
            rows=described,
            effect=effect,
            variance=variance,
            heterogeneity_p_value=float(heterogeneity.of_fit(state.sampled).loc["any", "p_value"]),
            cautions=list(dict.fromkeys([*cautions, *sample.notes])),
        )

    @property
    def unit(self) -> Unit:
        return Unit.of(self.counts)

    @property
    def average(self) -> pd.Series:
        """The one to put in a headline."""
        return self.averages.loc[self.target]

    @property
    def margins(self) -> np.ndarray:
        """Half the width of each described row's 95% interval."""
        return critical_value(0.05) * np.sqrt(self.variance)

    @property
    def effect_range(self) -> str:
        """Of the middle 80% of rows."""
        ends, margin = np.quantile(self.effect, [0.1, 0.9]), float(np.median(self.margins))
        return " to ".join(self.unit.amount(end, margin) for end in ends) + self.unit.suffix

    @property
    def raw_difference(self) -> str:
        margin = self.average["upper"] - self.average["estimate"]
        return self.unit.amount(self.counts.raw_difference, margin) + self.unit.suffix

    @property
    def varies(self) -> bool:
        return self.heterogeneity_p_value < 0.05

    @property
    def n_clipped(self) -> int:
        return int(self.averages.loc["all", "n_clipped"])


def comparisons(state: "FittedState") -> list["FittedState"]:
    """Each of several arms against the control, or else the one comparison."""
    return state.against_control if state.has_several_effects else [state]


def leading(state: "FittedState", found: list[Findings]) -> int:
    """The position of the comparison with the best average."""
    benefits = state.sign * np.array([findings.average["estimate"] for findings in found])
    return int(np.nan_to_num(benefits, nan=-np.inf).argmax())


def best_shares(state: "FittedState") -> pd.Series:
    """For each arm, the share of rows for which it is estimated to be the best."""
    state = state.sampled
    some = Subjects.read(state).typical(DESCRIBED_ROWS)
    if state.sample.modifiers is None:
        means = state.outcomes_at(state.sample.x[some], np.arange(float(state.sample.n_arms)))
    else:
        means = np.pad(state.joint_effects(state.sample.x[some], None)[0], [(0, 0), (1, 0)])
    shares = np.bincount((state.sign * means).argmax(1), minlength=state.sample.n_arms) / len(some)
    return pd.Series(shares, [state.sample.arms.label(arm) for arm in range(len(shares))])


def usual_response(state: "FittedState", counts: Counts) -> pd.DataFrame:
    """The mean outcome at a few of the doses that rows got, by their labels."""
    with silenced(OverlapWarning):
        table = dose_response(Subjects.read(state), np.array(counts.usual_doses)).table(0.05)
    return table.rename(state.sample.arms.label)
