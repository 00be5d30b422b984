"""Each kind of fit on a GPU, held to the CPU's answers and timed beside it and stock GPyTorch.

    python -m benchmarks.gpu

It needs no data and no peer. A time is the wall time of a fit and 2,000 rows' intervals. A gap is
how far an effect or its standard error is off the CPU's, in standard errors. The exit status is 1
if the two fits' largest is over `AGREEMENT`, and the table is written all the same. The last column
is the gap of the GPU's own fit, once moved to the CPU.
"""

import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch.overrides import TorchFunctionMode

from benchmarks import command, field_cases, kind_cases
from benchmarks.likelihood import step
from benchmarks.tables import markdown
from ppk_torch import PatchworkKriging, PropensityPatchworkKriging
from ppk_torch.datasets import Simulation, make_setup

# The aim for two tuned fits, whose searches can part after a difference in rounding.
AGREEMENT = 0.25
TEST_ROWS, QUICK_ROWS = 2000, 200
# The calls that bring a value to the CPU, or whose result's shape depends on one.
WAITS = {"item", "tolist", "cpu", "equal", "__bool__", "__float__", "__int__", "nonzero", "unique"}
Study = dict[str, Any]
Rows = Iterator[dict[str, object]]
Model = PropensityPatchworkKriging | PatchworkKriging


class Run(NamedTuple):
    study: Study
    model: Model
    table: pd.DataFrame
    seconds: float


class Kind(NamedTuple):
    n_rows: int
    draw: Callable[[int], Study]
    options: dict[str, Any]


def _study(found: Simulation) -> Study:
    return {"X": found.X, "y": found.y, "treatment": found.treatment}


def _setup(n_rows: int) -> Study:
    return _study(make_setup("B", n_rows))


def _field(name: str) -> Callable[[int], Study]:
    return lambda n_rows: _study(field_cases.FIELD_CASES[name][0](n_rows, np.random.default_rng(0)))


def _graded(n_rows: int, levels: int | None) -> Study:
    """Setup B's treated rows, with a dose between 0 and 1, or with one of some ``levels``."""
    found, size = make_setup("B", n_rows), np.random.default_rng(0).random(n_rows)
    t = size if levels is None else np.floor(levels * size).astype(int)
    return {"X": found.X, "y": found.y + (t - found.treatment) * found.effect, "treatment": t}


def _clustered(n_rows: int) -> Study:
    study, cluster = _setup(n_rows), np.arange(n_rows) // 20
    shift = np.random.default_rng(0).normal(size=n_rows)[cluster]
    return study | {"y": study["y"] + shift, "cluster": cluster}


def _weighted(n_rows: int) -> Study:
    return _setup(n_rows) | {"sample_weight": np.random.default_rng(0).uniform(1, 4, n_rows)}


def _kind(name: str, rows_each: int = 1) -> Callable[[int], Study]:
    simulate = kind_cases.CASES[name][0]
    return lambda n_rows: simulate(n_rows // rows_each, np.random.default_rng(0)).arguments


def _regression(n_rows: int) -> Study:
    found = _field("map")(n_rows)
    return {"X": found["X"], "y": found["y"]}


KINDS = {
    "two arms, small": Kind(1000, _setup, {}),
    "two arms": Kind(20_000, _setup, {}),
    "two arms, large": Kind(1_000_000, _setup, {}),
    "float32": Kind(20_000, _setup, {"dtype": "float32"}),
    "yes/no outcome": Kind(200_000, _field("campaign"), {}),
    "amounts": Kind(20_000, _field("revenue"), {}),
    "three arms": Kind(20_000, lambda n: _graded(n, 3), {"treatment_kind": "arms"}),
    "dose": Kind(20_000, lambda n: _graded(n, None), {}),
    "clusters": Kind(20_000, _clustered, {}),
    "map": Kind(20_000, _field("map"), {}),
    "weights": Kind(20_000, _weighted, {}),
    "instrument": Kind(20_000, _kind("instrument"), {}),
    "censored times": Kind(20_000, _kind("survival-2"), {}),
    "panel": Kind(20_000, _kind("panel-linear", kind_cases.N_PERIODS), {}),
    "regressor": Kind(20_000, _regression, {}),
    "paper, L-BFGS": Kind(10_000, _setup, {"preset": "paper", "n_regions": 30}),
}


class CountedWaits(TorchFunctionMode):
    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.device, self.calls = device, Counter[str]()

    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, result = function.__name__, function(*args, **(kwargs or {}))
        moves = name == "to" and result.device.type == "cpu"
        masks = name == "__getitem__" and getattr(args[1], "dtype", None) == torch.bool
        if (name in WAITS or moves or masks) and args[0].device.type == self.device.type:
            self.calls[name] += 1
        return result


def main(argv: Sequence[str] | None = None) -> int:
    options = command.parser(__doc__)
    options.add_argument("--device", type=torch.device, default="cuda")
    options.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS), metavar="KIND")
    args = command.parse(options, argv)
    if not torch.cuda.is_available():
        options.error("this machine has no CUDA device")
    device = args.device

    def sized(kind: Kind) -> Kind:
        return _shortened(kind) if args.quick else kind

    for place in ("cpu", device):  # imports and starting CUDA are no cost of a fit
        _timed(_shortened(KINDS["two arms"]), place)
    fits = [{"fit": name, **_compared(sized(KINDS[name]), device)} for name in args.kinds]
    counted = sized(KINDS["two arms"])
    with CountedWaits(device) as waits:
        _timed(counted, device)
    command.write(
        args.output / "gpu.md",
        f"{torch.cuda.get_device_name(device)} beside {torch.get_num_threads()} CPU threads, "
        f"torch {torch.__version__}. A default fit of {counted.n_rows:,} rows and its intervals "
        f"wait for the device {waits.calls.total():,} times.",
        markdown(_steps(sized(KINDS["paper, L-BFGS"]), device)),
        markdown(fits),
    )
    return int(not all(row["agrees"] == "yes" for row in fits))


def _shortened(kind: Kind) -> Kind:
    return Kind(QUICK_ROWS, kind.draw, kind.options | {"max_iter": 1, "n_regions": 2})


def _fit(study: Study, device: str | torch.device, **options: Any) -> Model:
    estimator = PropensityPatchworkKriging if "treatment" in study else PatchworkKriging
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return estimator(device=device, verbose=False, **options).fit(**study)


def _answers(model: Model, study: Study) -> pd.DataFrame:
    """Effects and their standard errors. A regression's means stand for effects."""
    rows = study["X"][:TEST_ROWS]
    if isinstance(model, PropensityPatchworkKriging):
        return model.effect_table(rows)
    mean, deviation = model.predict(rows, return_std=True)
    return pd.DataFrame({"effect": mean, "std_error": deviation})


def _timed(kind: Kind, device: str | torch.device) -> Run:
    study = kind.draw(kind.n_rows)
    start = time.perf_counter()
    model = _fit(study, device, **kind.options)
    table = _answers(model, study)
    seconds = time.perf_counter() - start
    print(f"{kind.n_rows:,} rows on {device}: {seconds:.1f} s", file=sys.stderr)
    return Run(study, model, table, seconds)


def _gaps(found: pd.DataFrame, expected: pd.DataFrame) -> np.ndarray:
    """Of the effects, and then of their standard errors."""
    errors = expected.filter(regex="^std_error").to_numpy()
    apart = [found.filter(regex=n) - expected.filter(regex=n) for n in ("^effect", "^std_error")]
    return np.abs(apart) / errors


def _compared(kind: Kind, device: torch.device) -> dict[str, object]:
    cpu, gpu = _timed(kind, "cpu"), _timed(kind, device)
    gaps = _gaps(gpu.table, cpu.table)
    moved = _gaps(gpu.table, _answers(gpu.model.to("cpu"), gpu.study))
    return {
        "rows": f"{kind.n_rows:,}",
        "CPU, seconds": cpu.seconds,
        "GPU, seconds": gpu.seconds,
        "faster by": f"{cpu.seconds / gpu.seconds:.1f}×",
        "effects' mean gap": f"{gaps[0].mean():.1g}",
        "largest gap": f"{gaps.max():.2g}",
        "agrees": "yes" if gaps.max() <= AGREEMENT else "**no**",
        "once moved": f"{moved.max():.0e}",
    }


def _steps(kind: Kind, device: torch.device) -> Rows:
    """The paper's likelihood and its gradient, beside a stock batch of the same regions."""
    study, options = kind.draw(kind.n_rows), kind.options | {"optimizer": None}
    cpu, gpu = (step(_fit(study, place, **options).model_, 1) for place in ("cpu", device))
    for slow, fast in zip(cpu, gpu, strict=True):
        yield {"one step": slow["step"], "CPU, ms": slow["ms"], "GPU, ms": fast["ms"]}


if __name__ == "__main__":
    sys.exit(main())
