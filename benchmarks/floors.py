"""Each hot step of a default fit beside its floor: its matrix products and factorisations alone.

    python -m benchmarks.floors [--case campaign]

Times are CPU seconds on one thread. A step's time leaves out that of the steps within it. The
floors come from a second, equal fit, since watching every operation slows all but those.
"""

import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from typing import Any
from unittest import mock

import torch
from threadpoolctl import threadpool_limits
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks import command
from benchmarks.cases import CASES, Draw
from benchmarks.tables import markdown
from ppk_torch import PropensityPatchworkKriging
from ppk_torch.fitting import procedure
from ppk_torch.fitting.default import learner, mapping, sketch, terms, training_rows, tuner

STEPS = {
    "scores and regions, mostly in NumPy": (training_rows.TrainingRows, "of"),
    "tuning the kernels on the sample": (tuner.Tuner, "tune"),
    "forming the trend's features": (sketch.Sketch, "_features"),
    "summing their products": (sketch.Sketch, "_sum"),
    "tuning the variances on those sums": (learner, "tune_variances"),
    "searching for terms": (terms.TermSearch, "run"),
    "looking for a map": (mapping.Mapper, "__call__"),
    "the stitched solve, in float64": (procedure, "condition"),
}
REST = "all else"
PRODUCTS = {"mm", "bmm", "mv", "addmm", "baddbmm", "addmm_", "baddbmm_", "_linear_pointwise"}
FACTORISATIONS = {"linalg_cholesky_ex", "linalg_solve_triangular", "cholesky_solve", "_linalg_eigh"}


class Ledger(TorchDispatchMode):
    """Seconds by step. While it is entered as a mode, also those of each step's floor."""

    def __init__(self) -> None:
        super().__init__()
        self.seconds, self.floors, self._open = Counter[str](), Counter[str](), ["outside"]

    def __torch_dispatch__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        start = time.process_time()
        result = function(*args, **(kwargs or {}))
        if function.overloadpacket.__name__ in PRODUCTS | FACTORISATIONS:
            self.floors[self._open[-1]] += time.process_time() - start
        return result

    def timed(self, name: str, work: Callable[..., Any]) -> Callable[..., Any]:
        def wrapped(*args: Any, **kwargs: Any) -> Any:
            self._open.append(name)
            start = time.process_time()
            result = work(*args, **kwargs)
            seconds = time.process_time() - start
            self.seconds[self._open.pop()] += seconds
            self.seconds[self._open[-1]] -= seconds
            return result

        return wrapped

    def fit(self, draw: Draw) -> None:
        with ExitStack() as stack, warnings.catch_warnings(action="ignore"):
            for name, (owner, step) in STEPS.items():
                timed = self.timed(name, getattr(owner, step))
                stack.enter_context(mock.patch.object(owner, step, timed))
            model = PropensityPatchworkKriging(verbose=False)
            self.timed(REST, model.fit)(draw.X, draw.y, treatment=draw.t)


def rows(draw: Draw) -> Iterator[dict[str, object]]:
    plain, watched = Ledger(), Ledger()
    with watched:
        watched.fit(draw)
    plain.fit(draw)
    times = {name: (plain.seconds[name], watched.floors[name]) for name in (*STEPS, REST)}
    times["the fit"] = sum(own for own, _ in times.values()), watched.floors.total()
    for name, (seconds, floor) in times.items():
        share = f"{floor / seconds:.0%}" if seconds else ""
        yield {"step": name, "seconds": f"{seconds:.1f}", "floor": f"{floor:.1f}", "share": share}


def main(argv: Sequence[str] | None = None) -> None:
    options = command.parser(__doc__)
    options.add_argument("--case", default="campaign", help="a name in cases.py")
    args = command.parse(options, argv)
    case = CASES["B-200" if args.quick else args.case]
    draw, threads = case.draw(case.seeds(1)[0], args.data), torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1):
            command.write(args.output / "floors.md", markdown(rows(draw)))
    finally:
        torch.set_num_threads(threads)


if __name__ == "__main__":
    main()
