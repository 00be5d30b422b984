"""One self-contained HTML page, for a reader without the mathematics."""

import os
from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from ppk_torch import __version__
from ppk_torch.data.wording import join, label
from ppk_torch.errors import InputError
from ppk_torch.estimator import (
    PropensityPatchworkKriging,
    contrasts_by_outcome,
    each_contrast,
    each_outcome,
    first_fit,
)
from ppk_torch.fitted.fit import require_rows
from ppk_torch.policy.tree import PolicyTree
from ppk_torch.report import comparisons, decisions, designs, headline, sections
from ppk_torch.report.blocks import PageTable, Section, typeset
from ppk_torch.report.checks import checks
from ppk_torch.runtime.atomic import atomic_write
from ppk_torch.text import caveats, names
from ppk_torch.text.findings import (
    Findings,
    findings_of,
    leading,
    notes_of,
    unanswered,
    usual_response,
)
from ppk_torch.text.group_findings import GroupFindings, clearest, verdict
from ppk_torch.text.outcome_table import adjustment, outcome_cells
from ppk_torch.text.units import Unit


def write_report(
    model: PropensityPatchworkKriging,
    path: str | os.PathLike[str],
    by: Any = None,
    notes: Iterable[str] = (),
    *,
    sensitivity: pd.DataFrame | None = None,
    left_out: int = 0,
    benchmark: Any = None,
    times: float = 1,
    policy: PolicyTree | None = None,
    title: str | None = None,
    labels: Mapping[Any, str] | None = None,
) -> None:
    """Write the page of `render_report` to `path`. A failure leaves an earlier file intact.

    Of a sharded fit, every rank makes the call and rank 0 writes.
    """
    shards = first_fit(model).resources.shards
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
            times=times,
            policy=policy,
            title=title,
            labels=labels,
        )
        if file:
            file.write(page.encode("utf-8", errors="replace"))


def render_report(
    model: PropensityPatchworkKriging,
    by: Any = None,
    notes: Iterable[str] = (),
    *,
    sensitivity: pd.DataFrame | None = None,
    left_out: int = 0,
    benchmark: Any = None,
    times: float = 1,
    policy: PolicyTree | None = None,
    title: str | None = None,
    labels: Mapping[Any, str] | None = None,
) -> str:
    """The findings, warnings and checks of a fitted model, as HTML that loads nothing else.

    Parameters
    ----------
    model : a fitted estimator
    by : optional
        Groups to compare, as in `average_effect`. A clear difference opens the page.
    notes : list of str
        Further sentences on the data, such as how a file was read.
    sensitivity : DataFrame, optional
        The result of `ppk_torch.sensitivity.sensitivity`, for a section on K and B.
    left_out : int
        How many rows were dropped before the fit. From 5% of all rows, the headline says so.
    benchmark : covariate, optional
        What a hidden confounder is compared with. By default, the strongest covariate.
    times : float
        The hidden confounder is this many times as strong as that.
    policy : optional
        The result of `policy_tree`, at its default `alpha`. Without it, a default tree is shown
        only if it clearly beats the best single arm.
    title : str, optional
        The page's heading.
    labels : dict, optional
        The words to show for outcomes, covariates, the treatment and its arms, by their names.
    """
    fit = first_fit(model)
    require_rows(fit, "The report of a fit")
    if len(model.outcomes_) > 1 and not (policy is None and sensitivity is None):
        raise InputError(
            "policy and sensitivity are of one outcome, and the model has several. Report on "
            "model.outcome(name), or leave them out."
        )
    sample = fit.sample
    grouped = [getattr(by, "name", None), *getattr(by, "columns", ())]
    columns = [*model.outcomes_, sample.treatment.name, *sample.encoder.covariates, *grouped]
    columns += sample.treatment.roles.values()
    with (
        fit.resources.shards.together("render_report"),
        names.labelled(labels, list(map(str, columns)), sample.treatment.labels),
    ):
        found = findings_of(*contrasts_by_outcome(model))
        contrast, counts = found[0][0].contrast, found[0][0].counts
        rows = caveats.rows_used(counts.n_rows, left_out)
        groups = [[] if by is None else [GroupFindings.of(f, by) for f in own] for own in found]
        every = [own for each in groups for own in each]
        asked = benchmark, times, policy
        outcomes = [
            _outcome(*own, every, *asked)
            for own in zip(each_outcome(model), found, groups, strict=True)
        ]
        place = _clearest_outcome(found)
        lead = outcomes[place]
        opening, overview = lead["opening"], None
        if len(outcomes) > 1:
            opening = headline.of_outcomes(lead["average"], lead["findings"], found)
            header, *cells = outcome_cells(found)
            cells = [[own[0], *map(typeset, own[1:])] for own in cells]
            overview = {"table": PageTable(header, cells), "remark": adjustment(found)}
        notes = [notes] if isinstance(notes, str) else notes
        remarks = map(names.for_reader, notes_of(found, "remarks"))
        contrasts = [own[0].contrast for own in found]
        unit = Unit.of(counts)
        return render(
            "page.html",
            title=None if title is None else str(title),
            treatment=names.column(sample.treatment.name),
            on=join(list(map(caveats.outcome_name, contrasts))),
            sample=sample,
            introduction=caveats.phrase(
                sample.treatment.nouns.introduction, contrast, counts=counts
            ),
            rows=rows,
            design=caveats.design_sentences(contrast, counts)
            + caveats.direction_sentences(contrasts),
            opening=opening,
            left_out=caveats.many_left_out(counts.n_rows, left_out),
            assumption=caveats.assumption(contrast),
            independence=None if counts.n_clusters else caveats.INDEPENDENT_ROWS,
            lead=lead,
            lead_number=1 + place,
            outcomes=outcomes,
            overview=overview,
            refits=None if sensitivity is None else sections.refits(sensitivity, unit),
            columns=PageTable(["Column", "Read as", "Values"], caveats.column_readings(contrast)),
            notes=list(dict.fromkeys([*notes, *remarks])),
            method=sections.method(lead["findings"]),
            version=__version__,
        )


def _clearest_outcome(found: list[list[Findings]]) -> int:
    """The outcome with the clearest effect, or the first if none has a clear one."""
    clear = [[own for own in each if own.is_clear and not own.no_answer] for each in found]
    return int(np.argmin([min((own.p_value for own in each), default=1) for each in clear]))


def _outcome(
    model: PropensityPatchworkKriging,
    found: list[Findings],
    groups: list[GroupFindings],
    every: list[GroupFindings],
    benchmark: Any,
    times: float,
    policy: PolicyTree | None,
) -> Section:
    """All that the page says of one outcome. ``every`` has the groups of all the outcomes."""
    contrast, models, several = found[0].contrast, each_contrast(model), len(found) > 1
    gap = clearest(groups)
    differs = gap is not None and verdict(groups[gap], every)[0]
    shown = gap if gap is not None and differs else leading(found)
    confounding = decisions.confounding(models[shown], found[shown], benchmark, times)
    rule = decisions.rule(model, found, policy)
    effects = [
        _effect(each, findings, groups[i] if groups else None, every)
        for i, (each, findings) in enumerate(zip(models, found, strict=True))
    ]
    response = usual_response(contrast)
    if no_answer := unanswered(found):
        average = headline.of_average(found[0])
    elif several:
        average = headline.of_best_arm(found[leading(found)], found)
    elif response is not None:
        average = headline.of_dose(found[0], response)
    else:
        average = headline.of_one_effect(found[0], effects[0]["importance"])
    if rule and not no_answer:
        average = replace(average, remarks=[*average.remarks, rule["in_short"]])
    threats = (threat for own in found for threat in own.threats if threat != no_answer)
    is_gap = differs and not no_answer
    unit = Unit.of(found[0].counts)
    return {
        "name": caveats.outcome_name(contrast),
        "unit": unit,
        "findings": found[shown],
        "average": average,
        "opening": headline.of_groups(found[shown], groups[shown], every) if is_gap else average,
        "is_gap": is_gap,
        "shown": shown,
        "no_answer": no_answer,
        "confounding": None if no_answer else confounding,
        "rule": rule,
        "effects": effects,
        "threats": list(dict.fromkeys(map(names.for_reader, threats))),
        "doubts": _doubts(effects),
        "design": None if no_answer else designs.section(model),
        "arms": comparisons.arms(found) if several else None,
        "dose": None if response is None else comparisons.dose(model, response, unit),
    }


def _effect(
    model: PropensityPatchworkKriging,
    findings: Findings,
    own: GroupFindings | None,
    groups: list[GroupFindings],
) -> Section:
    """All that the page says of one comparison."""
    contrast, variation, importance = model.contrasts_[0], None, None
    if contrast.sample.has_covariates:
        importance = model.covariate_importance()
        grouped = [] if own is None else list(map(str, own.table.index.names))
        variation = {
            "drivers": sections.drivers(contrast, importance, grouped),
            "projection": sections.projection(model, importance, findings),
        }
    control, treated = caveats.side_names(contrast)
    return {
        "control": control,
        "treated": treated,
        "findings": findings,
        "importance": importance,
        "headline": headline.of_average(findings),
        "points": headline.points(findings, importance),
        "averages": comparisons.averages(findings),
        "groups": None if own is None else comparisons.groups(contrast, own, groups),
        "map": sections.map_of_effects(contrast),
        "variation": variation,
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


def render(template: str, **content: Any) -> str:
    environment = Environment(
        loader=PackageLoader("ppk_torch.report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(label=label, typeset=typeset)
    return environment.get_template(template).render(**content)
