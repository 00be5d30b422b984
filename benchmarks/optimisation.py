"""Bayesian optimisation of Hartmann-6 with noise: SingleTaskPatchworkGP beside SingleTaskGP.

    python -m benchmarks.optimisation [speed] [memory] [regret]

A round fits the model, then maximises qLogNEI with every row as the baseline. Both models have
BoTorch's default kernel and the same tolerance. Times are CPU seconds on one thread.
"""

import sys
import time
from collections.abc import Iterator, Sequence
from functools import partial
from multiprocessing import TimeoutError, get_context
from pathlib import Path

if not __package__:
    sys.path[0] = str(Path(__file__).resolve().parents[1])

import botorch
import pandas as pd
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.test_functions import Hartmann
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from benchmarks import command
from benchmarks.cache import Cache, Record
from benchmarks.tables import Mean, markdown
from benchmarks.timing import peak_bytes
from ppk_torch.integrations.botorch import SingleTaskPatchworkGP

OURS, PEER = MODELS = SingleTaskPatchworkGP, SingleTaskGP
TRUTH, NOISE, BATCH, ROUNDS = Hartmann(negate=True), 0.1, 2, 2
# A step that gains less than this for each row ends the fit.
FIT = {"options": {"ftol": 1e-5}}
SEARCH = {"num_restarts": 4, "raw_samples": 128, "options": {"init_batch_limit": 32, "maxiter": 50}}
# Otherwise a line search that ends at a boundary, or in rounding, starts the search again.
SEARCH["retry_on_optimization_warning"] = False
PARTS = ("speed", "memory", "regret")


def fitted(kind: type[SingleTaskGP], n_rows: int, seed: int) -> tuple[SingleTaskGP, Tensor]:
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    X = torch.rand(n_rows, 6, dtype=torch.float64)
    model = kind(X, TRUTH(X)[:, None] + NOISE * torch.randn_like(X[:, :1]))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model), optimizer_kwargs=FIT)
    return model, X


def choose(model: SingleTaskGP, X: Tensor) -> Tensor:
    acquisition = qLogNoisyExpectedImprovement(model, X)
    return optimize_acqf(acquisition, TRUTH.bounds.to(X), q=BATCH, **SEARCH)[0]


def regret(kind: type[SingleTaskGP], n_rows: int, seed: int) -> Record:
    """How far the row with the highest posterior mean is from the best, after the rounds."""
    model, X = fitted(kind, n_rows, seed)
    for errors in NOISE * torch.randn(ROUNDS, BATCH, 1, dtype=X.dtype):
        chosen = choose(model, X)
        model = model.condition_on_observations(chosen, TRUTH(chosen)[:, None] + errors)
        X = torch.cat([X, chosen])
    with torch.no_grad():
        best = X[model.posterior(X).mean.argmax()]
    return {"regret": TRUTH.optimal_value - float(TRUTH(best))}


def timed_round(kind: type[SingleTaskGP], n_rows: int) -> dict[str, object]:
    start = time.process_time()
    model, X = fitted(kind, n_rows, seed=0)
    middle = time.process_time()
    choose(model, X)
    end = time.process_time()
    return {
        "model": kind.__name__,
        "rows": f"{n_rows:,}",
        "fit, s": middle - start,
        "qLogNEI, s": end - middle,
        "round, s": end - start,
        "peak, GB": peak_bytes() / 1e9,
    }


def one_round(kind: type[SingleTaskGP], n_rows: int, limit: int) -> dict[str, object]:
    """In a process of its own, so that the peak of memory is this round's."""
    with get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(timed_round, (kind, n_rows)).get(limit)
        except TimeoutError:
            return {"model": kind.__name__, "rows": f"{n_rows:,}", "round, s": f"over {limit}"}


def regrets(cache: Cache, key: str, n_rows: int, n_seeds: int) -> Iterator[dict[str, object]]:
    records: dict[type, dict[int, Record]] = {OURS: {}, PEER: {}}
    for seed in range(n_seeds):
        for kind, version in ((OURS, key), (PEER, botorch.__version__)):
            name = f"optimisation/{kind.__name__}-{version}/{n_rows}/{seed}"
            if record := cache.get(name, partial(regret, kind, n_rows, seed)):
                records[kind][seed] = record
    ours, peer = (pd.Series({k: v["regret"] for k, v in records[kind].items()}) for kind in MODELS)
    found = {OURS.__name__: ours, PEER.__name__: peer, "difference": (ours - peer).dropna()}
    for name, values in found.items():
        yield {"model": name, "seeds": len(values), "regret": Mean.of(values)}


def main(argv: Sequence[str] | None = None) -> None:
    options = command.parser(__doc__)
    options.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
    options.add_argument("--limit", type=command.count, default=500, help="a round's wall seconds")
    args = command.parse(options, argv)
    if unknown := set(args.parts) - set(PARTS):
        options.error(f"there is no part {unknown.pop()!r}")
    parts, blocks = args.parts or PARTS, ["## Bayesian optimisation"]
    timed, large, start, n_seeds = (400, 1000, 320, 1) if args.quick else (5000, 100_000, 2000, 20)
    rounds = [one_round(kind, timed, args.limit) for kind in MODELS if "speed" in parts]
    rounds += [one_round(OURS, large, args.limit)] if "memory" in parts else []
    blocks += [markdown(rounds)] if rounds else []
    if "regret" in parts:
        blocks.append(f"Regret after {ROUNDS} rounds of {BATCH} points, from {start:,} rows:")
        blocks.append(markdown(regrets(args.cache, args.key, start, n_seeds)))
    command.write(args.output / "optimisation.md", *blocks)


if __name__ == "__main__":
    main()
