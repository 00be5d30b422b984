"""Each kind of fit on a GPU, held to the CPU's answers and timed beside it and stock GPyTorch.

    python -m benchmarks.gpu

It needs no data and no peer. A time is the wall time of a fit and 2,000 rows' intervals. The exit
status is 1 if an effect or its standard error is off the CPU's by over `AGREEMENT` of the latter.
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

# A search can take another path after a difference in rounding, so tuned fits differ a little.
AGREEMENT = 0.25
TEST_ROWS, QUICK_ROWS = 2000, 200
# The calls that bring a value to the CPU, or whose result's shape depends on one.
WAITS = {"item", "tolist", "cpu", "equal", "__bool__", "__float__", "__int__", "nonzero", "unique"}
Study = dict[str, Any]
Rows = Iterator[dict[str, object]]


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


def _fit(study: Study, device: str | torch.device, **options: Any) -> PropensityPatchworkKriging:
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return PropensityPatchworkKriging(device=device, verbose=False, **options).fit(**study)


def _answers(study: Study, device: str | torch.device, options: dict[str, Any]) -> pd.DataFrame:
    """Effects and their standard errors. A regression's means stand for effects."""
    rows = study["X"][:TEST_ROWS]
    if "treatment" in study:
        return _fit(study, device, **options).effect_table(rows)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        model = PatchworkKriging(device=device, verbose=False, **options).fit(**study)
    mean, deviation = model.predict(rows, return_std=True)
    return pd.DataFrame({"effect": mean, "std_error": deviation})


def _timed(kind: Kind, device: str | torch.device) -> tuple[pd.DataFrame, float]:
    study = kind.draw(kind.n_rows)
    start = time.perf_counter()
    table = _answers(study, device, kind.options)
    seconds = time.perf_counter() - start
    print(f"{kind.n_rows:,} rows on {device}: {seconds:.1f} s", file=sys.stderr)
    return table, seconds


def _compared(kind: Kind, device: torch.device) -> dict[str, object]:
    (expected, cpu_seconds), (found, seconds) = _timed(kind, "cpu"), _timed(kind, device)
    errors = expected.filter(regex="^std_error").to_numpy()
    gaps = [
        (found.filter(regex=name) - expected.filter(regex=name)).abs().to_numpy() / errors
        for name in ("^effect", "^std_error")
    ]
    gap = float(np.max(gaps))
    return {
        "rows": f"{kind.n_rows:,}",
        "CPU, seconds": cpu_seconds,
        "GPU, seconds": seconds,
        "faster by": f"{cpu_seconds / seconds:.1f}×",
        "largest gap, in standard errors": f"{gap:.1g}",
        "agrees": "yes" if gap <= AGREEMENT else "**no**",
    }


def _steps(kind: Kind, device: torch.device) -> Rows:
    """The paper's likelihood and its gradient, beside a stock batch of the same regions."""
    study, options = kind.draw(kind.n_rows), kind.options | {"optimizer": None}
    cpu, gpu = (step(_fit(study, place, **options).model_, 1) for place in ("cpu", device))
    for slow, fast in zip(cpu, gpu, strict=True):
        yield {"one step": slow["step"], "CPU, ms": slow["ms"], "GPU, ms": fast["ms"]}


if __name__ == "__main__":
    sys.exit(main())
