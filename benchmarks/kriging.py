"""The regressor, on public data and on surfaces whose kernel is known.

    python -m benchmarks.kriging --data DIR

Each fit runs in a process of its own, on `--threads` threads, and is timed with its predictions.
"""

import argparse
import json
import sys
import time
from collections.abc import Iterator, Sequence
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist

from benchmarks import command, public_data, timing
from benchmarks.cache import Record
from benchmarks.field_cases import surface
from benchmarks.tables import Mean, markdown

Z, TEST_ROWS, EXACT_ROWS = 1.959964, 2000, 10_000
# name: (smoothness, length scale, noise), on the unit square
SURFACES = {"rough": (0.5, 0.2, 0.1), "middling": (1.5, 0.05, 0.3), "smooth": (2.5, 0.1, 0.1)}
PARTS = ("surfaces", "protein", "heaton", "scale")


class Split(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    X_test: np.ndarray
    y_test: np.ndarray
    truth: np.ndarray | None = None


def draw(case: str, seed: int, data_dir: str | None) -> Split:
    rng = np.random.default_rng(seed)
    if case == "heaton":
        table = public_data.read(data_dir, "heaton_satellite.parquet")
        X, y, test = table[["lon", "lat"]], table["temp"], table["is_test"].to_numpy(bool)
    elif case == "protein":
        table = public_data.read(data_dir, "protein.parquet")
        X, y = table.drop(columns="RMSD"), table["RMSD"]
        test = rng.permutation(len(y)) < len(y) // 10
    else:
        name, n_rows = case.split("-")
        smoothness, scale, noise = SURFACES[name]
        X = rng.random((int(n_rows) + TEST_ROWS, 2))
        if int(n_rows) <= EXACT_ROWS:
            covariance = matern(X, X, name) + 1e-8 * np.eye(len(X))
            truth = np.linalg.cholesky(covariance) @ rng.normal(size=len(X))
        else:
            truth = surface(X, seed, scale, smoothness)
        y, seen, fresh = (
            truth + noise * rng.normal(size=len(X)),
            slice(int(n_rows)),
            slice(-TEST_ROWS, None),
        )
        return Split(X[seen], y[seen], X[fresh], y[fresh], truth[fresh])
    X, y = X.to_numpy(float), y.to_numpy(float)
    return Split(X[~test], y[~test], X[test], y[test])


def matern(a: np.ndarray, b: np.ndarray, name: str) -> np.ndarray:
    smoothness, scale, _ = SURFACES[name]
    r = cdist(a, b) * (np.sqrt(2 * smoothness) / scale)
    return np.polyval([1 / 3, 1, 1][2 - int(smoothness) :], r) * np.exp(-r)


def _ours(split: Split, _: dict[str, Any], **options: Any) -> tuple[np.ndarray, np.ndarray, Any]:
    from ppk_torch import PatchworkKriging

    model = PatchworkKriging(verbose=False, **options).fit(split.X, split.y)
    return *model.predict(split.X_test, return_std=True), model


def _exact(split: Split, job: dict[str, Any]) -> tuple[np.ndarray, np.ndarray, None]:
    name = job["case"].split("-")[0]
    noise, cross = SURFACES[name][2] ** 2, matern(split.X, split.X_test, name)
    gain = cho_solve(cho_factor(matern(split.X, split.X, name) + noise * np.eye(len(cross))), cross)
    return split.y @ gain, np.sqrt(1 + noise - (gain * cross).sum(0)), None


def _vecchia(split: Split, job: dict[str, Any]) -> tuple[np.ndarray, np.ndarray, None]:
    from gpboost import GPModel

    settings = {"gp_approx": "vecchia", "num_parallel_threads": job["threads"]}
    model = GPModel(gp_coords=split.X, cov_function="exponential", **settings)
    model.fit(y=split.y, X=np.ones((len(split.y), 1)))
    level = np.ones((len(split.X_test), 1))
    found = model.predict(gp_coords_pred=split.X_test, X_pred=level, predict_var=True)
    return found["mu"], np.sqrt(found["var"]), None


METHODS = {
    "ppk-torch": (_ours, "ppk_torch.regressor"),
    "unstitched": (partial(_ours, n_boundary_points=0), "ppk_torch.regressor"),
    "true kernel": (_exact, "scipy"),
    "GPBoost": (_vecchia, "gpboost"),
}


def _serve(job: dict[str, Any]) -> Record:
    split, (method, module) = draw(job["case"], job["seed"], job["data"]), METHODS[job["method"]]
    import_module(module)
    start = time.perf_counter()
    mean, deviation, model = method(split, job)
    record = {"seconds": time.perf_counter() - start, "peak GB": timing.peak_bytes() / 1e9}
    miss, reach = np.abs(split.y_test - mean), Z * deviation
    record |= {
        "MSE": np.mean(miss**2),
        "RMSE": np.mean(miss**2) ** 0.5,
        "coverage": np.mean(miss < reach),
        "interval score": np.mean(2 * reach + 40 * (miss - reach).clip(0)),
    }
    if split.truth is not None:
        record["error in the surface"] = np.mean((mean - split.truth) ** 2) ** 0.5
    if model is not None and len(model.partition_) and len(split.y) < 200_000:
        record["jump"] = np.mean(_jumps(model.fit_) ** 2) ** 0.5
    return record


def _plan(part: str, quick: bool) -> Iterator[tuple[str, str, int]]:
    """Cases, methods and numbers of draws."""
    if part == "surfaces":
        n_rows, n_draws = (600, 1) if quick else (EXACT_ROWS, 2)
        for name in list(SURFACES)[: 1 if quick else None]:
            methods = ("ppk-torch", "unstitched", "true kernel")
            yield from ((f"{name}-{n_rows}", method, n_draws) for method in methods)
    elif part == "protein":
        yield from (("protein", method, 3) for method in ("ppk-torch", "unstitched"))
    elif part == "heaton":
        yield from (("heaton", method, 1) for method in ("ppk-torch", "unstitched", "GPBoost"))
    else:
        yield from ((f"middling-{n_rows}", "ppk-torch", 1) for n_rows in (100_000, 1_000_000))


def _rows(part: str, args: argparse.Namespace) -> Iterator[dict[str, object]]:
    data = args.data and str(args.data.resolve())
    for case, method, n_draws in _plan(part, args.quick):
        key = args.key if METHODS[method][1].startswith("ppk") else "peer"
        records = []
        for seed in range(n_draws):
            job = {"case": case, "method": method, "seed": seed, "threads": args.threads}
            run = partial(
                timing.in_a_process, "benchmarks.kriging", {**job, "data": data}, args.threads
            )
            name = f"kriging/{method}-{key}/{case}/{seed},threads={args.threads}"
            records += filter(None, [args.cache.get(name, run)])
        if records:
            cells = {name: Mean.of(values) for name, values in pd.DataFrame(records).items()}
            yield {"case": case, "method": method, "draws": len(records), **cells}


def _jumps(fit: Any) -> np.ndarray:
    """The prediction on one side of a boundary minus that on the other, at fresh points."""
    from ppk_torch.regions.assignment import untied
    from ppk_torch.regions.seams import place_seams
    from ppk_torch.runtime.shards import ALONE

    x, continuous = fit.warp(fit.sample.x), fit.sample.encoder.continuous
    points, sides = place_seams(fit.tree, x, untied, continuous, None, fresh=True, shards=ALONE)
    lower, upper = (fit.means(fit.warp.invert(points), side) for side in sides.T.copy())
    return lower - upper


def main(argv: Sequence[str] | None = None) -> None:
    options = command.parser(__doc__)
    options.add_argument("--parts", nargs="+", choices=PARTS, help="default: all")
    options.add_argument("--threads", type=command.count, default=1, help="default: 1")
    args, blocks = command.parse(options, argv), []
    for part in args.parts or (PARTS[:1] if args.quick else PARTS):
        try:
            if part in ("protein", "heaton"):
                draw(part, 0, args.data)
        except public_data.MissingDataError as missing:
            print(f"Skipped {part}: {missing}", file=sys.stderr)
        else:
            blocks += [f"## {part.capitalize()}", markdown(_rows(part, args))]
    command.write(args.output / "kriging.md", *blocks)


if __name__ == "__main__":
    if sys.argv[1:] and sys.argv[1].startswith("{"):
        print(json.dumps(_serve(json.loads(sys.argv[1]))))
    else:
        main()
