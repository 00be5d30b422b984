"""A model in use: later trials, fresh samples, batches, and the export of a large fit.

    python -m benchmarks.in_use --parts trials drift batches export

A few fits are each judged on many later tables. Times are those of the processor.
"""

import subprocess
import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Callable, Sequence
from copy import copy
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.special import expit
from scipy.stats import norm

from benchmarks import command
from benchmarks.field_cases import campaign
from benchmarks.tables import markdown
from ppk_torch import PropensityPatchworkKriging, load
from ppk_torch.diagnostics.drift import differences
from ppk_torch.errors import DataWarning, DriftWarning
from ppk_torch.fitted.queries import condition, predictor
from ppk_torch.inference.subjects import Subjects

# These run in a process of their own, so that they can use another release's package too.
_FIT = """
import sys, numpy as np, ppk_torch
rows = np.load(sys.argv[2])
model = ppk_torch.PropensityPatchworkKriging().fit(rows["X"], rows["y"], treatment=rows["t"])
model.save(sys.argv[1])
"""
_ONE_ROW = """
import sys, time, numpy as np, ppk_torch
model, X = ppk_torch.load(sys.argv[1]), np.load(sys.argv[2])["X"]
def seconds(row):
    start = time.process_time()
    model.effect_table(X[[row]])
    return time.process_time() - start
print(np.median([seconds(row) for row in range(len(X))]))
"""


def records(n_rows: int, rng: np.random.Generator, chance: Any = None, season: float = 0) -> Any:
    """The arguments of `fit`. Without a ``chance``, treatment follows a. The effect is 1 + b."""
    X = pd.DataFrame(rng.normal(size=(n_rows, 3)), columns=["a", "b", "c"])
    t = rng.binomial(1, expit(1.5 * X.a) if chance is None else chance, n_rows)
    y = season + X.a + np.sin(2 * X.c) + t * (1 + X.b) + rng.normal(size=n_rows)
    return {"X": X, "y": y, "treatment": t}


def trials(args: Namespace) -> pd.DataFrame:
    """The rule that treats above a cost of 1, on trials that treat 10% to 90% in another season."""
    found = []
    for seed in range(args.seed, args.seed + args.fits):
        rng = np.random.default_rng(seed)
        model = PropensityPatchworkKriging().fit(**records(args.rows, rng))
        people = records(10 * args.rows, rng)["X"]
        treats = model.effect(people) > 1
        # The best rule's value is known, which leaves only the small regret to be simulated.
        value = norm.pdf(0) - np.mean((treats != (people.b > 0)) * np.abs(people.b))
        for _ in range(args.tables):
            chance = rng.uniform(0.1, 0.9)
            later = records(args.rows, rng, chance, rng.uniform(-3, 3))
            for given in (chance, None):
                table = model.policy_value(**later, propensity_score=given, cost=1)
                row = table.loc["rule vs nobody"]
                found.append(
                    {
                        "chance": "estimated" if given is None else "given",
                        "coverage": row["lower"] < value < row["upper"],
                        "bias": row["estimate"] - value,
                        "length": row["upper"] - row["lower"],
                    }
                )
    by_chance = pd.DataFrame(found).groupby("chance")
    return by_chance.mean().assign(trials=by_chance.size())


def population(n_rows: int, rng: np.random.Generator) -> pd.DataFrame:
    """30 columns: normal, skewed, counts, flags, categories, and numbers with gaps."""
    shares = np.array([0.5, 0.3, 0.15, 0.04, 0.01])
    kinds: list[Callable[[], Any]] = [
        lambda: rng.normal(size=n_rows),
        lambda: rng.exponential(size=n_rows),
        lambda: rng.poisson(3, n_rows),
        lambda: rng.random(n_rows) < 0.1,
        lambda: rng.choice(list("abcde"), n_rows, p=shares),
        lambda: np.where(rng.random(n_rows) < 0.1, np.nan, rng.random(n_rows)),
    ]
    return pd.DataFrame({f"c{j}": kinds[j % len(kinds)]() for j in range(30)})


def drift(args: Namespace) -> pd.DataFrame:
    """The share of tables with any warning or flag, as they come and with one column moved."""
    found = []
    for seed in range(args.seed, args.seed + args.fits):
        rng = np.random.default_rng(seed)
        X, t = population(args.rows, rng), rng.integers(2, size=args.rows)
        y = X.c1 + t * (1 + X.c0) + rng.normal(size=args.rows)
        model = PropensityPatchworkKriging().fit(X, y, treatment=t)
        with TemporaryDirectory() as folder:  # an export has the same profile, and is faster
            model.export(Path(folder) / "small.ppk")
            model = load(Path(folder) / "small.ppk")
        for number in range(args.tables):
            X = population(int(args.rows * 10 ** rng.uniform(-1, 0.7)), rng)
            tables = {"fresh": X}
            if number % 5 == 0:
                tables["moved by 0.3 deviations"] = X.assign(c0=X.c0 + 0.3)
                tables["in other units"] = X.assign(c1=X.c1 / 100)
                tables["stuck in a tenth"] = X.assign(c0=X.c0.mask(X.index % 10 == 0, 0))
            for name, table in tables.items():
                with warnings.catch_warnings(record=True, action="always") as caught:
                    model.effect(table)
                    rows = Subjects.read(model.contrasts_[0], table)
                kinds = [own.category for own in caught]
                found.append(
                    {
                        "table": name,
                        "drift warning": DriftWarning in kinds,
                        "any warning": any(issubclass(kind, DataWarning) for kind in kinds),
                        "flagged": differences(rows)["flagged"].any(),
                    }
                )
    by_table = pd.DataFrame(found).groupby("table")
    return by_table.mean().assign(tables=by_table.size())


def seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return float(np.median(times))


def batches(args: Namespace) -> pd.DataFrame:
    """A tenth more rows, against the fitted GPyTorch model conditioned on all, and a refit."""
    found, rng = {}, np.random.default_rng(args.seed)
    for n_rows in (args.rows, 25 * args.rows)[: 2 - args.quick]:
        data = campaign(n_rows + n_rows // 10, rng)
        yes_no = {"X": data.X, "y": data.y, "treatment": data.treatment}
        for family, given in (("gaussian", records(len(data.y), rng)), ("binary", yes_no)):
            found[f"{family}, {n_rows:,}"] = _one_batch(given, n_rows)
    return pd.DataFrame(found).T.rename_axis("rows")


def _one_batch(given: dict[str, Any], n_rows: int) -> dict[str, Any]:
    first, batch = (
        {k: v[own] for k, v in given.items()} for own in (slice(n_rows), slice(n_rows, None))
    )
    model = PropensityPatchworkKriging().fit(**first)
    updated, fit = copy(model).partial_fit(**batch), model.fit_
    # The twin is made with the public parts, about the first model's predictions for the batch.
    inputs = model.model_inputs(batch["X"], batch["treatment"])
    asked, y = model.model_inputs(batch["X"][:500]), torch.tensor(np.asarray(batch["y"], float))
    whole = updated.fit_
    guess = y.new_zeros(len(y), 2) if whole.guess is None else torch.tensor(whole.guess[n_rows:])
    working = fit.link.working(y, guess, predictor(fit).described.effect_loads(inputs)[:, 0])
    width = fit.model.covar_module.n_covariates + 2
    inputs = torch.column_stack([inputs[:, :width], working.weight, working.stretch])
    with torch.no_grad():
        twin = model.posterior_.get_fantasy_model(inputs, working.response)
        ours, theirs = (own.effect(asked) for own in (updated.posterior_, twin))
        gap = max((ours.mean - theirs.mean).abs().max(), (ours.stddev - theirs.stddev).abs().max())
    works = (
        lambda: copy(model).partial_fit(**batch),
        lambda: condition(twin, fit.resources, lambda _: fit.mixture),
        lambda: model.model_inputs(given["X"], given["treatment"]),
    )
    cost, solving, reading = np.median([list(map(seconds, works)) for _ in range(5)], 0)
    return {
        "largest gap": f"{gap:.0e}",
        "seconds": cost,
        "over one conditioning": cost / solving,
        "over that and reading the rows": cost / (solving + reading),
        "over a refit": cost / seconds(lambda: PropensityPatchworkKriging().fit(**given)),
    }


def _run(program: str, package: Path, model: Path, **arrays: np.ndarray) -> str:
    """What the ``program`` prints, with the ppk_torch that is in the folder ``package``."""
    with TemporaryDirectory() as folder:
        np.savez(rows := Path(folder) / "rows.npz", allow_pickle=False, **arrays)
        line = [sys.executable, "-c", program, str(model.resolve()), str(rows)]
        return subprocess.check_output(line, cwd=package, text=True)


def saved_campaign(args: Namespace, package: Path, key: str) -> Path:
    """The file of that package's fit, which is kept for later runs."""
    path = args.output / f"campaign-{args.export_rows}-{args.seed}-{key}.ppk"
    if not path.exists():
        data = campaign(args.export_rows, np.random.default_rng(args.seed))
        _run(_FIT, package, path, X=data.X, y=data.y, t=data.treatment)
    return path


def export(args: Namespace) -> pd.DataFrame:
    """An export of `campaign`, against the saved model on new rows."""
    ours = command.HERE.parent
    full, small = saved_campaign(args, ours, args.key), args.output / "campaign-export.ppk"
    new = campaign(args.rows, np.random.default_rng(args.seed + 1)).X
    model = load(full)
    model.export(small)
    whole, part = model.effect_table(new), load(small).effect_table(new)
    del model
    gaps = ((part["effect"] - whole["effect"]) / whole["std_error"]).abs()
    errors = (part["std_error"] / whole["std_error"] - 1).abs()
    found = {
        "saved, MB": full.stat().st_size / 1e6,
        "export, MB": small.stat().st_size / 1e6,
        "largest gap in an effect, standard errors": gaps.max(),
        "largest change of a standard error, share": errors.max(),
        "seconds to load, saved": seconds(lambda: load(full), 3),
        "seconds to load, export": seconds(lambda: load(small), 3),
    }
    timed = {"export": (ours, small)}
    if args.release:
        timed["release"] = args.release, saved_campaign(args, args.release, args.release.name)
    for name, (package, path) in timed.items():
        printed = _run(_ONE_ROW, package, path, X=new[:50])
        found[f"milliseconds for one row, {name}"] = 1000 * float(printed)
    return pd.DataFrame({"value": found}).rename_axis("measure")


PARTS = {"trials": trials, "drift": drift, "batches": batches, "export": export}


def main(argv: Sequence[str] | None = None) -> None:
    options = command.parser(__doc__)
    add = options.add_argument
    add("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    add("--seed", type=int, default=0, help="the first; develop from 10000")
    add("--release", type=Path, metavar="DIR", help="a folder with another release's ppk_torch")
    args = command.parse(options, argv)
    sizes = (200, 1, 1, 300) if args.quick else (2000, 4, 50, 10**6)
    args.rows, args.fits, args.tables, args.export_rows = sizes
    blocks = []
    with warnings.catch_warnings(action="ignore"):
        for name in args.parts:
            rows = PARTS[name](args).reset_index().to_dict("records")
            blocks += [f"## {name}", str(PARTS[name].__doc__), markdown(rows)]
    command.write(args.output / "in_use.md", *blocks)


if __name__ == "__main__":
    main()
