"""The simulation's results as Markdown, beside the published ones."""

from collections.abc import Iterator

import pandas as pd

from benchmarks.plotting import COLOURS
from benchmarks.tables import Mean, markdown

CELL = ["case", "method", "n_regions"]
MEASURES = {"mse": "MSE", "interval_length": "length", "coverage": "coverage", "bias": "bias"}
FACTOR, MARGIN = 1.3, 0.02


def blocks(results: pd.DataFrame, published: pd.DataFrame) -> Iterator[str]:
    """Headings, sentences and tables, in order."""
    rank = results["method"].map(list(COLOURS).index)
    n_rows = results["case"].str[2:].astype(int)
    results = results.assign(setup=results["case"].str[0], n_rows=n_rows, rank=rank)
    results = results.sort_values(["setup", "n_rows", "rank", "n_regions"])
    paper = published.set_index(CELL).to_dict("index")

    yield "Means ± Monte Carlo errors, with the published figure in brackets where there is one."
    if not (cells := agreement(results, published)).empty:
        yield (
            f"PPK's MSE is at most {FACTOR} × the published value + {MARGIN} in "
            f"{cells['within'].sum()} of {len(cells)} cells."
        )
    for setup, rows in results.query("method != 'PPK, B = 10'").groupby("setup"):
        yield f"### Setup {setup}"
        yield markdown(_cells(rows, paper))
    yield "### B fixed at 10"
    yield markdown(_fixed_boundary_points(results))


def agreement(results: pd.DataFrame, published: pd.DataFrame) -> pd.DataFrame:
    """PPK's MSE in each cell, the published one, and whether the first is within the limit."""
    ours = results.query("method == 'PPK'").groupby(CELL)["mse"].mean()
    cells = pd.DataFrame({"ours": ours}).join(published.set_index(CELL)["mse"], how="inner")
    return cells.assign(within=cells["ours"] <= FACTOR * cells["mse"] + MARGIN)


def _cells(results: pd.DataFrame, paper: dict) -> Iterator[dict[str, object]]:
    for cell, fits in results.groupby(CELL, sort=False):
        first = fits.iloc[0]
        row = {
            "N": first["n_rows"],
            "method": first["method"],
            "K": first["n_regions"] or "",
            "B": first["boundary_points"] or "",
            "draws": len(fits),
        }
        for measure, heading in MEASURES.items():
            theirs = f" ({paper[cell][measure]:.2f})" if cell in paper else ""
            row[heading] = (
                f"{Mean.of(fits[measure]):{'.3f' if measure == 'mse' else '.2f'}}{theirs}"
            )
        yield {**row, "CPU seconds": f"{fits['seconds'].mean():.1f}"}


def _fixed_boundary_points(results: pd.DataFrame) -> Iterator[dict[str, object]]:
    """Only cells where the paper's rule gives fewer than 10 points can differ."""
    for (case, n_regions), fits in results.query("n_regions > 0").groupby(
        ["case", "n_regions"], sort=False
    ):
        ruled, fixed = (fits[fits["method"] == method] for method in ("PPK", "PPK, B = 10"))
        if (points := ruled["boundary_points"].iloc[0]) != fixed["boundary_points"].iloc[0]:
            row = {"case": case, "K": n_regions, "B": points}
            for measure in ("mse", "coverage"):
                row[MEASURES[measure]] = f"{Mean.of(ruled[measure]):.3f}"
                row[f"{MEASURES[measure]}, B = 10"] = f"{Mean.of(fixed[measure]):.3f}"
            yield row
