"""The time and memory of instruments, censored times and panels, each fit in a process of its own.

    python -m benchmarks.kind_speed --rscript Rscript     # 20,000 rows, beside R's grf
    python -m benchmarks.kind_speed --rows 1000000        # beside a plain fit of the same rows

A time is that of the fit, the average, and the effects and intervals of 1,000 new rows.
"""

import json
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import command
from benchmarks.cache import Record
from benchmarks.kind_cases import CASES, N_PERIODS, TEST_ROWS, Case
from benchmarks.tables import markdown
from benchmarks.timing import in_a_process, peak_bytes

SEED, ROWS, QUICK_ROWS = 500, 20_000, 500
TIMED = ("instrument", "survival-2", "panel-linear")
_GRF = """
arguments <- commandArgs(TRUE)
rows <- read.csv(arguments[1]); test <- as.matrix(read.csv(arguments[2]))
X <- as.matrix(rows[colnames(test)]); threads <- as.integer(arguments[3])
library(grf)
seconds <- system.time({
  forest <- if (is.null(rows$event)) {
    instrumental_forest(X, rows$y, rows$treatment, rows$instrument, num.threads = threads, seed = 1)
  } else {
    causal_survival_forest(X, rows$y, rows$treatment, rows$event,
                           horizon = as.numeric(arguments[4]), num.threads = threads, seed = 1)
  }
  average_treatment_effect(forest)
  found <- predict(forest, test, estimate.variance = TRUE, num.threads = threads)
})
cat(seconds[["elapsed"]], found$predictions, "\\n")
"""


def _draw(name: str, n_rows: int) -> Case:
    size = n_rows // N_PERIODS if name.startswith("panel") else n_rows
    return CASES[name][0](size, np.random.default_rng(SEED))


def _ours(name: str, n_rows: int, plain: bool) -> Record:
    from ppk_torch import PropensityPatchworkKriging

    options, arguments, X_test, effect, _ = _draw(name, n_rows)
    if plain:
        options, arguments = {}, {key: arguments[key] for key in ("X", "y", "treatment")}
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        model = PropensityPatchworkKriging(verbose=False, **options).fit(**arguments)
        model.average_effect()
        found = model.effect_table(arguments["X"][:TEST_ROWS] if X_test is None else X_test)
    record = {"seconds": time.perf_counter() - start, "GB": peak_bytes() / 1e9}
    if plain or X_test is None:
        return record
    return record | {"MSE": float(np.mean((found["effect"] - effect) ** 2))}


def _grf(name: str, n_rows: int, rscript: str, threads: int) -> Record:
    options, arguments, X_test, effect, _ = _draw(name, n_rows)
    rows = pd.DataFrame(arguments.pop("X")).add_prefix("x").assign(**arguments).astype(float)
    with tempfile.TemporaryDirectory() as folder:
        script, table, test = (Path(folder, own) for own in ("grf.R", "rows.csv", "test.csv"))
        script.write_text(_GRF)
        rows.to_csv(table, index=False)
        pd.DataFrame(X_test).add_prefix("x").to_csv(test, index=False)
        call = [rscript, script, table, test, threads, options.get("horizon", 0)]
        printed = subprocess.run(
            list(map(str, call)), stdout=subprocess.PIPE, text=True, check=True
        )
    seconds, *found = map(float, printed.stdout.splitlines()[-1].split())
    return {"seconds": seconds, "MSE": float(np.mean((found - effect) ** 2))}


def main(argv: Sequence[str] | None = None) -> None:
    options = command.parser(__doc__)
    add = options.add_argument
    add("--cases", nargs="+", choices=list(CASES), default=TIMED, metavar="NAME")
    add("--rows", type=command.count, help=f"{ROWS:,} by default")
    add("--threads", type=command.count, default=2)
    add("--rscript", metavar="PATH", help="R's Rscript, with grf; the peer in place of a plain fit")
    args = command.parse(options, argv)
    n_rows, table = args.rows or (QUICK_ROWS if args.quick else ROWS), []
    for name in args.cases:
        if args.rscript and name.startswith("panel"):
            continue
        ours, plain = (
            partial(
                in_a_process,
                "benchmarks.kind_speed",
                {"name": name, "n_rows": n_rows, "plain": own},
                args.threads,
            )
            for own in (False, True)
        )
        peer, run = ("plain fit", plain)
        if args.rscript:
            peer, run = "grf", partial(_grf, name, n_rows, args.rscript, args.threads)
        folder = f"kind-speed/{args.key}/{name}-{n_rows}-{args.threads}"
        own, other = args.cache.get(f"{folder}/ours", ours), args.cache.get(f"{folder}/{peer}", run)
        if own and other:
            theirs = {f"{peer}: {key}": value for key, value in other.items()}
            ratio = {f"time over {peer}": own["seconds"] / other["seconds"]}
            table.append({"case": name, **own, **theirs, **ratio})
    heading = f"{n_rows:,} rows, on {args.threads} threads, one run each."
    command.write(args.output / "kind_speed.md", heading, markdown(table))


if __name__ == "__main__":
    if sys.argv[1:] and sys.argv[1].startswith("{"):
        print(json.dumps(_ours(**json.loads(sys.argv[1]))))
    else:
        main()
