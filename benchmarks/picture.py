"""Draw the picture at the top of the README, or with --map the one of a map.

python -m benchmarks.picture docs/figures/stitching.png
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.cases import Draw
from benchmarks.field_cases import on_a_map
from benchmarks.paper import fits
from benchmarks.plotting import panels, save
from ppk_torch import PropensityPatchworkKriging
from ppk_torch.report import plot_map

N_REGIONS, N_BOUNDARY_POINTS = 6, 10


def true_effect(X: np.ndarray) -> np.ndarray:
    return np.sin(1.3 * X[:, 0]) + 0.5 * X[:, 1]


def draw_map(path: Path, n_rows: int) -> None:
    data = on_a_map(n_rows, np.random.default_rng(0))
    X = pd.DataFrame(data.X, columns=["east", "north", "a", "b", "c"])
    model = PropensityPatchworkKriging().fit(X, data.y, treatment=data.treatment)
    figure, axes = panels(1, 2, size=(4.4, 3.0))
    plot_map(model, "east", "north", ax=axes[0])
    save(figure, path)


def main(argv: Sequence[str] | None = None) -> None:
    options = argparse.ArgumentParser(description="Draw the README's picture.")
    options.add_argument("path", type=Path)
    options.add_argument("--quick", action="store_true", help="few rows, and a coarse picture")
    options.add_argument("--map", action="store_true", help="the effect in the case `map`")
    args = options.parse_args(argv)
    if args.map:
        return draw_map(args.path, 600 if args.quick else 20_000)
    n_rows, pixels = (240, 20) if args.quick else (1200, 220)

    rng = np.random.default_rng(0)
    X = rng.uniform(-2, 2, (n_rows, 2))
    t = rng.binomial(1, expit(X @ [0.6, 0.3]))
    y = 0.5 * X.prod(axis=1) + t * true_effect(X) + rng.normal(0, 0.7, n_rows)
    side = np.linspace(-2, 2, pixels)
    grid = np.dstack(np.meshgrid(side, side)).reshape(-1, 2)
    draw = Draw(X, t, y, grid, true_effect(grid))

    separate = fits.fit(draw, N_REGIONS, 0, optimizer="lbfgs")
    stitched = fits.refit(draw, separate.hyperparameters_, N_BOUNDARY_POINTS)
    default = PropensityPatchworkKriging(n_regions=N_REGIONS).fit(X, y, treatment=t)
    surfaces = {
        "One GP in each band of\nthe propensity score": separate.effect(grid),
        "Stitched at points on\nthe boundaries": stitched.effect(grid),
        "With a shared trend\n(the default)": default.effect(grid),
        "The true\ntreatment effect": draw.effect_test,
    }

    figure, axes = panels(1, len(surfaces), size=(2.7, 2.8))
    levels = np.linspace(-2.5, 2.5, 21)
    for axis, (title, effect) in zip(axes.flat, surfaces.items(), strict=True):
        square = effect.reshape(pixels, pixels)
        image = axis.contourf(side, side, square, levels, cmap="RdBu_r", extend="both")
        error = np.mean((effect - draw.effect_test) ** 2)
        axis.set(xticks=[], yticks=[], aspect=1, xlabel=f"MSE {error:.3f}" if error else "")
        axis.set_title(title, fontsize=11)
        axis.spines[:].set_visible(False)
    axes[0, 1].plot(*pd.concat(stitched.pseudo_inputs_).to_numpy().T, "k.", markersize=3)
    axes[0, 1].set(xlim=(-2, 2), ylim=(-2, 2))
    figure.colorbar(image, ax=axes, ticks=range(-2, 3), label="effect", shrink=0.7, pad=0.01)
    save(figure, args.path)


if __name__ == "__main__":
    main()
