"""The effect or the prediction over two columns, with its uncertainty and the regions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import CenteredNorm
from sklearn.utils.validation import check_is_fitted

from ppk_torch.data import wording
from ppk_torch.data.encoder import Encoder
from ppk_torch.errors import InputError
from ppk_torch.estimator import PropensityPatchworkKriging
from ppk_torch.fitted.contrast import Contrast, only
from ppk_torch.fitted.effects import effects
from ppk_torch.fitted.fit import Fit
from ppk_torch.fitted.regression import RegressionFit
from ppk_torch.fitted.subsample import subsample
from ppk_torch.fitting.partitions import named_columns
from ppk_torch.regressor import PatchworkKriging
from ppk_torch.report import drawing
from ppk_torch.text import names as labels
from ppk_torch.text.units import Unit

_CELLS, _FINE_CELLS, _MOST_OUTLINED = 100, 600, 600
# The share of rows at each end of a column that may fall outside the picture.
_MARGIN = 0.001


def plot_map(
    model: PropensityPatchworkKriging | PatchworkKriging,
    x: Any = None,
    y: Any = None,
    *,
    ax: Axes | Sequence[Axes] | None = None,
) -> np.ndarray:
    """The effect, or a regressor's prediction, and its standard error over the columns x and y.

    By default those are the two most cut. The other covariates are held at their medians or most
    common levels, and the lines are the regions' boundaries, or those of at most 600 groups of
    regions. `ax` is two axes, or one for the estimate alone. Returns the axes drawn on.
    """
    check_is_fitted(model)
    if isinstance(model, PatchworkKriging):
        layers = Layers.of(model.fit_, x, y)
    else:
        layers = Layers.of(subsample(only(model.contrasts_)), x, y)
    if ax is None:
        ax = drawing.new_figure(10, 4).subplots(1, 2)
    axes = np.ravel(ax)  # type: ignore[arg-type]
    for panel, draw in zip(axes, (layers.draw_estimate, layers.draw_error), strict=False):
        draw(panel)
    return axes


@dataclass(frozen=True)
class Layers:
    """The grids of a map, each with a row for each value of the second column."""

    names: list[str]
    edges: list[np.ndarray]  # of the cells, in each column's own units
    quantity: str
    unit: Unit
    estimate: np.ndarray
    error: np.ndarray
    outlines: np.ndarray  # (n, 2, 2), line segments, from 0 to 1 across the picture

    @classmethod
    def of(cls, source: Contrast | RegressionFit, x: Any = None, y: Any = None) -> "Layers":
        fit = source.fit if isinstance(source, Contrast) else source
        sample, columns = fit.sample, map_columns(fit, x, y)
        names = [sample.encoder.sources[j] for j in columns]
        ends = np.quantile(sample.x[:, columns], [_MARGIN, 1 - _MARGIN], axis=0)
        typical = _typical_row(sample.x[:: 1 + len(sample.x) // 10_000], sample.encoder)

        def rows_at(steps: np.ndarray) -> np.ndarray:
            rows = np.tile(typical, (len(steps), 1))
            rows[:, columns] = ends[0] + steps * (ends[1] - ends[0])
            return sample.encoder.redated(rows, names, _CELLS)

        centres = rows_at(_grid(_CELLS))
        if isinstance(source, Contrast):
            estimate, variance = effects(source, centres)
            quantity, unit = drawing.effect_label(source), Unit.of(source)
        else:
            estimate, variance = source.moments(centres, np.zeros(len(centres)))
            quantity, unit = (
                f"Predicted {drawing.plain(labels.column(sample.outcome_name), 26)}",
                Unit(),
            )
        edges = sample.encoder.decode(rows_at(np.linspace(0, 1, _CELLS + 1)[:, None]))
        parts = np.array_split(_grid(_FINE_CELLS), 20)
        regions = np.concatenate([fit.region(rows_at(part)) for part in parts])
        n_regions = len(fit.partition) + 1
        if n_regions > _MOST_OUTLINED:
            regions = (regions << _MOST_OUTLINED.bit_length() - 1) // n_regions
        return cls(
            names,
            [edges[name].to_numpy() for name in names],
            quantity,
            unit,
            estimate.reshape(_CELLS, _CELLS),
            np.sqrt(variance).reshape(_CELLS, _CELLS),
            _outlines(regions.reshape(_FINE_CELLS, _FINE_CELLS)),
        )

    def draw_estimate(self, ax: Axes) -> Axes:
        style: dict[str, Any] = {"cmap": "viridis"}
        if self.quantity.startswith("Effect") and self.estimate.min() < 0 < self.estimate.max():
            style = {"cmap": "PuOr_r", "norm": CenteredNorm()}
        return self._draw(ax, self.estimate, self.quantity, style)

    def draw_error(self, ax: Axes) -> Axes:
        return self._draw(ax, self.error, "Standard error", {"cmap": "Blues", "vmin": 0})

    def _draw(self, ax: Axes, values: np.ndarray, label: str, style: dict[str, Any]) -> Axes:
        ax = drawing.axes(ax)
        mesh = ax.pcolormesh(*self.edges, values, rasterized=True, **style)
        lines = LineCollection(
            list(self.outlines), colors="black", linewidths=0.4, alpha=0.35, transform=ax.transAxes
        )
        lines.set_rasterized(True)
        ax.add_collection(lines, autolim=False)
        for axis, name, edges in zip((ax.xaxis, ax.yaxis), self.names, self.edges, strict=True):
            axis.set_label_text(drawing.plain(labels.column(name), 26))
            drawing.few_ticks(axis, dates=edges.dtype.kind == "M")
        bar = ax.figure.colorbar(mesh, ax=ax)
        bar.outline.set_visible(False)
        drawing.label_axis(bar.ax.yaxis, label, self.unit)
        return ax


def cut_quantities(fit: Fit | RegressionFit) -> list[int]:
    """The continuous design columns that were cut on, the most cut first."""
    encoder, counts = fit.sample.encoder, fit.partition["column"].value_counts()
    cut = [int(j) for j in np.flatnonzero(encoder.continuous) if encoder.names[j] in counts]
    return sorted(cut, key=lambda j: -counts[encoder.names[j]])


def map_columns(fit: Fit | RegressionFit, x: Any, y: Any) -> list[int]:
    encoder = fit.sample.encoder
    given = list(x) if isinstance(x, list | tuple) else [c for c in (x, y) if c is not None]
    columns = list(dict.fromkeys(_quantity(name, encoder) for name in given))
    usual = dict.fromkeys([*columns, *cut_quantities(fit), *np.flatnonzero(encoder.continuous)])
    if len(columns) != len(given) or len(given) > 2 or len(usual) < 2:
        quantities = [encoder.names[j] for j in np.flatnonzero(encoder.continuous)]
        raise InputError(
            "A map needs two different columns of numbers or dates. This model's are "
            f"{wording.listing(quantities, 8) or 'none'}."
        )
    return list(usual)[:2] if given else sorted(list(usual)[:2])


def _quantity(name: Any, encoder: Encoder) -> int:
    column = named_columns([name], encoder)[0]
    if column >= len(encoder.names) or not encoder.continuous[column]:
        raise InputError(
            f"A map is drawn over covariates that are numbers or dates, and {name!r} is not one. "
            "Name another column."
        )
    return column


def _typical_row(x: np.ndarray, encoder: Encoder) -> np.ndarray:
    """A row of medians, and of each category's most common level, since medians may be no level."""
    typical, sources = np.quantile(x, 0.5, 0, method="lower"), np.array(encoder.sources)
    for covariate, _ in encoder.blocks():
        if covariate.kind == "category":
            own = sources == covariate.name
            levels, sizes = np.unique(x[:, own], axis=0, return_counts=True)
            typical[own] = levels[sizes.argmax()]
    return typical


def _grid(n_cells: int) -> np.ndarray:
    centres = (np.arange(n_cells) + 0.5) / n_cells
    return np.stack(np.meshgrid(centres, centres), -1).reshape(-1, 2)


def _outlines(regions: np.ndarray) -> np.ndarray:
    """The runs of cell edges that have different regions on their two sides."""
    found = []
    for turned, grid in enumerate((regions, regions.T)):
        changes = np.diff(np.diff(grid, axis=0) != 0, axis=1, prepend=False, append=False)
        line, along = (part.reshape(-1, 2) for part in np.nonzero(changes))
        found.append(np.stack([line + 1, along] if turned else [along, line + 1], -1))
    return np.concatenate(found) / len(regions)
