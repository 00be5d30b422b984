"""One self-contained HTML page, for a reader without the mathematics."""

import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from ppk_torch import __version__
from ppk_torch.analysis.findings import HIDDEN_CONFOUNDING, Findings, design_sentences
from ppk_torch.errors import DataWarning, InputError
from ppk_torch.report import sections
from ppk_torch.report.blocks import PageTable, estimates_table
from ppk_torch.report.checks import checks
from ppk_torch.report.headline import headline
from ppk_torch.runtime.atomic import atomic_write
from ppk_torch.runtime.warning import silenced

if TYPE_CHECKING:
    from ppk_torch.estimator import PropensityPatchworkKriging

_PROJECTED_COVARIATES = 10


def write_report(
    model: "PropensityPatchworkKriging",
    path: str | os.PathLike[str],
    by: Any = None,
    notes: Iterable[str] = (),
    *,
    sensitivity: pd.DataFrame | None = None,
) -> None:
    """Write the page of `render_report` to `path`. A failure leaves an earlier file intact."""
    with atomic_write(path) as file:
        page = render_report(model, by, notes, sensitivity=sensitivity)
        file.write(page.encode("utf-8", errors="replace"))


def render_report(
    model: "PropensityPatchworkKriging",
    by: Any = None,
    notes: Iterable[str] = (),
    *,
    sensitivity: pd.DataFrame | None = None,
) -> str:
    """The findings, warnings and checks of a fitted model, as HTML that loads nothing else.

    Parameters
    ----------
    model : a fitted estimator
    by : optional
        Groups to compare, as in `average_effect`.
    notes : list of str
        Further sentences on the data, such as how a file was read.
    sensitivity : DataFrame, optional
        The result of `ppk_torch.sensitivity.sensitivity`, for a section on K and B.
    """
    state, notes = model._state(), [notes] if isinstance(notes, str) else notes
    views = list(model._by_arm().values()) if state.has_several_effects else [model]
    effects = [_effect(view, by) for view in views]
    found = [effect["findings"] for effect in effects]
    cautions = list(dict.fromkeys(caution for findings in found for caution in findings.cautions))
    environment = Environment(
        loader=PackageLoader("ppk_torch.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("page.html").render(
        sample=state.sample,
        n_rows=f"{len(state.scores):,}",
        n_treated=f"{int((state.side == 1).sum()):,}",
        design=design_sentences(state),
        hidden_confounding=HIDDEN_CONFOUNDING,
        cautions=cautions,
        effects=effects,
        arms=sections.arms(model, found) if state.has_several_effects else None,
        dose=None if state.sample.n_arms else sections.dose(model),
        refits=None if sensitivity is None else sections.refits(sensitivity),
        columns=sections.columns(state),
        notes=[note for note in dict.fromkeys(notes) if note not in cautions],
        method=sections.method(views[0]._state(), found[0]),
        version=__version__,
    )


def _effect(model: "PropensityPatchworkKriging", by: Any) -> sections.Section:
    """All that the page says of one comparison."""
    state = model._state()
    groups = None if by is None else sections.groups(model, by)
    findings, importance = Findings.of(state), model.covariate_importance()
    return {
        "arms": state.arms,
        "findings": findings,
        "headline": headline(state, findings, importance),
        "averages": sections.averages(findings),
        "groups": groups,
        "map": sections.map_of_effects(state),
        "drivers": sections.drivers(state, importance),
        "projection": _projection(model, importance, findings.method),
        "checks": checks(model, findings),
    }


def _projection(
    model: "PropensityPatchworkKriging", importance: pd.DataFrame, method: str
) -> PageTable | None:
    """Slopes on the leading covariates, or None if the rows are too few for so many terms."""
    covariates = model._state().sample.table[importance.index[:_PROJECTED_COVARIATES]]
    try:
        with silenced(DataWarning):
            slopes = model.best_linear_projection(covariates, method=method).iloc[1:]
    except InputError:
        return None
    return estimates_table(slopes, "Covariate", "Change in effect", same_units=False)
