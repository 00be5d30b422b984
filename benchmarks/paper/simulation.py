"""Section 4 and S3: every method on Setups A to D, at three sizes.

    python -m benchmarks.paper.simulation --data DIR

`--data` adds the published figures to the tables.
"""

import argparse
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product

import pandas as pd
from tqdm import tqdm

from benchmarks import command, harness, public_data
from benchmarks.cache import Cache, Record
from benchmarks.cases import CASES, Case
from benchmarks.paper import fits, simulation_figures, simulation_tables
from benchmarks.scores import score

# N: {K: B}, as in section 4
BOUNDARY_POINTS = {
    200: {2: 5, 5: 2, 10: 1},
    500: {2: 10, 5: 5, 10: 2},
    1000: {2: 10, 5: 10, 10: 5},
}
FIXED_BOUNDARY_POINTS = 10
GRID_ROWS = 1000
REPLICATIONS = 20
# (N, K): a few badly tuned regions make this cell's mean noisy, so it gets the paper's own number.
MORE_REPLICATIONS = {(1000, 10): 100}
# The harness's name for each other method, and the paper's
OTHERS = {
    "nngp": "NNGP",
    "svgp": "SVGP",
    "bcf": "BCF",
    "forest": "GRF",
    "r-learner": "R-learner",
    "default": "ppk-torch",
}


def main(argv: Sequence[str] | None = None) -> None:
    options = command.parser(__doc__)
    add = options.add_argument
    add("--setups", nargs="+", choices=list("ABCD"))
    add("--sizes", nargs="+", type=int, choices=BOUNDARY_POINTS)
    add("--regions", nargs="*", type=int, choices=[1, 2, 5, 10], help="1 is the global GP")
    add("--methods", nargs="*", choices=OTHERS, default=list(OTHERS), help="the other methods")
    add("--replications", type=command.count, metavar="N")
    add(
        "--grid-rows",
        type=int,
        default=GRID_ROWS,
        metavar="M",
        help="tune the global GP by L-BFGS, not the grid, from M rows on (default: %(default)s)",
    )
    args = command.parse(options, argv)
    args.setups = args.setups or ("A" if args.quick else "ABCD")
    args.sizes = args.sizes or ([200] if args.quick else list(BOUNDARY_POINTS))
    args.regions = [2, 5, 10, 1] if args.regions is None else args.regions
    args.replications = args.replications or (2 if args.quick else None)

    results = pd.concat([pd.DataFrame(_gaussian_processes(args)), _others(args)])
    if results.empty:
        raise SystemExit("There are no results to report.")
    results.to_csv(args.output / "simulation.csv", index=False)
    blocks = simulation_tables.blocks(results, public_data.published(args.data))
    command.write(args.output / "simulation.md", *blocks)
    simulation_figures.draw(results, args.output)


def variants(n_rows: int, n_regions: int) -> dict[str, int]:
    """The methods that share one tuning, with the boundary points of each."""
    if n_regions == 1:
        return {"global GP": 0}
    return {
        "PPK": BOUNDARY_POINTS[n_rows][n_regions],
        "local GP": 0,
        "PPK, B = 10": FIXED_BOUNDARY_POINTS,
    }


def _replicate(case: Case, seed: int, n_regions: int, optimizer: str, cache: Cache) -> Record:
    draw = case.draw(seed)
    tuning = fits.tune(draw, f"{case.name}/{seed}", n_regions, optimizer, cache)
    methods, scores = variants(len(draw.X), n_regions), {}
    for points in set(methods.values()):
        with fits.stopwatch() as elapsed:
            estimate = fits.estimate(fits.refit(draw, tuning.hyperparameters, points), draw.X_test)
        seconds = tuning.seconds + elapsed["seconds"]
        scores[points] = {**score(estimate, draw.effect_test), "seconds": seconds}
    return {method: {"boundary_points": B, **scores[B]} for method, B in methods.items()}


def _gaussian_processes(args: argparse.Namespace) -> Iterator[Record]:
    jobs = [
        (*cell, seed, setup)
        for cell in product(args.sizes, args.regions)
        for seed in range(args.replications or MORE_REPLICATIONS.get(cell, REPLICATIONS))
        for setup in args.setups
    ]
    for n_rows, n_regions, seed, setup in tqdm(jobs, unit="tuning", disable=None):
        case = CASES[f"{setup}-{n_rows}"]
        optimizer = "lbfgs" if n_regions == 1 and n_rows >= args.grid_rows else "grid"
        record = args.cache.get(
            f"paper-{args.key}/{case.name}/{seed}-K{n_regions}-{optimizer}",
            partial(_replicate, case, seed, n_regions, optimizer, args.cache),
        )
        for method, scores in (record or {}).items():
            place = {"case": case.name, "method": method, "seed": seed}
            yield {**place, "n_regions": n_regions if n_regions > 1 else 0, **scores}


def _others(args: argparse.Namespace) -> pd.DataFrame:
    jobs = [
        (harness.METHODS[method], CASES[f"{setup}-{n_rows}"], seed)
        for method, n_rows, setup in product(args.methods, args.sizes, args.setups)
        for seed in range(args.replications or REPLICATIONS)
    ]
    results = harness.run(jobs, args.cache, args.key, args.data)
    return results.replace({"method": OTHERS}).assign(n_regions=0, boundary_points=0)


if __name__ == "__main__":
    main()
