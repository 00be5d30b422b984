"""The main findings of a fit."""

import itertools
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from ppk_torch.data import rounding
from ppk_torch.data.ordering import round_quantiles
from ppk_torch.data.wording import count, join, listing
from ppk_torch.diagnostics.heterogeneity import heterogeneity_of
from ppk_torch.errors import DataWarning, OverlapWarning
from ppk_torch.fitted.contrast import Contrast, Contrasts
from ppk_torch.fitted.effects import joint_effects, training_effects_at
from ppk_torch.fitted.gaps import gappy_confounders
from ppk_torch.fitted.outcomes import outcomes_under
from ppk_torch.fitted.subsample import subsample
from ppk_torch.inference.averages import arm_means, average_effect, averages_of
from ppk_torch.inference.curves import dose_response
from ppk_torch.inference.design_checks import design_problems
from ppk_torch.inference.estimates import Estimates, critical_value
from ppk_torch.inference.multiplicity import adjusted_p_values
from ppk_torch.inference.randomization import randomization_problems
from ppk_torch.inference.subjects import Request, Subjects
from ppk_torch.inference.support import overlap_problem
from ppk_torch.inference.thin_arms import FEW_IN_ARM
from ppk_torch.inference.threats import complete_average, missing_data_problems, no_answer
from ppk_torch.runtime.memo import remembered
from ppk_torch.runtime.warning import silenced
from ppk_torch.text import names
from ppk_torch.text.counts import Counts
from ppk_torch.text.units import Unit
from ppk_torch.treatments.influence import TARGETS

DESCRIBED_ROWS = 2500
FEW_CLUSTERS = 15
_USUAL_DOSES = (0.05, 0.25, 0.5, 0.75, 0.95)


@dataclass(frozen=True)
class Findings:
    """What the summary and the report both state of one comparison.

    `effect` and `variance` are the posterior's at `rows` of the subsample: all, or a random few
    thousand, which describe the spread well enough at a fraction of the cost.
    """

    contrast: Contrast
    counts: Counts
    method: str
    target: str  # the population whose average the data can support
    overlap_problem: str | None
    no_answer: str | None  # why no average is to be relied on
    complete: pd.Series | None  # the target's average over the rows without gaps in a confounder
    averages: pd.DataFrame
    estimates: Estimates  # of the target's average
    means: pd.DataFrame | None  # of the outcome on each side, if the target is all rows
    ratio: pd.Series | None  # of the target's mean outcomes, for a family that has one
    rows: np.ndarray
    effect: np.ndarray
    variance: np.ndarray
    heterogeneity_p_value: float  # NaN without covariates
    threats: list[str]  # what may change the findings
    remarks: list[str]  # and what will not
    unit: Unit
    p_value: float  # of the target's average, allowing for `n_tests` such averages
    n_tests: int = 1

    @classmethod
    def of(cls, contrast: Contrast) -> "Findings":
        sample, rows, counts = contrast.sample, Subjects.read(contrast), Counts.of(contrast)
        problem = overlap_problem(contrast)
        # Where all rows had the same chances, every population is the same one.
        is_alike = sample.known_scores is None and (sample.randomized or not sample.has_covariates)
        targets = TARGETS if sample.treatment.allows("target") and not is_alike else ("all",)
        target = "overlap" if problem and "overlap" in targets else "all"
        method = "aipw" if counts.n_smaller_arm >= FEW_IN_ARM else "posterior"
        populations = sorted(targets, key=lambda name: name != target)
        with silenced(DataWarning):
            each = [averages_of(rows, Request(name, method=method)) for name in populations]
            ratio = means = None
            if contrast.fit.link.family.shows_ratio:
                ratio = average_effect(rows, Request(target, method=method), scale="ratio").iloc[0]
        if (target, method) == ("all", "aipw") and sample.treatment.allows("arm_means"):
            means = arm_means((contrast,), Request())
        described, effect, variance = _described(subsample(contrast), DESCRIBED_ROWS)
        variation = np.nan
        if sample.has_covariates:
            variation = heterogeneity_of(subsample(contrast)).loc["any", "p_value"]
        threats = list(dict.fromkeys(_threats(contrast, counts)))
        averages = pd.concat([own.table for own in each])
        return cls(
            contrast=contrast,
            counts=counts,
            method=method,
            target=target,
            overlap_problem=problem,
            no_answer=no_answer(contrast),
            complete=complete_average(contrast, target),
            averages=averages,
            estimates=each[0].estimates,
            means=means,
            ratio=ratio if ratio is not None and np.isfinite(ratio["lower"]) else None,
            rows=described,
            effect=effect,
            variance=variance,
            heterogeneity_p_value=float(variation),
            threats=threats,
            remarks=[*(note for note in sample.notes if note not in threats), *_screened(contrast)],
            unit=Unit.of(counts),
            p_value=float(averages.loc[target, "p_value"]),
        )

    @property
    def cautions(self) -> list[str]:
        return [*self.threats, *self.remarks]

    @property
    def population(self) -> str | None:
        """Whom the design's averages are among, if not all the rows."""
        return self.contrast.sample.treatment.nouns.population

    @property
    def is_clear(self) -> bool:
        """Whether the average differs from zero, once every comparison is allowed for."""
        return self.p_value < 0.05

    @property
    def p_text(self) -> str:
        allowance = f", allowing for {self.n_tests:,} comparisons" * (self.n_tests > 1)
        return rounding.p_value(self.p_value) + allowance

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
        gappy = join(list(map(names.column, gappy_confounders(self.contrast.fit))))
        return (
            f"Gaps in {gappy} may bias the average. Over the complete rows it is "
            f"{self.unit.with_interval(self.complete)}."
        )

    @property
    def e_value_sentence(self) -> str | None:
        """Beside a risk ratio, unless the design rules out a hidden confounder."""
        ratio, sample = self.ratio, self.contrast.sample
        if ratio is None or "e_value" not in ratio or sample.is_by_design:
            return None
        if not sample.treatment.allows("confounding_bounds"):
            return None
        return (
            f"Its E-value is {ratio['e_value']:.2f}, and {ratio['e_value_limit']:.2f} for the "
            "interval: to explain it away, a hidden confounder needs a risk ratio that large with "
            "both the treatment and the outcome."
        )

    @property
    def varies(self) -> bool:
        return self.heterogeneity_p_value < 0.05

    @property
    def n_clipped(self) -> int:
        return int(self.averages.loc["all", "n_clipped"])


def findings_of(*by_outcome: Contrasts) -> list[list[Findings]]:
    """For each outcome, each comparison's findings, with p-values that allow for them all."""
    found = [[Findings.of(contrast) for contrast in contrasts] for contrasts in by_outcome]
    estimates = [own.estimates for each in found for own in each]
    p_values = iter(adjusted_p_values(estimates, by_outcome[0][0].sample.sampling))
    together = []
    for contrasts, each in zip(by_outcome, found, strict=True):
        problems = randomization_problems(contrasts)
        unit = each[0].unit.shared(pd.DataFrame([own.average for own in each]))
        together.append(
            [
                replace(
                    own,
                    threats=[*problems, *own.threats],
                    unit=unit,
                    p_value=next(p_values).item(),
                    n_tests=len(estimates),
                )
                for own in each
            ]
        )
    return together


@remembered
def _described(contrast: Contrast, at_most: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rows = Subjects.read(contrast).described(at_most)
    return rows, *training_effects_at(contrast, rows)


def _screened(contrast: Contrast) -> list[str]:
    """Which columns of a wide table the model kept, if it set any aside."""
    if (screen := contrast.fit.input_map.screen) is None:
        return []
    names = contrast.sample.encoder.names
    kept = [names[j] for j in screen.kept]
    note = (
        f"Of {len(names):,} encoded columns, the model looks for curves and interactions in "
        f"{len(kept)}: {listing(kept, len(kept))}. The rest stood out less, and were set "
        "aside. They still enter the propensity score, and the outcome as a weighted sum."
    )
    if screen.has_effect_sum and contrast.sample.modifiers is None:
        note += " Together they move the effect too, which another such sum allows for."
    return [note]


def _threats(contrast: Contrast, counts: Counts) -> list[str]:
    """The gravest first."""
    threats = [
        *filter(None, [no_answer(contrast), overlap_problem(contrast)]),
        *design_problems(contrast),
        *missing_data_problems(contrast),
        *contrast.fit.notes,
    ]
    if (counts.n_clusters or FEW_CLUSTERS) < FEW_CLUSTERS:
        threats.append(
            f"There are only {counts.n_clusters} clusters, so intervals are wide, "
            "and less sure to hold their level."
        )
    if counts.n_smaller_arm < FEW_IN_ARM:
        threats.append(
            f"One arm has only {count(counts.n_smaller_arm, 'row')}, too few for doubly robust "
            "averages, so these come from the model alone. More rows in that arm are needed."
        )
    return [*threats, *contrast.sample.notes[: contrast.sample.n_threats]]


def notes_of(found: list[list[Findings]], kind: Literal["threats", "remarks"]) -> list[str]:
    """Each note once. One that is of some outcomes alone, and names none, follows their names."""
    outcomes: dict[str, dict[str, None]] = {}
    for own in itertools.chain(*found):
        for note in getattr(own, kind):
            outcomes.setdefault(note, {})[own.contrast.sample.outcome_name] = None
    return [
        note
        if len(of) == len(found) or all(repr(name) in note for name in of)
        else f"For {join(list(map(repr, of)))}: {note}"
        for note, of in outcomes.items()
    ]


def cautions_of(found: list[list[Findings]]) -> list[str]:
    """The threats to any outcome's comparisons, and then the remarks."""
    return notes_of(found, "threats") + notes_of(found, "remarks")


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
