"""One self-contained HTML page, for a reader without the mathematics."""

import os
from collections.abc import Iterable
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from ppk_torch import __version__
from ppk_torch.analysis import caveats
from ppk_torch.analysis.findings import Findings, leading, usual_response
from ppk_torch.analysis.group_findings import GroupFindings, clearest, label
from ppk_torch.analysis.policy_tree import PolicyTree
from ppk_torch.analysis.ranks import on_every_rank
from ppk_torch.report import comparisons, decisions, headline, sections
from ppk_torch.report.blocks import Section
from ppk_torch.report.checks import checks
from ppk_torch.runtime.atomic import atomic_write

if TYPE_CHECKING:
    from ppk_torch.estimator import PropensityPatchworkKriging


def write_report(
    model: "PropensityPatchworkKriging",
    path: str | os.PathLike[str],
    by: Any = None,
    notes: Iterable[str] = (),
    *,
    sensitivity: pd.DataFrame | None = None,
    left_out: int = 0,
    benchmark: Any = None,
    policy: PolicyTree | None = None,
) -> None:
    """Write the page of `render_report` to `path`. A failure leaves an earlier file intact.

    Of a sharded fit, every rank makes the call and rank 0 writes.
    """
    shards = model._state().resources.shards
    with (
        shards.together("write_report"),
        nullcontext() if shards.rank else atomic_write(path) as file,
    ):
        page = render_report(
            model,
            by,
            notes,
            sensitivity=sensitivity,
            left_out=left_out,
            benchmark=benchmark,
            policy=policy,
        )
        if file:
            file.write(page.encode("utf-8", errors="replace"))


@on_every_rank
def render_report(
    model: "PropensityPatchworkKriging",
    by: Any = None,
    notes: Iterable[str] = (),
    *,
    sensitivity: pd.DataFrame | None = None,
    left_out: int = 0,
    benchmark: Any = None,
    policy: PolicyTree | None = None,
) -> str:
    """The findings, warnings and checks of a fitted model, as HTML that loads nothing else.

    Parameters
    ----------
    model : a fitted estimator
    by : optional
        Groups to compare, as in `average_effect`. Their difference then opens the page.
    notes : list of str
        Further sentences on the data, such as how a file was read.
    sensitivity : DataFrame, optional
        The result of `ppk_torch.sensitivity.sensitivity`, for a section on K and B.
    left_out : int
        How many rows were dropped before the fit. From 5% of all rows, the headline says so.
    benchmark : covariate, optional
        What a hidden confounder is compared with. By default, the strongest covariate.
    policy : optional
        The result of `policy_tree`, at its default `alpha`. Without it, a default tree is shown
        where there are arms and evidence that the effect varies.
    """
    state, notes = model._state(), [notes] if isinstance(notes, str) else notes
    models = list(model._by_arm().values()) if state.has_several_effects else [model]
    views = [each._state() for each in models]
    found = [Findings.of(view) for view in views]
    counts, several = found[0].counts, state.has_several_effects
    rows = caveats.rows_used(counts.n_rows, left_out)
    groups = [
        GroupFindings.of(view, findings, by)
        for view, findings in zip(views, found, strict=True)
        if by is not None
    ]
    if (shown := clearest(groups)) is None:
        shown = leading(state, found)
    confounding = decisions.confounding(models[shown], found[shown], benchmark)
    rule = decisions.rule(model, found, policy)
    effects = [
        _effect(each, findings, groups[i] if groups else None, groups)
        for i, (each, findings) in enumerate(zip(models, found, strict=True))
    ]
    response = None if state.sample.n_arms else usual_response(state, counts)
    if clearest(groups) is not None:
        opening = headline.of_groups(views[shown], found[shown], groups[shown], groups)
    elif several:
        opening = headline.of_best_arm(views[shown], found[shown], found)
    elif response is not None:
        opening = headline.of_dose(state, found[0], response)
    else:
        opening = headline.of_two_arms(state, found[0], effects[0]["importance"])
    cautions = list(dict.fromkeys(caution for findings in found for caution in findings.cautions))
    return _render(
        sample=state.sample,
        rows=rows,
        counts=counts,
        unit=found[0].unit,
        design=caveats.design_sentences(state, counts),
        opening=opening,
        shown=shown,
        left_out=caveats.many_left_out(counts.n_rows, left_out),
        overlap_problem=found[shown].overlap_problem,
        assumption=caveats.assumption(state),
        confounding=confounding,
        rule=rule,
        cautions=cautions,
        independence=None if counts.n_clusters else caveats.INDEPENDENT_ROWS,
        doubts=_doubts(effects),
        effects=effects,
        arms=comparisons.arms(state, found) if several else None,
        dose=None if response is None else comparisons.dose(model, response, found[0].unit),
        refits=None if sensitivity is None else sections.refits(sensitivity, found[0].unit),
        columns=sections.columns(state),
        notes=[note for note in dict.fromkeys(notes) if note not in cautions],
        method=sections.method(views[shown], found[shown]),
        version=__version__,
    )


def _effect(
    model: "PropensityPatchworkKriging",
    findings: Findings,
    own: GroupFindings | None,
    groups: list[GroupFindings],
) -> Section:
    """All that the page says of one comparison."""
    state, importance = model._state(), model.covariate_importance()
    grouped = [] if own is None else list(map(str, own.table.index.names))
    return {
        "arms": state.arms,
        "findings": findings,
        "importance": importance,
        "headline": headline.of_average(state, findings),
        "points": headline.points(state, findings, importance),
        "averages": comparisons.averages(state, findings),
        "groups": None if own is None else comparisons.groups(state, own, groups),
        "map": sections.map_of_effects(state),
        "drivers": sections.drivers(state, importance, grouped),
        "projection": sections.projection(model, importance, findings),
        "checks": checks(model, findings),
    }


def _doubts(effects: list[Section]) -> dict[str, list[int]]:
    """Each warning from the checks, once, with the positions of the comparisons that it is of."""
    found: dict[str, list[int]] = {}
    for position, effect in enumerate(effects):
        for check in effect["checks"]:
            if check.warning:
                found.setdefault(check.warning, []).append(position)
    return found


def _render(**content: Any) -> str:
    environment = Environment(
        loader=PackageLoader("ppk_torch.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["label"] = label
    return environment.get_template("page.html").render(**content)
