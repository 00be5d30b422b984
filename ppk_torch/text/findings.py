"""The main findings of a fit."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ppk_torch.data.ordering import round_quantiles
from ppk_torch.data.wording import count, join
from ppk_torch.diagnostics.heterogeneity import heterogeneity_of
from ppk_torch.errors import DataWarning, OverlapWarning
from ppk_torch.fitted.contrast import Contrast
from ppk_torch.fitted.effects import joint_effects, training_effects_at
from ppk_torch.fitted.gaps import gappy_confounders
from ppk_torch.fitted.outcomes import outcomes_under
from ppk_torch.fitted.subsample import subsample
from ppk_torch.inference.averages import FEW_IN_ARM, average_effect
from ppk_torch.inference.curves import dose_response
from ppk_torch.inference.estimates import critical_value
from ppk_torch.inference.subjects import Request, Subjects
from ppk_torch.inference.support import overlap_problem
from ppk_torch.inference.threats import complete_average, missing_data_problems, no_answer
from ppk_torch.runtime.warning import silenced
from ppk_torch.text.counts import Counts
from ppk_torch.text.units import Unit
from ppk_torch.treatments.influence import TARGETS

DESCRIBED_ROWS = 10_000
FEW_CLUSTERS = 15
_USUAL_DOSES = (0.05, 0.25, 0.5, 0.75, 0.95)


@dataclass(frozen=True)
class Findings:
    """What the summary and the report both state of one comparison.

    `effect` and `variance` are the posterior's at `rows` of the subsample: all, or a random
    10,000 of them, which describe the spread well enough at a fraction of the cost.
    """

    contrast: Contrast
    counts: Counts
    method: str
    target: str  # the population whose average the data can support
    overlap_problem: str | None
    no_answer: str | None  # why no average is to be relied on
    complete: pd.Series | None  # the target's average over the rows without gaps in a confounder
    averages: pd.DataFrame
    ratio: pd.Series | None  # of the target's mean outcomes, for a family that has one
    rows: np.ndarray
    effect: np.ndarray
    variance: np.ndarray
    heterogeneity_p_value: float
    cautions: list[str]

    @classmethod
    def of(cls, contrast: Contrast) -> "Findings":
        sample, rows, counts = contrast.sample, Subjects.read(contrast), Counts.of(contrast)
        problem = overlap_problem(contrast)
        cautions = [
            *filter(None, [no_answer(contrast), problem]),
            *missing_data_problems(contrast),
            *contrast.fit.notes,
        ]
        targets = TARGETS if sample.treatment.allows("target") else ("all",)
        target = "overlap" if problem and "overlap" in targets else "all"
        if (counts.n_clusters or FEW_CLUSTERS) < FEW_CLUSTERS:
            cautions.append(
                f"There are only {counts.n_clusters} clusters, so intervals are wide, "
                "and less sure to hold their level."
            )
        smaller_arm = counts.n_smaller_arm
        method = "aipw" if smaller_arm >= FEW_IN_ARM else "posterior"
        if method == "posterior":
            cautions.append(
                f"One arm has only {count(smaller_arm, 'row')}, too few for doubly robust "
                "averages, so these come from the model alone. More rows in that arm are needed."
            )
        names = sorted(targets, key=lambda name: name != target)
        with silenced(DataWarning):
            each = [average_effect(rows, Request(name, method=method)) for name in names]
            ratio = None
            if contrast.fit.link.family.shows_ratio:
                ratio = average_effect(rows, Request(target, method=method), scale="ratio").iloc[0]
        described = rows.subsample().described(DESCRIBED_ROWS)
        effect, variance = training_effects_at(subsample(contrast), described)
        heterogeneity = heterogeneity_of(subsample(contrast))
        return cls(
            contrast=contrast,
            counts=counts,
            method=method,
            target=target,
            overlap_problem=problem,
            no_answer=no_answer(contrast),
            complete=complete_average(contrast, target),
            averages=pd.concat(each),
            ratio=ratio if ratio is not None and np.isfinite(ratio["lower"]) else None,
            rows=described,
            effect=effect,
            variance=variance,
            heterogeneity_p_value=float(heterogeneity.loc["any", "p_value"]),
            cautions=list(dict.fromkeys([*cautions, *sample.notes])),
        )

    @property
    def unit(self) -> Unit:
        return Unit.of(self.counts)

    @property
    def average(self) -> pd.Series:
        """The average to put in a headline, which is that of the `target`."""
        return self.averages.loc[self.target]

    @property
    def benefit(self) -> float:
        """The headline's average, signed so that higher is better."""
        return self.contrast.fit.sign * self.average["estimate"]

    @property
    def margins(self) -> np.ndarray:
        """Half the width of each described row's 95% interval."""
        return critical_value(0.05) * np.sqrt(self.variance)

    @property
    def effect_range(self) -> str:
        """The range of the effects of the middle 80% of rows, in words."""
        ends, margin = np.quantile(self.effect, [0.1, 0.9]), float(np.median(self.margins))
        return " to ".join(self.unit.amount(end, margin) for end in ends) + self.unit.suffix

    @property
    def raw_difference(self) -> str:
        margin = self.average["upper"] - self.average["estimate"]
        return self.unit.amount(self.counts.raw_difference, margin) + self.unit.suffix

    @property
    def complete_sentence(self) -> str | None:
        """The figure to set beside the headline where a confounder has gaps."""
        if self.complete is None:
            return None
        names = join(list(gappy_confounders(self.contrast.fit)))
        return (
            f"Gaps in {names} may bias the average. Over the complete rows it is "
            f"{self.unit.with_interval(self.complete)}."
        )

    @property
    def varies(self) -> bool:
        return self.heterogeneity_p_value < 0.05

    @property
    def n_clipped(self) -> int:
        return int(self.averages.loc["all", "n_clipped"])


def cautions_of(found: list[Findings]) -> list[str]:
    """The cautions of all the comparisons, each once."""
    return list(dict.fromkeys(caution for findings in found for caution in findings.cautions))


def unanswered(found: list[Findings]) -> str | None:
    """Why the data can answer none of the comparisons, if so."""
    return found[0].no_answer if all(findings.no_answer for findings in found) else None


def leading(found: list[Findings]) -> int:
    """The position of the comparison with the best average."""
    benefits = [np.nan if findings.no_answer else findings.benefit for findings in found]
    return int(np.nan_to_num(benefits, nan=-np.inf).argmax())


def best_shares(contrast: Contrast) -> pd.Series:
    """For each arm of the fit, the share of rows for which it is estimated to be the best."""
    contrast = subsample(contrast)
    fit, labels = contrast.fit, contrast.sample.treatment.labels
    rows = Subjects.read(contrast)
    x = rows.x[rows.typical(DESCRIBED_ROWS)]
    if fit.sample.modifiers is None:
        means = outcomes_under(contrast, x, np.arange(float(len(labels))))
    else:
        means = np.pad(joint_effects(fit, x, None)[0], [(0, 0), (1, 0)])
    best = (fit.sign * means).argmax(1)
    return pd.Series(np.bincount(best, minlength=len(labels)) / len(x), list(labels))


def usual_response(contrast: Contrast) -> pd.DataFrame | None:
    """The mean outcome at a few of the doses that rows got, if the treatment has a response."""
    sample = contrast.sample
    if not sample.treatment.allows("dose_response"):
        return None
    doses = np.unique(round_quantiles(sample.t, _USUAL_DOSES, sample.shards))
    with silenced(OverlapWarning):
        response = dose_response(Subjects.read(contrast), doses).table(0.05)
    return response.rename(sample.treatment.label)
