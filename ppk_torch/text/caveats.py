"""Sentences on how a study was run and what it assumes, for the summary and the report."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any

from ppk_torch.data import rounding
from ppk_torch.data.wording import count, join
from ppk_torch.errors import InputError
from ppk_torch.fitted.contrast import Contrast
from ppk_torch.study.censoring import horizon_of
from ppk_torch.study.other_rows import MANY_LOST
from ppk_torch.text import names
from ppk_torch.text.counts import Counts
from ppk_torch.text.units import Unit

HIDDEN_CONFOUNDING = (
    "These are causal effects only if the covariates include everything that influenced both who "
    "was treated and the outcome. No check on the data can rule out hidden confounding."
)
KNOWN_CHANCES = (
    "These are causal effects if the treatment really was assigned with the chances that were "
    "supplied, which would rule out hidden confounding."
)
NO_COVARIATES = (
    "Nothing is adjusted for, so these are causal effects only if the treatment was assigned at "
    "random. Otherwise they are plain differences between the rows."
)
AT_RANDOM = (
    "These are causal effects, as {} was assigned at random{}. They are the effects of that "
    "assignment on rows like these, and may not carry over to other people or times."
)
INDEPENDENT_ROWS = (
    "Rows are taken as independent. If they come in clusters, such as households or schools, the "
    "intervals may be too short."
)


def assumption(contrast: Contrast) -> str:
    return " ".join(filter(None, [_of_treatment(contrast), contrast.fit.link.family.assumption]))


def _of_treatment(contrast: Contrast) -> str:
    sample, nouns = contrast.sample, contrast.sample.treatment.nouns
    is_known = sample.known_scores is not None
    if nouns.assumption:
        return nouns.assumption
    if sample.randomized:
        return AT_RANDOM.format(nouns.randomized, ", with the chances supplied" * is_known)
    if is_known:
        return KNOWN_CHANCES
    return HIDDEN_CONFOUNDING if sample.has_covariates else NO_COVARIATES


def outcome_name(contrast: Contrast) -> str:
    return contrast.fit.link.family.outcome_name(names.column(contrast.sample.outcome_name))


def side_names(contrast: Contrast) -> tuple[str, str]:
    """The control and the treatment, in words."""
    treatment = contrast.sample.treatment
    return names.arm(treatment, contrast.control), names.arm(treatment, contrast.treated)


def rows_used(n_rows: int, left_out: int) -> str:
    if isinstance(left_out, bool) or not isinstance(left_out, Integral) or left_out < 0:
        raise InputError(
            f"left_out is {left_out!r}, but it must be a whole number from 0: how many rows were "
            "dropped before the fit."
        )
    return count(n_rows, "row") + f" ({left_out:,} more left out)" * bool(left_out)


def many_left_out(n_rows: int, left_out: int) -> str | None:
    """A sentence for the headline, if so many rows were dropped that it belongs there."""
    total = n_rows + left_out
    if left_out / total < MANY_LOST:
        return None
    return (
        f"{rounding.share(left_out / total).capitalize()} of the rows were left out ({left_out:,} "
        f"of {total:,}). The findings are about the rest, and are biased if being left out is "
        "tied to the outcome."
    )


def base_rate_sentence(contrast: Contrast, unit: Unit) -> str | None:
    if not unit.in_points:
        return None
    among = contrast.sample.treatment.nouns.base_rows
    return f"The base rate of {outcome_name(contrast)} is {unit.base_rate} among {among}."


def design_sentences(contrast: Contrast, counts: Counts) -> list[str]:
    """What was said of the design, where that is not the usual."""
    sample, found = contrast.sample, []
    if (horizon := horizon_of(sample)) is not None:
        chosen = ", which was chosen from the follow-up" * (
            contrast.fit.parameters["horizon"] is None
        )
        found.append(
            f"An effect is a gain in the mean time until the event, counted up to a horizon of "
            f"{horizon:,.10g}{chosen}."
        )
    if n_clusters := counts.n_clusters:
        found.append(f"The rows come in {n_clusters:,} clusters, which the intervals allow for.")
    if counts.effective_rows:
        found.append(
            f"The rows are weighted, which makes them worth about {counts.effective_rows:,.0f} "
            "equal ones."
        )
    if sample.modifiers is not None:
        found.append(
            f"The effect may depend on {join(list(map(names.column, sample.modifiers)))} alone. "
            "Every covariate is adjusted for."
        )
    if counts.n_subsampled < counts.n_rows:
        found.append(
            "The fit and the averages use every row. The checks, the test of variation, the plots "
            f"and any rule use a sample of {counts.n_subsampled:,} rows."
        )
    return found


def direction_sentences(contrasts: Iterable[Contrast]) -> list[str]:
    """Of the outcomes of these contrasts, those for which lower is better."""
    lower = [outcome_name(own) for own in contrasts if own.fit.lower_is_better]
    if not lower:
        return []
    return [f"Lower {join(lower)} is better, so a negative effect is a benefit."]


def phrase(template: str, contrast: Contrast, **more: Any) -> str:
    """One of a treatment's `Nouns`, filled in for a contrast."""
    before, after = side_names(contrast)
    name = names.column(contrast.sample.treatment.name)
    roles = {role: names.column(own) for role, own in contrast.sample.treatment.roles.items()}
    return template.format(name=name, **roles, before=before, after=after, **more)


def column_readings(contrast: Contrast) -> list[list[str]]:
    """For each covariate: its name, what it was read as, and its values in words."""
    rows = []
    for name, row in contrast.sample.encoder.describe().iterrows():
        missing = f"; {row['missing']:,} missing" if row["missing"] else ""
        rows.append([names.column(name), row["read_as"], row["detail"] + missing])
    return rows
