"""The effect on the treated, in 22 data sets of the 2016 ACIC contest.

    python -m benchmarks.contest --data DIR

As in the contest, the truth is the mean effect among the treated rows of the sample, and the error
is in standard deviations of the outcome.
"""

import warnings
from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from benchmarks import command, public_data
from benchmarks.cache import Record
from benchmarks.cases import CASES, DataDir
from benchmarks.tables import markdown
from ppk_torch import PropensityPatchworkKriging

METHODS = ("aipw", "posterior")


def main(argv: Sequence[str] | None = None) -> None:
    options = command.parser(__doc__)
    args = command.parse(options, argv)
    try:
        records = [
            args.cache.get(f"contest-{args.key}/{instance}", partial(measure, instance, args.data))
            for instance in tqdm(CASES["contest"].seeds(1 if args.quick else 22), disable=None)
        ]
    except public_data.MissingDataError as missing:
        options.error(str(missing))
    results = pd.DataFrame(filter(None, records))
    rows = [
        {
            "method": method,
            "root mean squared error": np.sqrt(results[f"{method} error"].pow(2).mean()),
            "length": results[f"{method} length"].mean(),
            "covered": f"{results[f'{method} covered'].sum()} of {len(results)}",
        }
        for method in METHODS
        if len(results)
    ]
    command.write(args.output / "contest.md", markdown(rows))


def measure(instance: int, data_dir: DataDir) -> Record:
    draw, record = CASES["contest"].draw(instance, data_dir), {}
    truth, unit = draw.effect_test[draw.t == 1].mean(), draw.y.std()
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
        model = PropensityPatchworkKriging(verbose=False).fit(draw.X, draw.y, treatment=draw.t)
        for method in METHODS:
            row = model.average_effect(target="treated", method=method).iloc[0]
            record[f"{method} error"] = (row["estimate"] - truth) / unit
            record[f"{method} length"] = (row["upper"] - row["lower"]) / unit
            record[f"{method} covered"] = bool(row["lower"] <= truth <= row["upper"])
    return record


if __name__ == "__main__":
    main()
