"""What the plots share: colours, plain text, and the drawing of intervals."""

import functools
import re
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from ppk_torch.data.wording import label
from ppk_torch.errors import InputError
from ppk_torch.estimator import each_contrast
from ppk_torch.fitted.contrast import Contrast
from ppk_torch.fitted.fit import require_rows
from ppk_torch.text.caveats import outcome_name, side_names
from ppk_torch.text.units import Unit

# Blue and orange stay distinct under the common kinds of colour blindness.
BLUE, ORANGE, GREY, PALE = "#1d5fa7", "#d56f0c", "#66707c", "#d9dee4"
SHADE: dict[str, Any] = {"color": BLUE, "alpha": 0.16, "linewidth": 0}
SIZE = (6.0, 4.0)
MINUS = str.maketrans("-", "−")
Plot = TypeVar("Plot", bound=Callable[..., Any])


class _Thousands(ScalarFormatter):
    """Matplotlib's usual ticks, with separators in large numbers."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        text = super().__call__(x, pos)
        # An axis of four-digit numbers may hold years, which take no separator.
        if np.abs(self.axis.get_view_interval()).max() < 10_000:  # type: ignore[union-attr]
            return text
        return re.sub(r"^(\D?)(\d{4,})", lambda m: f"{m[1]}{int(m[2]):,}", text)


def new_figure(width: float, height: float) -> Figure:
    # pyplot picks a backend when it is imported, which a report has no need of.
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained")


def axes(ax: Axes | None, n_lines: int = 0) -> Axes:
    """The given axes or new ones, with room for `n_lines` labelled lines."""
    if ax is None:
        ax = new_figure(SIZE[0], height_for(n_lines) if n_lines else SIZE[1]).add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    for axis in (ax.xaxis, ax.yaxis):
        if type(axis.get_major_formatter()) is ScalarFormatter:
            axis.set_major_formatter(_Thousands())
    return ax


def panel_for_each_arm(plot: Plot) -> Plot:
    """With several arms, a plot of one effect draws a panel for each, and returns them all."""

    @functools.wraps(plot)
    def wrapped(model: Any, *args: Any, ax: Any = None, **options: Any) -> Any:
        require_rows(model.fit_, plot.__name__)
        if len(views := each_contrast(model)) == 1:
            return plot(model, *args, ax=ax, **options)
        if ax is None:
            n_rows = -(-len(views) // 2)
            figure = new_figure(1.7 * SIZE[0], SIZE[1] * n_rows)
            ax = [figure.add_subplot(n_rows, 2, 1 + i) for i in range(len(views))]
        if np.size(ax) != len(views):
            raise InputError(
                f"There are {len(views)} effects to draw. Pass that many axes, or none, or draw "
                "one from model.contrast(T1=...)."
            )
        for panel, view in zip(np.ravel(ax), views, strict=True):
            plot(view, *args, ax=panel, **options)
            title = plain(side_names(view.contrasts_[0])[1], 30)
            panel.set_title(title, loc="left", pad=22 if panel.get_legend() else None)
        return np.ravel(ax)

    return cast(Plot, wrapped)


def height_for(n_lines: int) -> float:
    return 1.0 + 0.3 * max(n_lines, 3)


def plain(text: Any, width: int = 40, n_lines: int = 1) -> str:
    """A user's text, cut to fit, which matplotlib will not read as mathematics."""
    printable = "".join(c if c.isprintable() else " " for c in str(text))
    lines = textwrap.wrap(printable, width) if n_lines > 1 else [printable]
    rest = " ".join(lines[n_lines - 1 :])
    lines = [*lines[: n_lines - 1], rest if len(rest) <= width else rest[: width - 1] + "…"]
    return "\n".join(filter(None, lines)).replace("$", r"\$")


def effect_label(contrast: Contrast) -> str:
    return f"Effect on {plain(outcome_name(contrast), 26)}"


def label_axis(axis: Axis, quantity: str, unit: Unit) -> None:
    """Name an axis of effects, and tick it in the reader's unit. The data stay in plain units."""
    if unit.in_points:
        axis.set_major_formatter(
            lambda value, _: f"{round(unit.scale * value, 9) + 0:g}".translate(MINUS)
        )
        quantity += f"\n(points; base rate {unit.base_rate})"
    axis.set_label_text(quantity)


def label_effects(axis: Axis, contrast: Contrast) -> None:
    label_axis(axis, effect_label(contrast), Unit.of(contrast))


def admit_omissions(ax: Axes, shown: int, total: int, which: str) -> None:
    """Say under the plot that it has only some of the levels, such as the "largest"."""
    if shown < total:
        ax.set_xlabel(f"{ax.get_xlabel()}\nOnly the {shown} {which} of {total:,}")


def short_phrase(template: str, contrast: Contrast, width: int) -> str:
    """One of a treatment's nouns, with the contrast's labels cut to this ``width``."""
    before, after = (plain(own, width) for own in side_names(contrast))
    return template.format(before=before, after=after)


def chance_label(contrast: Contrast) -> str:
    return short_phrase(contrast.sample.treatment.nouns.chance, contrast, 14)


def few_ticks(axis: Axis, dates: bool = False) -> None:
    if dates:
        axis.set_major_formatter(ConciseDateFormatter(axis.get_major_locator()))
    else:
        axis.set_major_locator(MaxNLocator(nbins=5, steps=[1, 2, 2.5, 5, 10], min_n_ticks=3))


def label_lines(ax: Axes, labels: Any) -> np.ndarray:
    """Write one label for each line, the first at the top. Returns the lines' positions."""
    positions = np.arange(len(labels))
    ax.set_yticks(positions, [plain(label(value), 24, n_lines=2) for value in labels])
    ax.set_ylim(len(labels) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    return positions


def forest(ax: Axes, table: pd.DataFrame, limits: tuple[str, str] = ("lower", "upper")) -> None:
    """A dot and an interval for each row of a table of estimates."""
    positions = label_lines(ax, table.index)
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.hlines(positions, table[limits[0]], table[limits[1]], color=BLUE, linewidth=2)
    for position in positions[np.isinf(table[limits[0]])]:  # an interval without ends
        ax.axhline(position, color=BLUE, linewidth=2, linestyle=":")
    ax.plot(table["estimate"], positions, "o", color=BLUE, markeredgecolor="white", markersize=8)
    few_ticks(ax.xaxis)


def band(ax: Axes, along: Any, table: pd.DataFrame) -> None:
    """A curve with its simultaneous band."""
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.fill_between(along, table["band_lower"], table["band_upper"], **SHADE)
    ax.plot(along, table["estimate"], color=BLUE, linewidth=2)


def legend(ax: Axes, n_columns: int = 3) -> None:
    """A legend above the axes, where it hides no data."""
    ax.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=n_columns,
        frameon=False,
        borderaxespad=0,
        handletextpad=0.4,
        columnspacing=1,
        handlelength=1.4,
    )
