"""How the time and memory to read and encode a file grow with its rows.

    python -m benchmarks.reading [--rows 10000 100000 1000000] [--formats csv messy parquet]

Each measurement runs in a new process. Time is that process's CPU time, and memory is the rise
in its peak resident size, both after the imports and a first read of a small file.
"""

import multiprocessing
import tempfile
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil

from benchmarks import command
from benchmarks.tables import markdown
from ppk_torch.io.reader import read_table
from ppk_torch.io.table import ReadOptions
from ppk_torch.runtime.shards import ALONE
from ppk_torch.study.preparation import prepare


def write_table(path: Path, n_rows: int, form: str) -> None:
    """Ten covariates: six numbers, one of them with gaps, a count, two categories and a date."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(n_rows, 6)).round(5), columns=["y", *"abcde"]).assign(
        t=rng.integers(0, 2, n_rows),
        age=rng.integers(20, 80, n_rows),
        income=np.where(rng.uniform(size=n_rows) < 0.1, np.nan, rng.lognormal(10, 1, n_rows)).round(
            2
        ),
        city=rng.choice(["Lyon", "Köln", "Porto"], n_rows),
        plan=rng.choice(["basic", "plus"], n_rows),
        joined=pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 1500, n_rows), "D"),
    )
    if form == "parquet":
        table.to_parquet(path)
    elif form == "csv":
        table.to_csv(path, index=False)
    else:
        table.to_csv(path, sep=";", decimal=",", date_format="%d/%m/%Y", encoding="cp1252")


def read_and_encode(path: Path) -> None:
    table = read_table(path, ReadOptions(wanted=("y", "t")), shards=ALONE)
    X = pd.DataFrame({name: table.column(name)[0] for name in table.names})
    y, treatment = X.pop("y"), X.pop("t")
    prepare(X, y, treatment, shards=ALONE)


def measure(warm_up: Path, path: Path) -> tuple[float, float]:
    """CPU seconds and megabytes."""
    read_and_encode(warm_up)
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.01):
            sizes.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    start = time.process_time()
    read_and_encode(path)
    seconds = time.process_time() - start
    done.set()
    return seconds, (max(sizes) - sizes[0]) / 1e6


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main(argv: Sequence[str] | None = None) -> None:
    parser = command.parser(__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[10_000, 100_000, 1_000_000])
    forms = ["csv", "messy", "parquet"]
    parser.add_argument("--formats", nargs="+", choices=forms, default=forms)
    parser.add_argument("--repeats", type=int, default=3, help="the median is reported")
    arguments = command.parse(parser, argv)
    sizes, repeats = ([1000], 1) if arguments.quick else (arguments.rows, arguments.repeats)

    rows = []
    with tempfile.TemporaryDirectory() as folder:
        warm_up, path = Path(folder, "small"), Path(folder, "table")
        for form in arguments.formats:
            write_table(warm_up, 200, form)
            for n_rows in sizes:
                write_table(path, n_rows, form)
                runs = [in_new_process(measure, warm_up, path) for _ in range(repeats)]
                seconds, size = np.median(runs, axis=0)
                rows.append({"file": form, "rows": f"{n_rows:,}", "seconds": seconds, "MB": size})
    command.write(arguments.output / "reading.md", markdown(rows))


if __name__ == "__main__":
    main()
