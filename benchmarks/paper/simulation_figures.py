"""The four figures of the paper's section 4, for every setup."""

from pathlib import Path

import pandas as pd

from benchmarks.plotting import COLOURS, panels, save

LABELS = {
    "mse": "MSE",
    "seconds": "CPU seconds",
    "interval_length": "interval length",
    "coverage": "coverage",
}
MARKERS = {0: "o", 2: "s", 5: "^", 10: "v"}


def draw(results: pd.DataFrame, folder: Path) -> None:
    results = results.assign(
        setup=results["case"].str[0], n_rows=results["case"].str[2:].astype(int)
    )
    main = results.query("method != 'PPK, B = 10'")
    _boxes(main, folder / "simulation-mse.png")
    _scatter(main, "seconds", "mse", folder / "simulation-time.png")
    _scatter(main, "interval_length", "coverage", folder / "simulation-intervals.png")
    if not (regional := results.query("n_regions > 0")).empty:
        _scatter(regional, "mse", "coverage", folder / "simulation-fixed-b.png")


def _boxes(results: pd.DataFrame, path: Path) -> None:
    shape = results["setup"].nunique(), results["n_rows"].nunique()
    figure, axes = panels(*shape, size=(4, 2.7), sharey="row")
    for axis, ((setup, n_rows), rows) in zip(
        axes.flat, results.groupby(["setup", "n_rows"]), strict=False
    ):
        groups = dict(list(rows.groupby(["method", "n_regions"])["mse"]))
        order = sorted(groups, key=lambda key: list(COLOURS).index(key[0]))
        drawn = axis.boxplot(
            [groups[key] for key in order],
            tick_labels=[f"{method} {K or ''}".strip() for method, K in order],
            patch_artist=True,
            medianprops={"color": "white"},
            flierprops={"markersize": 2},
        )
        for box, (method, _) in zip(drawn["boxes"], order, strict=True):
            box.set(facecolor=COLOURS[method], linewidth=0)
        axis.tick_params("x", labelrotation=90, labelsize=8)
        axis.set(title=f"Setup {setup}, N = {n_rows:,}", yscale="log", ylabel="MSE")
    save(figure, path)


def _scatter(results: pd.DataFrame, x: str, y: str, path: Path) -> None:
    figure, axes = panels(1, results["setup"].nunique(), size=(3.3, 3.5))
    for axis, (setup, rows) in zip(axes.flat, results.groupby("setup"), strict=True):
        means = rows.groupby(["method", "n_regions", "n_rows"])[[x, y]].mean().reset_index()
        for (method, K), points in means.groupby(["method", "n_regions"]):
            axis.scatter(
                points[x],
                points[y],
                s=10 + points["n_rows"] / 20,
                color=COLOURS[method],
                marker=MARKERS[K],
                alpha=0.8,
                label=f"{method}, K = {K}" if K else method,
            )
        if y == "coverage":
            axis.axhline(0.95, color="grey", linestyle="--", linewidth=0.8)
        else:
            axis.set(xscale="log", yscale="log")
        axis.set(title=f"Setup {setup}", xlabel=LABELS[x], ylabel=LABELS[y])
    figure.suptitle("Larger marks are larger N", fontsize=9)
    save(figure, path, legend_columns=min(7, 2 * axes.size))
