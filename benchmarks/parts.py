"""What a training step of the GPyTorch parts costs, as a share of one on the marginal likelihood.

    python -m benchmarks.parts

A step is the loss and its gradient, with 200 rows to a region. Times are CPU time on one thread.
"""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

if not __package__:
    sys.path[0] = str(Path(__file__).resolve().parents[1])

import numpy as np
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood, LeaveOneOutPseudoLikelihood
from threadpoolctl import threadpool_limits

import ppk_torch as ppk
from benchmarks import command
from benchmarks.tables import markdown
from ppk_torch.datasets import make_setup


def step(model: ppk.PatchworkGP, kind: type, inputs: torch.Tensor, y: torch.Tensor) -> None:
    model.set_train_data(inputs, y, strict=False)
    kind(model.likelihood, model)(model(inputs), y).backward()


def seconds(work: Callable[[], None]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def costs(shape: str, n_regions: int, rounds: int) -> Iterator[dict[str, object]]:
    data = make_setup("B", 200 * n_regions)
    x, t, y = (torch.as_tensor(part).double() for part in (data.X, data.treatment, data.y))
    partition = ppk.Partition.fit(x, t) if shape == "chain" else ppk.Partition.tree(x)
    base = ppk.TreatmentEffectKernel(ScaleKernel(MaternKernel()), ScaleKernel(RBFKernel()))
    inputs, kernel = partition.inputs(x, t), ppk.PatchworkKernel(base, partition)
    model = ppk.PatchworkGP(inputs, y, ppk.PatchworkLikelihood(partition), kernel)
    chosen = kernel.columns(inputs).region % 20 == 0
    kinds = ExactMarginalLogLikelihood, ppk.PatchworkLeaveOneOut, LeaveOneOutPseudoLikelihood
    whole, *others = ((kind.__name__, partial(step, model, kind, inputs, y)) for kind in kinds)
    some = "every twentieth region", partial(step, model, kinds[0], inputs[chosen], y[chosen])
    steps = dict([whole, some, *others])
    # They take turns, so that a slow spell of the machine falls on all of them.
    times = np.median([[seconds(work) for work in steps.values()] for _ in range(rounds)], 0)
    for name, own in zip(steps, times, strict=True):
        yield {"regions": f"{shape} of {n_regions}", "step": name, "share": own / times[0]}


def main(argv: Sequence[str] | None = None) -> None:
    args = command.parse(command.parser(__doc__), argv)
    size = (2, 1) if args.quick else (60, 5)
    with threadpool_limits(1):
        rows = [row for shape in ("chain", "tree") for row in costs(shape, *size)]
    command.write(args.output / "parts.md", "## The cost of a step", markdown(rows))


if __name__ == "__main__":
    main()
