"""One self-contained HTML page, for a reader without the mathematics."""

import os
from collections.abc import Iterable
from contextlib import nullcontext
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from ppk_torch import __version__
from ppk_torch.data.wording import label
from ppk_torch.estimator import PropensityPatchworkKriging, each_contrast
from ppk_torch.fitted.fit import require_rows
from ppk_torch.policy.tree import PolicyTree
from ppk_torch.report import comparisons, decisions, headline, sections
from ppk_torch.report.blocks import PageTable, Section, typeset
from ppk_torch.report.checks import checks
from ppk_torch.runtime.atomic import atomic_write
from ppk_torch.text import caveats
from ppk_torch.text.findings import Findings, cautions_of, leading, unanswered, usual_response
from ppk_torch.text.group_findings import GroupFindings, clearest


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
) -> None:
    """Write the page of `render_report` to `path`. A failure leaves an earlier file intact.

    Of a sharded fit, every rank makes the call and rank 0 writes.
    """
    shards = model.fit_.resources.shards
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
    times : float
        The hidden confounder is this many times as strong as that.
    policy : optional
        The result of `policy_tree`, at its default `alpha`. Without it, a default tree is shown
        where there are arms and evidence that the effect varies.
    """
    require_rows(model.fit_, "The report of a fit")
    with model.fit_.resources.shards.together("render_report"):
        notes = [notes] if isinstance(notes, str) else notes
        contrast, models = model.contrasts_[0], each_contrast(model)
        found = [Findings.of(own) for own in model.contrasts_]
        counts, several = found[0].counts, len(found) > 1
        rows = caveats.rows_used(counts.n_rows, left_out)
        groups = [] if by is None else [GroupFindings.of(findings, by) for findings in found]
        if (shown := clearest(groups)) is None:
            shown = leading(found)
        confounding = decisions.confounding(models[shown], found[shown], benchmark, times)
        rule = decisions.rule(model, found, policy)
        effects = [
            _effect(each, findings, groups[i] if groups else None, groups)
            for i, (each, findings) in enumerate(zip(models, found, strict=True))
        ]
        response = usual_response(contrast)
        if no_answer := unanswered(found):
            opening = headline.of_average(found[0])
        elif clearest(groups) is not None:
            opening = headline.of_groups(found[shown], groups[shown], groups)
        elif several:
            opening = headline.of_best_arm(found[shown], found)
        elif response is not None:
            opening = headline.of_dose(found[0], response)
        else:
            opening = headline.of_one_effect(found[0], effects[0]["importance"])
        cautions, nouns = cautions_of(found), contrast.sample.treatment.nouns
        return render(
            "page.html",
            sample=contrast.sample,
            introduction=caveats.phrase(nouns.introduction, contrast, counts=counts),
            rows=rows,
            unit=found[0].unit,
            design=caveats.design_sentences(contrast, counts),
            opening=opening,
            shown=shown,
            left_out=caveats.many_left_out(counts.n_rows, left_out),
            overlap_problem=found[shown].overlap_problem,
            assumption=caveats.assumption(contrast),
            no_answer=no_answer,
            confounding=None if no_answer else confounding,
            rule=rule,
            cautions=cautions,
            independence=None if counts.n_clusters else caveats.INDEPENDENT_ROWS,
            doubts=_doubts(effects),
            effects=effects,
            arms=comparisons.arms(found) if several else None,
            dose=None if response is None else comparisons.dose(model, response, found[0].unit),
            refits=None if sensitivity is None else sections.refits(sensitivity, found[0].unit),
            columns=PageTable(["Column", "Read as", "Values"], caveats.column_readings(contrast)),
            notes=[note for note in dict.fromkeys(notes) if note not in cautions],
            method=sections.method(found[shown]),
            version=__version__,
        )


def _effect(
    model: PropensityPatchworkKriging,
    findings: Findings,
    own: GroupFindings | None,
    groups: list[GroupFindings],
) -> Section:
    """All that the page says of one comparison."""
    contrast, importance = model.contrasts_[0], model.covariate_importance()
    grouped = [] if own is None else list(map(str, own.table.index.names))
    return {
        "contrast": contrast,
        "findings": findings,
        "importance": importance,
        "headline": headline.of_average(findings),
        "points": headline.points(findings, importance),
        "averages": comparisons.averages(findings),
        "groups": None if own is None else comparisons.groups(contrast, own, groups),
        "map": sections.map_of_effects(contrast),
        "drivers": sections.drivers(contrast, importance, grouped),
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
