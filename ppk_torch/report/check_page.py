"""The page of ``ppk check``."""

from collections.abc import Iterable
from functools import partial

import pandas as pd
from matplotlib.axes import Axes

from ppk_torch import __version__
from ppk_torch.data.wording import count
from ppk_torch.policy.checkup import Checkup
from ppk_torch.report.blocks import PageTable, estimates_table, picture, typeset
from ppk_torch.report.check_plots import draw_calibration
from ppk_torch.report.page import render
from ppk_torch.text import checkup as words
from ppk_torch.text.units import Unit

_CAPTION = "Rows in groups of rising predicted effect, with 95% intervals."


def render_check(checkup: Checkup, notes: Iterable[str]) -> str:
    checks = []
    for result, own in words.wordings(checkup):
        drawn = None
        if result.curve is not None:
            draw = partial(_draw, result.curve, words.effect_unit(checkup))
            drawn = picture(draw, "Observed against predicted effects", _CAPTION)
        table = estimates_table(own.table, "", own.unit.heading("Estimate"), own.unit)
        checks.append({"words": own, "failed": result.failed, "table": table, "picture": drawn})
    return render(
        "check.html",
        sample=checkup.contrasts[0].sample,
        rows=count(checkup.n_rows, "row"),
        verdict=words.verdict(checkup),
        notes=list(notes),
        drifted=_drift_table(checkup, True),
        steady=_drift_table(checkup, False),
        shift=words.SHIFT,
        checks=checks,
        failing=words.FAILING * checkup.has_outcomes,
        version=__version__,
    )


def _draw(curve: pd.DataFrame, unit: Unit, ax: Axes | None) -> Axes:
    """The calibration plot, whose axes name no base rate, since an export has none."""
    ax = draw_calibration(curve, unit, ax)
    ax.set(xlabel=unit.heading("Predicted effect"), ylabel=unit.heading("Observed effect"))
    return ax


def _drift_table(checkup: Checkup, flagged: bool) -> PageTable:
    header, *rows = words.drift_cells(checkup, flagged)
    header = ["Share of rows where", *(name[0].upper() + name[1:] for name in header[2:])]
    # Only a table's first column wraps on a narrow screen, so all the words go there.
    cells = [[f"{name} is {where}", *map(typeset, rest)] for name, where, *rest in rows]
    return PageTable(header, cells)
