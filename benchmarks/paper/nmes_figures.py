"""The three figures of the paper's section 5, with the outcome as given and centred."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

from benchmarks.plotting import COLOURS, panels, save

REGIONAL = ("PPK", "local GP")


def draw(results: pd.DataFrame, n_regions: int, folder: Path) -> None:
    """`n_regions` picks the fits whose individual effects are shown."""
    outcomes = list(results.groupby("outcome"))
    trends, trend_axes = panels(1, len(outcomes), size=(5.5, 3.8))
    apart, apart_axes = panels(len(outcomes), 2, size=(5, 2.8), sharex=True, sharey="row")
    overlaid, overlaid_axes = panels(1, len(outcomes), size=(5.5, 3.4))
    for place, (outcome, runs) in enumerate(outcomes):
        shown = runs[runs["K"] == n_regions].set_index("method")
        if shown.empty:
            continue
        score = np.array(shown["propensity"].iloc[0])
        _dots(trend_axes[0, place], score, shown["effect"]["PPK"], "#CCCCCC", f"Outcome {outcome}")
        _trends(trend_axes[0, place], score, runs)
        for axis, method in zip(apart_axes[place], REGIONAL, strict=True):
            title = f"{method}, K = {n_regions}, outcome {outcome}"
            _dots(axis, score, shown["effect"][method], COLOURS[method], title)
        for method in reversed(REGIONAL):
            axis, title = overlaid_axes[0, place], f"K = {n_regions}, outcome {outcome}"
            _dots(axis, score, shown["effect"][method], COLOURS[method], title)
            axis.plot([], "o", color=COLOURS[method], label=method)
    save(trends, folder / "nmes-trends.png", legend_columns=5)
    save(apart, folder / "nmes-side-by-side.png")
    save(overlaid, folder / "nmes-overlaid.png")


def _dots(axis: Axes, score: np.ndarray, effect: list[float], colour: str, title: str) -> None:
    axis.scatter(score, effect, s=3, color=colour, alpha=0.5, linewidths=0)
    axis.set(title=title, xlabel="propensity score", ylabel="effect on log expenditure")


def _trends(axis: Axes, score: np.ndarray, runs: pd.DataFrame) -> None:
    grid = np.linspace(*np.quantile(score, [0.005, 0.995]), 200)
    styles = dict(zip(sorted(runs["K"].unique()), ("-", ":", "-", "--"), strict=False))
    for run in runs.itertuples():
        spline = make_pipeline(SplineTransformer(n_knots=6, knots="quantile"), LinearRegression())
        axis.plot(
            grid,
            spline.fit(score[:, None], run.effect).predict(grid[:, None]),
            color=COLOURS[run.method],
            linestyle=styles[run.K],
            label=f"{run.method}, K = {run.K}" if run.K > 1 else run.method,
        )
