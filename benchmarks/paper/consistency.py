"""Proposition 1: at fixed K and B, the posterior closes in on the true effect as N grows.

    python -m benchmarks.paper.consistency

The risk is the posterior mean of ‖θ − θ₀‖², which is the MSE plus the mean posterior variance. By
Markov's inequality, the posterior probability that ‖θ − θ₀‖ exceeds ε is at most risk / ε².
"""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product
from pathlib import Path

import pandas as pd
from scipy.stats import norm
from tqdm import tqdm

from benchmarks import command
from benchmarks.cache import Cache, Record
from benchmarks.cases import CASES
from benchmarks.paper import fits
from benchmarks.plotting import BLUE, GREEN, ORANGE, RED, panels, save
from benchmarks.scores import ALPHA, score
from benchmarks.tables import Mean, markdown

N_REGIONS, N_BOUNDARY_POINTS = 10, 5
MEASURES = {"mse": "MSE", "risk": "risk"}


def main(argv: Sequence[str] | None = None) -> None:
    options = command.parser(__doc__)
    options.add_argument("--replications", type=command.count, metavar="N")
    args = command.parse(options, argv)
    setups, sizes, replications = (
        ("B", (200, 800), 2) if args.quick else ("ABCD", (500, 1000, 2000, 4000), 20)
    )

    rows = []
    jobs = list(product(range(args.replications or replications), setups, sizes))
    for seed, setup, n_rows in tqdm(jobs, unit="fit", disable=None):
        case = f"{setup}-{n_rows}"
        name = f"consistency-{args.key}/{case}/{seed}"
        if record := args.cache.get(name, partial(_replicate, case, seed, args.cache)):
            rows.append({"setup": setup, "n_rows": n_rows, **record})
    if not rows:
        raise SystemExit("There are no results to report.")
    results = pd.DataFrame(rows)
    command.write(args.output / "consistency.md", markdown(_table(results)))
    _figure(results, args.output / "consistency.png")


def _replicate(case: str, seed: int, cache: Cache) -> Record:
    draw = CASES[case].draw(seed)
    tuning = fits.tune(draw, f"{case}/{seed}", N_REGIONS, "lbfgs", cache)
    model = fits.refit(draw, tuning.hyperparameters, N_BOUNDARY_POINTS)
    estimate = fits.estimate(model, draw.X_test)
    scores = score(estimate, draw.effect_test)
    variance = ((estimate.upper - estimate.effect) / norm.isf(ALPHA / 2)) ** 2
    return {**scores, "risk": scores["mse"] + float(variance.mean())}


def _table(results: pd.DataFrame) -> Iterator[dict[str, object]]:
    for setup, rows in results.groupby("setup"):
        for measure, label in MEASURES.items():
            sizes = {f"N = {n:,}": Mean.of(draws[measure]) for n, draws in rows.groupby("n_rows")}
            yield {"setup": setup, "measure": label, **sizes}


def _figure(results: pd.DataFrame, path: Path) -> None:
    figure, axes = panels(1, 2, size=(4, 3), sharey=True)
    sizes = sorted(results["n_rows"].unique())
    for axis, (measure, label) in zip(axes.flat, MEASURES.items(), strict=True):
        for (setup, rows), colour in zip(
            results.groupby("setup"), (BLUE, GREEN, ORANGE, RED), strict=False
        ):
            draws = rows.groupby("n_rows")[measure]
            means, errors = draws.mean(), 2 * draws.sem().fillna(0)
            axis.errorbar(means.index, means, errors, color=colour, label=f"Setup {setup}")
        axis.set(xscale="log", yscale="log", xlabel="N", title=label)
        axis.set_xticks(sizes, [f"{n:,}" for n in sizes])
        axis.set_xticks([], minor=True)
    save(figure, path)


if __name__ == "__main__":
    main()
