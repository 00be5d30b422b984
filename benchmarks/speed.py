"""Time and peak memory beside the peers, and up to ten million rows.

    python -m benchmarks.speed --data DIR

A time is the wall time of the fit plus the test rows' effects with intervals, imports left out.
Each is taken in a fresh process, on the same number of threads. Keep the machine otherwise idle.
"""

import argparse
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

if not __package__:
    sys.path[0] = str(Path(__file__).resolve().parents[1])

import numpy as np
from scipy.stats import norm

from benchmarks import command, public_data
from benchmarks.cache import Record
from benchmarks.harness import METHODS
from benchmarks.plotting import BLUE, COLOURS, panels, save
from benchmarks.scores import ALPHA
from benchmarks.tables import markdown
from benchmarks.timing import Job, measure

# case: {peer: how many times faster than it this package aims to be}
RACES: dict[str, dict[str, float | None]] = {
    "B-1000": {"forest": 2, "bcf": None},
    "B-10000": {"forest": 15, "bcf": 6},
    "acic": {"forest": 6},
    "nmes-observed": {"forest": 2},
    "campaign-20000": {"boosted": 1},
    "faint-20000": {"boosted": 2.5},
    "revenue-20000": {"boosted": 0.7},
    "campaign": {"boosted": 3},
    "faint": {"boosted": 6},
    "corner": {"boosted": 2},
    "campaign-1000000": {"boosted": 4},
    "faint-1000000": {"boosted": 7},
}
MILLION = 1_000_000
Rows = Iterator[dict[str, object]]


class Stopwatch:
    """Measures a job or finds it in the cache, and remembers what it has answered."""

    def __init__(self, args: argparse.Namespace) -> None:
        self.args = args
        self.seen: dict[Job, Record] = {}

    def __call__(self, job: Job) -> Record | None:
        """The run with the median time, or None if a read-only cache has none."""
        args, runs = self.args, []
        folder = f"speed-{args.threads}-threads/{METHODS[job.method].folder(args.key)}"
        for repeat in range(args.repeats):
            if not args.cached_only:
                print(f"{job.method}: {job.name}", file=sys.stderr)
            timed = partial(measure, job, args.threads, args.data)
            if run := args.cache.get(f"{folder}/{job.name}-{repeat}", timed):
                runs.append(run)
        if runs:
            self.seen[job] = sorted(runs, key=lambda run: run["seconds"])[len(runs) // 2]
        return self.seen.get(job)


def peers(run: Stopwatch, args: argparse.Namespace) -> Rows:
    for case in args.cases:
        ours = None
        for method in [name for name in ("default", *RACES[case]) if name in args.methods]:
            if not (record := run(Job(case, method))):
                continue
            row = {"case": case, "method": METHODS[method].label, **_cells(record)}
            if method == "default":
                ours = record["seconds"]
            elif ours is not None:
                ratio, aim = record["seconds"] / ours, RACES[case][method]
                row["ppk-torch is faster by"] = f"{ratio:.1f}×"
                row["aim"] = f"{aim}×, {'met' if ratio >= aim else '**missed**'}" if aim else ""
            yield row


def scaling(run: Stopwatch, args: argparse.Namespace) -> Rows:
    for setup in "BD":
        previous = None
        for n_rows in [n for n in args.sizes if setup == "B" or n <= MILLION]:
            job = Job(
                f"{setup}-{n_rows}", rank=args.rank, all_rows=setup == "B" and n_rows <= MILLION
            )
            if record := run(job):
                row = {"setup": setup, "rows": f"{n_rows:,}", **_cells(record)}
                if previous:
                    row["time over the last size's"] = f"{record['seconds'] / previous:.1f}×"
                if seconds := record.get("all_rows_seconds"):
                    row["all rows' effects, seconds"] = seconds
                    row["over the fit's"] = f"{seconds / record['fit_seconds']:.2f}×"
                previous = record["seconds"]
                yield row


def columns(run: Stopwatch, args: argparse.Namespace) -> Rows:
    n_rows, narrow = 500 if args.quick else 20_000, None
    for width in (100, 1000):
        if record := run(Job(f"wide{width}-{n_rows}")):
            row = {"columns": f"{width:,}", "rows": f"{n_rows:,}", **_cells(record)}
            if narrow:
                row["time over 100 columns'"] = f"{record['seconds'] / narrow:.1f}×"
            narrow = record["seconds"]
            yield row


def ties(run: Stopwatch, args: argparse.Namespace) -> Rows:
    variants = {"a constant known score": {"ties": "constant"}, "three levels": {"ties": "levels"}}
    return _beside_usual(run, args, variants, compare_effects=False)


def precision(run: Stopwatch, args: argparse.Namespace) -> Rows:
    return _beside_usual(run, args, {"float32": {"dtype": "float32"}}, compare_effects=True)


def cuda(run: Stopwatch, args: argparse.Namespace) -> Rows:
    import torch

    if not torch.cuda.is_available():
        return iter([{"variant": "not measured: this machine has no CUDA device"}])
    dtypes = ("float64", "float32")
    variants = {f"CUDA, {dtype}": {"device": "cuda", "dtype": dtype} for dtype in dtypes}
    return _beside_usual(run, args, variants, compare_effects=True)


PARTS: dict[str, Callable[[Stopwatch, argparse.Namespace], Rows]] = {
    part.__name__: part for part in (peers, scaling, columns, ties, precision, cuda)
}


def main(argv: Sequence[str] | None = None) -> None:
    options = command.parser(__doc__)
    add = options.add_argument
    add("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    add("--cases", nargs="+", choices=RACES, help="where to race the peers")
    add("--methods", nargs="+", choices=METHODS, default=["default", "forest", "bcf", "boosted"])
    add("--sizes", nargs="+", type=command.count, metavar="N", help="rows, for scaling")
    add("--rows", type=command.count, metavar="N", help="rows, for ties, precision and cuda")
    add("--rank", type=command.count, help="inducing points, for scaling; default: automatic")
    add("--threads", type=command.count, default=os.cpu_count())
    add("--repeats", type=command.count, default=1, help="report the median of this many runs")
    args = command.parse(options, argv)
    args.cases = args.cases or (["B-1000"] if args.quick else list(RACES))
    args.sizes = args.sizes or ([500, 1000] if args.quick else [10**k for k in range(4, 8)])
    args.rank = args.rank or "auto"
    args.rows = args.rows or (1000 if args.quick else 100_000)
    if "nmes-observed" in args.cases and "peers" in args.parts:
        try:
            public_data.nmes(args.data)
        except public_data.MissingDataError as missing:
            print(f"Skipped nmes-observed: {missing}", file=sys.stderr)
            args.cases.remove("nmes-observed")

    run = Stopwatch(args)
    blocks = [f"Wall seconds on {args.threads} threads. Source key `{args.key}`."]
    for part in args.parts:
        blocks += [f"## {part.capitalize()}", markdown(PARTS[part](run, args))]
    command.write(args.output / "speed.md", *blocks)
    _figure(run.seen, args.output / "speed.png")


def _cells(record: Record) -> dict[str, object]:
    names = {"seconds": "seconds", "peak_gb": "peak GB", "mse": "MSE", "coverage": "coverage"}
    cells = {heading: record.get(key, "") for key, heading in names.items()}
    if not record.get("interval_length"):
        cells["coverage"] = ""
    return cells | ({"MSE": f"{record['mse']:.3g}"} if "mse" in record else {})


def _beside_usual(
    run: Stopwatch, args: argparse.Namespace, variants: dict[str, dict], compare_effects: bool
) -> Rows:
    job = Job(f"B-{args.rows}")
    if not (usual := run(job)):
        return
    yield {"variant": f"{job.case}, as usual", **_cells(usual)}
    for label, changes in variants.items():
        if record := run(job.but(**changes)):
            row = {"variant": label, **_cells(record)}
            row["time over the usual"] = f"{record['seconds'] / usual['seconds']:.2f}×"
            if compare_effects:
                errors = np.subtract(usual["upper"], usual["effect"]) / norm.isf(ALPHA / 2)
                gaps = np.subtract(record["effect"], usual["effect"]) / errors
                row["largest change, in standard errors"] = float(np.abs(gaps).max())
            yield row


def _figure(records: dict[Job, Record], path: Path) -> None:
    lines: dict[tuple[str, int | str], dict[int, Record]] = {}
    for job, record in records.items():
        plain = Job(job.case, job.method, job.rank, all_rows=job.all_rows)
        if job.case.startswith("B-") and job == plain:
            lines.setdefault((METHODS[job.method].label, job.rank), {})[record["n_rows"]] = record
    figure, axes = panels(1, 2, size=(4.5, 3.3))
    for axis, key, title in zip(
        axes.flat, ("seconds", "peak_gb"), ("Wall seconds", "Peak memory, GB"), strict=True
    ):
        for (label, rank), by_size in lines.items():
            sizes, fixed = sorted(by_size), rank != "auto"
            axis.plot(
                sizes,
                [by_size[n][key] for n in sizes],
                "o--" if fixed else "o-",
                color=BLUE if fixed else COLOURS[label],
                label=f"{label}, rank {rank}" if fixed else label,
            )
        axis.set(xscale="log", xlabel="rows of Setup B", title=title)
    axes[0, 0].set_yscale("log")
    axes[0, 1].set_ylim(bottom=0)
    save(figure, path)


if __name__ == "__main__":
    main()
