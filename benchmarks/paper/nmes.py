"""Section 5: the effect of heavy smoking on log medical expenditure, in the NMES data.

    python -m benchmarks.paper.nmes --data DIR

The paper does not say whether it centred the outcome, so both are run. The global GP is tuned by
L-BFGS on a sample of rows, then conditioned on all of them.
"""

import argparse
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd

from benchmarks import command, harness, public_data
from benchmarks.cache import Cache, Record
from benchmarks.cases import Draw
from benchmarks.paper import fits, nmes_figures
from benchmarks.tables import markdown

BOUNDARY_POINTS = 10
GLOBAL_TUNING_ROWS = 1500
QUICK_ROWS = 400


def main(argv: Sequence[str] | None = None) -> None:
    options = command.parser(__doc__)
    add = options.add_argument
    add("--no-bcf", action="store_true", help="leave BCF out")
    add(
        "--grid-rows",
        type=int,
        default=1000,
        metavar="M",
        help="tune by L-BFGS, not the grid, if regions have over M rows (default: %(default)s)",
    )
    args = command.parse(options, argv)
    try:
        X, t, y = public_data.nmes(args.data)
    except public_data.MissingDataError as missing:
        options.error(str(missing))
    rows = np.random.default_rng(0).permutation(len(X))[: QUICK_ROWS if args.quick else None]
    X, t, y = X.iloc[rows], t.to_numpy()[rows], y.to_numpy()[rows]
    regions = (4, 8) if args.quick else (10, 30, 45)

    runs = []
    for outcome, values in {"as given": y, "centred": y - y.mean()}.items():
        draw = Draw(X, t, values, X, np.full(len(X), np.nan))
        runs += [{"outcome": outcome, **run} for run in _runs(draw, outcome, regions, args)]
    if not runs:
        raise SystemExit("There are no results to report.")
    results, difference = pd.DataFrame(runs), y[t == 1].mean() - y[t == 0].mean()
    command.write(
        args.output / "nmes.md",
        f"{len(X):,} rows; the raw difference in means is {difference:.2f}.",
        markdown(_effects(results)),
        markdown(_times(results.query("outcome == 'as given' and method in ('PPK', 'global GP')"))),
    )
    nmes_figures.draw(results, regions[1], args.output)


def _runs(
    draw: Draw, outcome: str, regions: Sequence[int], args: argparse.Namespace
) -> Iterator[Record]:
    name = f"nmes-{len(draw.X)}/{outcome.replace(' ', '-')}"
    for K in (*reversed(regions), 1):
        optimizer = "grid" if K > 1 and len(draw.X) / K <= args.grid_rows else "lbfgs"
        methods = {"PPK": BOUNDARY_POINTS, "local GP": 0} if K > 1 else {"global GP": 0}
        for method, B in methods.items():
            fit = partial(_gaussian_process, draw, name, K, B, optimizer, args.cache)
            if record := args.cache.get(f"paper-{args.key}/{name}-K{K}-B{B}-{optimizer}", fit):
                yield {"method": method, "K": K, "optimizer": optimizer, **record}

    # Both of these centre the outcome themselves, so the two outcomes share a record.
    encoded = public_data.one_hot(draw.X)
    others = {"default": draw, "bcf": draw._replace(X=encoded, X_test=encoded)}
    for key in ["default"] if args.no_bcf else others:
        method = harness.METHODS[key]
        fit = partial(_other, method, others[key])
        if record := args.cache.get(f"{method.folder(args.key)}/nmes-{len(draw.X)}", fit):
            yield {"method": method.label, "K": 1, **record}


def _gaussian_process(
    draw: Draw, name: str, K: int, B: int, optimizer: str, cache: Cache
) -> Record:
    rows = slice(GLOBAL_TUNING_ROWS if K == 1 else None)
    sample = draw._replace(X=draw.X[rows], t=draw.t[rows], y=draw.y[rows])
    tuning = fits.tune(sample, name, K, optimizer, cache)
    with fits.stopwatch() as elapsed:
        model = fits.refit(draw, tuning.hyperparameters, B)
        effect = model.effect(draw.X)
    return {
        "effect": effect.tolist(),
        "propensity": model.propensity_score(draw.X).tolist(),
        "region": model.regions_.tolist(),
        "seconds": tuning.seconds + elapsed["seconds"],
    }


def _other(method: harness.Method, draw: Draw) -> Record:
    with fits.stopwatch() as elapsed:
        estimate = method.estimate(draw)
    return {"effect": estimate.effect.tolist(), **elapsed}


def _effects(results: pd.DataFrame) -> Iterator[dict[str, object]]:
    """Steps between neighbouring regions' mean effects are the blocks of the paper's figure."""
    for (method, K), runs in results.groupby(["method", "K"], sort=False):
        row: dict[str, object] = {"method": method, "K": K if K > 1 else ""}
        for run in runs.itertuples():
            effect = pd.Series(run.effect)
            row[f"mean, {run.outcome}"] = f"{effect.mean():.2f}"
            row[f"SD, {run.outcome}"] = f"{effect.std():.2f}"
            if K > 1:
                steps = effect.groupby(np.array(run.region)).mean().diff().abs()
                row[f"step, {run.outcome}"] = f"{steps.mean():.2f}"
        yield row


def _times(results: pd.DataFrame) -> Iterator[dict[str, object]]:
    """The grid costs K (N/K)³, which carries the largest measured regions' time to larger ones."""
    on_grid = results.query("optimizer == 'grid'").sort_values("K")
    for run in results.sort_values("K").itertuples():
        row = {
            "method": run.method,
            "K": run.K,
            "tuning": run.optimizer,
            "CPU seconds": run.seconds,
        }
        if run.optimizer != "grid" and not on_grid.empty:
            measured = on_grid.iloc[0]
            row["grid, extrapolated"] = float(measured["seconds"] * (measured["K"] / run.K) ** 2)
        yield row


if __name__ == "__main__":
    main()
