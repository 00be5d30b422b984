"""Section 3.5: how K and B matter when the hyperparameters are known.

    python -m benchmarks.paper.k_and_b

The baseline and the effect are drawn from GPs with RBF kernels, on five normal covariates, in a
randomised trial.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.gaussian_process.kernels import RBF
from tqdm import tqdm

from benchmarks import command
from benchmarks.cache import Record
from benchmarks.cases import Draw
from benchmarks.paper import fits
from benchmarks.plotting import BLUE, GREEN, ORANGE, RED, panels, save
from benchmarks.scores import score
from benchmarks.tables import Mean, markdown

LENGTHSCALES = (0.1, 1.0, 5.0)
REGIONS, BOUNDARY_POINTS = (2, 5, 10, 20), (2, 5, 10, 25)
MEASURES = {"mse": "MSE", "coverage": "coverage"}


def main(argv: Sequence[str] | None = None) -> None:
    options = command.parser(__doc__)
    options.add_argument("--replications", type=command.count, metavar="N")
    args = command.parse(options, argv)
    n_rows, replications = (200, 2) if args.quick else (2000, 20)
    settings = [(1, 0), *product(REGIONS, BOUNDARY_POINTS)]
    if args.quick:
        settings = [(1, 0), (2, 2), (5, 2)]

    rows = []
    jobs = list(product(range(args.replications or replications), LENGTHSCALES))
    for seed, lengthscale in tqdm(jobs, unit="draw", disable=None):
        name = f"k-and-b-{args.key}/{n_rows}-{lengthscale}/{seed}"
        if record := args.cache.get(name, partial(_replicate, n_rows, lengthscale, seed, settings)):
            rows += [{"lengthscale": lengthscale, **row} for row in record["fits"]]
    if not rows:
        raise SystemExit("There are no results to report.")
    results = pd.DataFrame(rows)
    command.write(args.output / "k-and-b.md", markdown(_table(results)))
    _figure(results, args.output / "k-and-b.png")


def from_prior(n_rows: int, lengthscale: float, seed: int) -> Draw:
    """Data from the global GP's own prior, with a quarter as many test rows."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n_rows + n_rows // 4, 5))
    # Length scales are known in standardised units only if the rows are standardised already.
    X = (X - X[:n_rows].mean(0)) / X[:n_rows].std(0)
    root = np.linalg.cholesky(RBF(lengthscale)(X) + 1e-8 * np.eye(len(X)))
    baseline, effect = (root @ rng.standard_normal((len(X), 2))).T
    t = rng.binomial(1, 0.5, len(X))
    y = baseline + t * effect + rng.standard_normal(len(X))
    return Draw(X[:n_rows], t[:n_rows], y[:n_rows], X[n_rows:], effect[n_rows:])


def _replicate(
    n_rows: int, lengthscale: float, seed: int, settings: list[tuple[int, int]]
) -> Record:
    draw, rows = from_prior(n_rows, lengthscale, seed), []
    truth = {
        "lengthscale_effect": lengthscale,
        "lengthscale_baseline": lengthscale,
        "noise_variance": 1.0,
    }
    for K, B in settings:
        with fits.stopwatch() as elapsed:
            model = fits.refit(draw, pd.DataFrame([truth] * K), B)
            estimate = fits.estimate(model, draw.X_test)
        rows.append({"K": K, "B": B, **score(estimate, draw.effect_test), **elapsed})
    return {"fits": rows}


def _table(results: pd.DataFrame) -> Iterator[dict[str, object]]:
    for (K, B), rows in results.groupby(["K", "B"]):
        row = {"K": K if K > 1 else "global GP", "B": B or ""}
        for measure, label in MEASURES.items():
            for lengthscale, draws in rows.groupby("lengthscale"):
                row[f"{label}, ℓ = {lengthscale:g}"] = f"{Mean.of(draws[measure]):.3f}"
        yield {**row, "CPU seconds": f"{rows['seconds'].mean():.2f}"}


def _figure(results: pd.DataFrame, path: Path) -> None:
    figure, axes = panels(2, len(LENGTHSCALES), sharex=True)
    for axis, (measure, lengthscale) in zip(
        axes.flat, product(MEASURES, LENGTHSCALES), strict=True
    ):
        means = results[results["lengthscale"] == lengthscale].groupby(["K", "B"])[measure].mean()
        axis.axhline(means[1, 0], color="black", linestyle="--", label="global GP")
        for K, colour in zip(means.index.unique("K")[1:], (BLUE, GREEN, ORANGE, RED), strict=False):
            axis.plot(means[K], "o-", color=colour, label=f"K = {K}")
        axis.set(title=f"ℓ = {lengthscale:g}", xlabel="B", ylabel=MEASURES[measure])
        axis.set_xticks(BOUNDARY_POINTS)
        axis.set_ylim((0.5, 1) if measure == "coverage" else (0, 1.15 * means.max()))
    save(figure, path)


if __name__ == "__main__":
    main()
