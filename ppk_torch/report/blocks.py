"""The pieces that a page is made of. All hold plain text, which the template escapes."""

import base64
import io
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd
from matplotlib import style
from matplotlib.figure import Figure

from ppk_torch.data.wording import label
from ppk_torch.report import drawing
from ppk_torch.runtime.warning import process_settings
from ppk_torch.text.units import Unit

Section = dict[str, Any]

# Narrow enough that the lettering stays legible when a figure fills a phone's screen.
_WIDTH, _HEIGHT = 4.3, 3.1
_STYLE = {
    # Text is left to the browser, which has fonts for every script.
    "svg.fonttype": "none",
    "svg.hashsalt": "ppk-torch",
    "font.sans-serif": ["Arial", "Helvetica", "Liberation Sans", "DejaVu Sans"],
    "font.size": 10.5,
    "legend.fontsize": 10,
    "axes.edgecolor": drawing.GREY,
    "axes.labelcolor": "#1c2430",
    "xtick.color": drawing.GREY,
    "ytick.color": drawing.GREY,
    "xtick.labelcolor": "#39424e",
    "ytick.labelcolor": "#39424e",
}


@dataclass(frozen=True)
class Picture:
    title: str
    caption: str
    source: str


@dataclass(frozen=True)
class PageTable:
    """A table of text. The first cell of each row is its heading."""

    header: list[str]
    rows: list[list[str]]


@dataclass(frozen=True)
class Check:
    """A diagnostic's question and verdict. `warning` is a sentence for the top of the page."""

    question: str
    verdict: str
    tone: Literal["good", "doubt", "plain"]
    text: str
    picture: Picture | None = None
    warning: str = ""
    table: PageTable | None = None


def picture(draw: Callable[..., Any], title: str, caption: str, n_lines: int = 0) -> Picture:
    """Call ``draw(ax=...)`` into an SVG data address, whatever the user's matplotlib settings."""
    # Those settings belong to the whole process, so threads take turns at swapping them.
    with process_settings(), style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Glyph \d+|Matplotlib currently does not support")
        height = drawing.height_for(n_lines) if n_lines else _HEIGHT
        figure = Figure(figsize=(_WIDTH, height), layout="constrained")
        draw(ax=figure.add_subplot())
        buffer = io.BytesIO()
        figure.savefig(buffer, format="svg", dpi=200, metadata={"Date": None, "Creator": None})
    encoded = base64.b64encode(buffer.getvalue()).decode("ascii")
    return Picture(title, caption, f"data:image/svg+xml;base64,{encoded}")


def typeset(numbers: str) -> str:
    """Numbers with true minus signs, at which a browser does not break the line."""
    return re.sub(r"(?<!\w)-(?=\d)", "−", numbers)


def estimates_table(
    table: pd.DataFrame,
    heading: str,
    quantity: str,
    unit: Unit,
    more: dict[str, list[str]] | None = None,
    absent: str | None = None,
    in_one_unit: bool = True,
) -> PageTable:
    """A row for each estimate, with its interval and then the columns in `more`.

    `absent` says why a row has no estimate. Rows that are `in_one_unit` share their rounding.
    """
    unit = unit.shared(table) if in_one_unit else unit

    def figures(row: pd.Series) -> list[str]:
        if absent and pd.isna(row["estimate"]):
            return [absent, ""]
        return [typeset(unit.estimate(row)), typeset(unit.interval(row))]

    more = more or {}
    rows = [
        [label(name), *figures(row), *rest]
        for (name, row), *rest in zip(table.iterrows(), *more.values(), strict=True)
    ]
    return PageTable([heading, quantity, "95% interval", *more], rows)


def with_interval(row: pd.Series, unit: Unit) -> str:
    return typeset(unit.with_interval(row))
