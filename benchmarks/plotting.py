"""One look for every figure."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

# The palette of Okabe and Ito, which stays distinct under colour blindness.
BLUE, RED, GREEN, ORANGE, PINK, SKY = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#E69F00",
    "#CC79A7",
    "#56B4E9",
)
COLOURS = {
    "PPK": BLUE,
    "PPK, B = 10": SKY,
    "local GP": RED,
    "global GP": "black",
    "NNGP": "#8C6D31",
    "SVGP": "#999999",
    "BCF": ORANGE,
    "GRF": PINK,
    "causal forest": PINK,
    "R-learner": "#5E3C99",
    "boosted R-learner": "#5E3C99",
    "ppk-torch": GREEN,
}


def panels(
    rows: int, columns: int, size: tuple[float, float] = (3.2, 2.6), **sharing: bool | str
) -> tuple[Figure, np.ndarray]:
    """A figure with a 2-D array of axes, each of `size` inches."""
    figure = Figure(figsize=(size[0] * columns, size[1] * rows + 0.5), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **sharing)
    for axis in axes.flat:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def save(figure: Figure, path: Path, legend_columns: int = 6) -> None:
    """Write the figure, under it one legend for all its panels."""
    entries = {}
    for axis in figure.axes:
        handles, labels = axis.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if entries:
        figure.legend(
            entries.values(),
            entries,
            loc="outside lower center",
            ncols=legend_columns,
            frameon=False,
        )
    figure.savefig(path, dpi=110)
