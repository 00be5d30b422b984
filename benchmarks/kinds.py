"""Instruments, censored times and panels: accuracy and coverage on published simulations.

    python -m benchmarks.kinds                                    # 100 draws of each, an hour
    python -m benchmarks.kinds --cases survival-1 --draws 10 --first 10000

`benchmarks.kind_files` has the public studies, and `benchmarks.kind_speed` the time and memory.
"""

import time
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import command
from benchmarks.cache import Record, source_key
from benchmarks.kind_cases import CASES, Case
from benchmarks.scores import Estimate, score
from benchmarks.tables import Mean, markdown

FIRST_SEED, DRAWS, QUICK_SIZE = 500, 100, 300


def judge(case: Case) -> Record:
    from ppk_torch import PropensityPatchworkKriging
    from ppk_torch.errors import PPKWarning

    start = time.process_time()
    with warnings.catch_warnings(action="ignore", category=PPKWarning):
        model = PropensityPatchworkKriging(verbose=False, **case.options).fit(**case.arguments)
        rows, average = model.effect_table(case.X_test), model.average_effect().iloc[0]
    judged = case.arguments["treatment"] == 1 if case.X_test is None else slice(None)
    scores = score(
        Estimate(*(rows[name].to_numpy()[judged] for name in Estimate._fields)), case.effect[judged]
    )
    found = {
        "MSE of the rows": scores["mse"],
        "rows covered": scores["coverage"],
        "average covered": float(average["lower"] <= case.average <= average["upper"]),
    }
    if "instrument" in case.arguments:
        found["first stage's F"] = model.first_stage()["f_statistic"].item()
        found["average has no ends"] = float(np.isinf(average["upper"]))
    if "unit" in case.arguments:
        found |= _cohort_scores(model, case, rows["elapsed"])
    return found | {"CPU s": time.process_time() - start}


def _cohort_scores(model: Any, case: Case, elapsed: pd.Series) -> Record:
    table = model.event_study(by_cohort=True)
    truth = pd.Series(case.effect).groupby([case.arguments["period"] - elapsed, elapsed]).mean()
    ends = (table[name].to_numpy() for name in ("estimate", "lower", "upper"))
    scores = score(Estimate(*ends), truth[table.index].to_numpy())
    return {
        "cohort and period: length": scores["interval_length"],
        "cohort and period: covered": scores["coverage"],
        "parallel trends rejected": float(table["trends_p_value"].iloc[0] < 0.05),
    }


def _draw(name: str, seed: int, quick: bool) -> Record:
    simulate, size = CASES[name]
    return judge(simulate(QUICK_SIZE if quick else size, np.random.default_rng(seed)))


def main(argv: Sequence[str] | None = None) -> None:
    options = command.parser(__doc__)
    add = options.add_argument
    add("--cases", nargs="+", choices=list(CASES), default=list(CASES), metavar="NAME")
    add("--draws", type=command.count, help=f"of each case; {DRAWS} by default")
    add("--first", type=int, default=FIRST_SEED, metavar="SEED", help="the first draw's seed")
    args = command.parse(options, argv)
    sources = source_key(command.HERE / f"{name}.py" for name in ("kinds", "kind_cases"))
    folder = f"kinds-{sources}{'-quick' * args.quick}/{args.key}"
    records: dict[str, list[Record]] = {name: [] for name in args.cases}
    for seed in range(args.first, args.first + (args.draws or (1 if args.quick else DRAWS))):
        for name, own in records.items():
            found = args.cache.get(
                f"{folder}/{name}/{seed}", partial(_draw, name, seed, args.quick)
            )
            own += filter(None, [found])
    blocks = [f"Means ± Monte Carlo errors, over seeds from {args.first:,}."]
    for kind in dict.fromkeys(name.partition("-")[0] for name in records):
        rows = [
            {"case": name, "draws": len(own)}
            | {key: Mean.of(values) for key, values in pd.DataFrame(own).items()}
            for name, own in records.items()
            if name.startswith(kind)
        ]
        blocks.append(markdown(rows))
    command.write(args.output / "kinds.md", *blocks)


if __name__ == "__main__":
    main()
