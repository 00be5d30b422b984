"""Time one fit in a process of its own, so that its peak memory and its caches are its own.

`measure` starts `python -m benchmarks.timing` with the job as JSON, and reads JSON back.
"""

import json
import os
import subprocess
import sys
import time
from dataclasses import asdict, dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from benchmarks import public_data
from benchmarks.cache import Record
from benchmarks.cases import CASES, TEST_ROWS, Draw
from benchmarks.harness import METHODS
from benchmarks.scores import ALPHA, Estimate, score

THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


@dataclass(frozen=True)
class Job:
    """One measurement: the fit, then effects and intervals for the test rows.

    Attributes:
        case: A name in `CASES`, or "nmes-observed" for the real study.
        ties: "constant" supplies one known score for every row; "levels" keeps one covariate,
            cut into three levels.
        all_rows: Also time effects and intervals for every training row.
    """

    case: str
    method: str = "default"
    rank: int | str = "auto"
    dtype: str = "float64"
    device: str = "cpu"
    ties: str | None = None
    all_rows: bool = False

    @property
    def name(self) -> str:
        usual = asdict(Job(self.case, self.method))
        changes = [f"{key}={value}" for key, value in asdict(self).items() if value != usual[key]]
        return ",".join([self.case, *changes])

    def but(self, **changes: Any) -> "Job":
        return replace(self, **changes)


def measure(job: Job, threads: int, data_dir: Path | None) -> Record:
    """Wall seconds without imports, peak memory with them, and the scores of the fit."""
    request = {"job": asdict(job), "threads": threads, "data": data_dir and str(data_dir.resolve())}
    return in_a_process("benchmarks.timing", request, threads)


def in_a_process(module: str, request: Record, threads: int) -> Record:
    finished = subprocess.run(
        [sys.executable, "-m", module, json.dumps(request)],
        cwd=Path(__file__).parents[1],
        env=os.environ | dict.fromkeys(THREAD_VARIABLES, str(threads)),
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    return json.loads(finished.stdout.splitlines()[-1])


def _draw(job: Job, data_dir: str | None) -> Draw:
    if job.case == "nmes-observed":
        table, t, y = public_data.nmes(data_dir)
        X = public_data.one_hot(table)
        return Draw(X, t.to_numpy(), y.to_numpy(), X[:TEST_ROWS], np.full(TEST_ROWS, np.nan))
    case = CASES[job.case]
    draw = case.draw(case.seeds(1)[0], data_dir)
    if job.ties == "levels":
        X, X_test = (np.digitize(rows[:, :1], [-0.5, 0.5]) for rows in (draw.X, draw.X_test))
        return Draw(X, draw.t, draw.y, X_test, np.full(TEST_ROWS, np.nan))
    return draw


def _ours(job: Job, draw: Draw) -> tuple[Estimate, Record]:
    import torch

    from ppk_torch import PropensityPatchworkKriging

    dtype = getattr(torch, job.dtype)
    torch.zeros(1, device=job.device)  # starting CUDA is a cost of the import, not of the fit
    known = np.full(len(draw.X), draw.t.mean()) if job.ties == "constant" else None

    start = time.perf_counter()
    model = PropensityPatchworkKriging(
        n_inducing_points=job.rank, dtype=dtype, device=job.device, verbose=False
    )
    model.fit(draw.X, draw.y, treatment=draw.t, propensity_score=known)
    times = {"fit_seconds": time.perf_counter() - start}
    estimate = Estimate(model.effect(draw.X_test), *model.effect_interval(draw.X_test, alpha=ALPHA))
    times["seconds"] = time.perf_counter() - start
    if job.all_rows:
        start = time.perf_counter()
        model.effect_table()
        times["all_rows_seconds"] = time.perf_counter() - start
    return estimate, times


def _peer(job: Job, draw: Draw, threads: int) -> tuple[Estimate, Record]:
    start = time.perf_counter()
    estimate = METHODS[job.method].estimate(draw, threads=threads)
    return estimate, {"seconds": time.perf_counter() - start}


def peak_bytes() -> int:
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    if sys.platform == "linux":  # where getrusage would start from the parent's peak
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else peak * 1024


def _serve(request: Record) -> Record:
    job = Job(**request["job"])
    draw = _draw(job, request["data"])
    import_module(METHODS[job.method].module)
    ours = job.method == "default"
    estimate, times = _ours(job, draw) if ours else _peer(job, draw, request["threads"])
    record = {"n_rows": len(draw.X), "peak_gb": peak_bytes() / 1e9, **times}
    if np.isfinite(draw.effect_test).all():
        record |= score(estimate, draw.effect_test)
    return record | {"effect": estimate.effect.tolist(), "upper": estimate.upper.tolist()}


if __name__ == "__main__":
    print(json.dumps(_serve(json.loads(sys.argv[1]))))
