"""Sharded fits beside one process: their answers, time, memory and traffic.

    python -m benchmarks.shards

Each rank is a process with one thread, on gloo over the loopback interface.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import psutil

from benchmarks import command
from benchmarks.cache import Record
from benchmarks.shard_rank import STUDIES
from benchmarks.tables import markdown
from benchmarks.timing import THREAD_VARIABLES

LOOPBACK = "lo0" if sys.platform == "darwin" else "lo"
SEED = 0


def _sent() -> int:
    return psutil.net_io_counters(pernic=True)[LOOPBACK].bytes_sent


def on_ranks(n_ranks: int, request: Record) -> Record:
    """Each rank's record, and the bytes that passed between them."""
    settings = {**dict.fromkeys(THREAD_VARIABLES, "1"), "GLOO_SOCKET_IFNAME": LOOPBACK}
    with tempfile.TemporaryDirectory() as folder:
        before, request = _sent(), {**request, "size": n_ranks, "folder": folder, "seed": SEED}
        ranks = [
            subprocess.Popen(
                [
                    sys.executable,
                    "-m",
                    "benchmarks.shard_rank",
                    json.dumps({**request, "rank": rank}),
                ],
                cwd=Path(__file__).parents[1],
                env=os.environ | settings,
            )
            for rank in range(n_ranks)
        ]
        try:
            while (statuses := {rank.poll() for rank in ranks}) != {0}:
                if statuses - {0, None}:
                    raise RuntimeError(f"A rank failed on {request}.")
                time.sleep(0.2)
        finally:
            for rank in ranks:
                rank.kill()
        records = [json.loads(Path(folder, f"{rank}.json").read_text()) for rank in range(n_ranks)]
    return {"ranks": records, "sent": _sent() - before}


def _gaps(one: list[Record], many: list[Record], tuned: bool) -> tuple[float, float]:
    """Tuned, in standard errors: rows by their root mean square. Otherwise the largest."""
    rows, others = (np.array([row for own in run for row in own["rows"]]) for run in (one, many))
    averages, theirs = (np.array(run[0]["averages"]) for run in (one, many))
    if not tuned:
        return np.abs(rows - others).max(), np.abs(averages - theirs).max()
    by_row, overall = (
        (a[:, 0] - b[:, 0]) / a[:, 1] for a, b in ((rows, others), (averages, theirs))
    )
    return np.sqrt(np.mean(by_row**2)), np.abs(overall).max()


def _of(run: Record, study: str) -> list[Record]:
    return [own[study] for own in run["ranks"]]


def agreement(args: Namespace, names: Sequence[str]) -> str:
    table = []
    for tuned in (False, True):
        request = {
            "studies": "+".join(names),
            "tuned": tuned,
            "n_rows": 300 if args.quick else 24_000,
        }
        one, *runs = (_run(args, size, request) for size in (1, *args.ranks))
        for name in names:
            row = {"study": name, "tuned": "yes" if tuned else "no"}
            for size, run in zip(args.ranks, runs, strict=True):
                if one and run:
                    gaps = _gaps(_of(one, name), _of(run, name), tuned)
                    row[f"{size} ranks"] = "{:.0e}, {:.0e}".format(*gaps)
            table.append(row)
    return markdown(table)


def scaling(args: Namespace) -> str:
    """The numbers of ranks take turns, since a shared machine's speed drifts."""
    n_rows, table = 800 if args.quick else args.rows, []
    for repeat in range(args.repeats):
        request, one = {"studies": "scaling", "n_rows": n_rows, "repeat": repeat}, None
        for size in (1, *args.ranks):
            if not (run := _run(args, size, request)):
                break
            ranks = _of(run, "scaling")
            seconds, memory = (max(own[key] for own in ranks) for key in ("seconds", "gb"))
            one = one or ranks[0]
            table.append(
                {
                    "ranks": size,
                    "seconds": seconds,
                    "time over one's": seconds / one["seconds"],
                    "GB a rank, beyond idle": memory,
                    "memory over one's": memory / one["gb"],
                    "bytes sent for each row": run["sent"] / n_rows * (size > 1),
                    "average effect": f"{ranks[0]['averages'][0][0]:.6f}",
                }
            )
    return markdown(table)


def _run(args: Namespace, size: int, request: Record) -> Record | None:
    name = "-".join(map(str, [*request.values(), size]))
    return args.cache.get(f"shards-{args.key}/{name}", partial(on_ranks, size, request))


def main(argv: Sequence[str] | None = None) -> None:
    options = command.parser(__doc__)
    add, parts = options.add_argument, ["agreement", "scaling"]
    add("--parts", nargs="+", choices=parts, default=parts)
    add("--studies", nargs="+", choices=STUDIES, default=list(STUDIES))
    add("--ranks", nargs="+", type=command.count, default=[2, 3, 4])
    add("--rows", type=command.count, default=2_000_000, help="of Setup B, for the scaling")
    add("--repeats", type=command.count, default=1, help="of the scaling")
    args = command.parse(options, argv)
    blocks = ["# Shards"]
    if "agreement" in args.parts:
        blocks += [
            "## Agreement with one process",
            "Rows, then averages. Tuned: in standard errors. Otherwise: the largest difference.",
            agreement(args, args.studies),
        ]
    if "scaling" in args.parts:
        blocks += ["## The fit and its average", scaling(args)]
    command.write(args.output / "shards.md", *blocks)


if __name__ == "__main__":
    main()
