"""Sentences on how a study was run and what it assumes, for the summary and the report."""

from numbers import Integral
from typing import Any

from ppk_torch.data import rounding
from ppk_torch.data.wording import count, join, label
from ppk_torch.errors import InputError
from ppk_torch.fitted.contrast import Contrast
from ppk_torch.text.counts import Counts
from ppk_torch.text.units import Unit

MANY_LEFT_OUT = 0.05
HIDDEN_CONFOUNDING = (
    "These are causal effects only if the covariates include everything that influenced both who "
    "was treated and the outcome. No check on the data can rule out hidden confounding."
)
KNOWN_CHANCES = (
    "These are causal effects if the treatment really was assigned with the chances that were "
    "supplied, which would rule out hidden confounding."
)
INDEPENDENT_ROWS = (
    "Rows are taken as independent. If they come in clusters, such as households or schools, the "
    "intervals may be too short."
)


def assumption(contrast: Contrast) -> str:
    usual = HIDDEN_CONFOUNDING if contrast.sample.known_scores is None else KNOWN_CHANCES
    return contrast.sample.treatment.nouns.assumption or usual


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
    if left_out / total < MANY_LEFT_OUT:
        return None
    return (
        f"{rounding.share(left_out / total).capitalize()} of the rows were left out ({left_out:,} "
        f"of {total:,}). The findings are about the rest, and are biased if being left out is "
        "tied to the outcome."
    )


def base_rate_sentence(contrast: Contrast, unit: Unit) -> str | None:
    if not unit.in_points:
        return None
    sample = contrast.sample
    among = sample.treatment.nouns.base_rows
    return f"The base rate of {sample.outcome_name} is {unit.base_rate} among {among}."


def design_sentences(contrast: Contrast, counts: Counts) -> list[str]:
    """What was said of the design, where that is not the usual."""
    sample, found = contrast.sample, []
    if n_clusters := counts.n_clusters:
        found.append(f"The rows come in {n_clusters:,} clusters, which the intervals allow for.")
    if counts.effective_rows:
        found.append(
            f"The rows are weighted, which makes them worth about {counts.effective_rows:,.0f} "
            "equal ones."
        )
    if sample.modifiers is not None:
        found.append(
            f"The effect may depend on {join(list(sample.modifiers))} alone. Every covariate is "
            "adjusted for."
        )
    if counts.n_subsampled < counts.n_rows:
        found.append(
            "The fit and the averages use every row. The checks, the test of variation, the plots "
            f"and any rule use a sample of {counts.n_subsampled:,} rows."
        )
    if contrast.fit.lower_is_better:
        found.append(f"Lower {sample.outcome_name} is better, so a negative effect is a benefit.")
    return found


def phrase(template: str, contrast: Contrast, **more: Any) -> str:
    """One of a treatment's `Nouns`, filled in for a contrast."""
    names = {"before": label(contrast.control), "after": label(contrast.treated)}
    return template.format(name=contrast.sample.treatment.name, **names, **more)


def column_readings(contrast: Contrast) -> list[list[str]]:
    """For each covariate: its name, what it was read as, and its values in words."""
    rows = []
    for name, row in contrast.sample.encoder.describe().iterrows():
        missing = f"; {row['missing']:,} missing" if row["missing"] else ""
        rows.append([name, row["read_as"], row["detail"] + missing])
    return rows
