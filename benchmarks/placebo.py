"""How often each test and check finds something, when the treatment does nothing.

    python -m benchmarks.placebo

| design | rows | treatment | outcome |
| --- | --- | --- | --- |
| good overlap | 1,000 | half, fewer as the first covariate rises | skewed, and rising with it |
| poor overlap | 3,000 | 2%, nearly all in that covariate's low tail | the same |
| small levels | 500 | as with good overlap | the same, and moved by a category of 100 levels |
| rare outcome | 1,000 | a tenth, likewise | yes for about 1.5% |
"""

import warnings
from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from benchmarks import command
from benchmarks.cache import Record
from benchmarks.tables import Mean, markdown
from ppk_torch import PropensityPatchworkKriging

# The number of rows, and the intercept and slope of the propensity's logit.
DESIGNS = {
    "good overlap": (1000, 0.0, -0.5),
    "poor overlap": (3000, -6.5, -2.5),
    "small levels": (500, 0.0, -0.5),
    "rare outcome": (1000, -2.3, -0.5),
}
N_LEVELS = 100


def main(argv: Sequence[str] | None = None) -> None:
    options = command.parser(__doc__)
    options.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    options.add_argument("--replications", type=command.count, help="200, or 2 with --quick")
    options.add_argument("--first-seed", type=int, default=500)
    args = command.parse(options, argv)
    seeds = range(args.replications or (2 if args.quick else 200))
    columns = {}
    for design in args.designs:
        records = [
            args.cache.get(f"placebo-{args.key}/{design}/{seed}", partial(rejections, design, seed))
            for seed in tqdm([args.first_seed + seed for seed in seeds], disable=None)
        ]
        results = pd.DataFrame(filter(None, records))
        columns[design] = {name: f"{Mean.of(results[name])}" for name in results}
    table = pd.DataFrame(columns).rename_axis("check").reset_index()
    command.write(args.output / "placebo.md", markdown(table.to_dict("records")))


def draw(design: str, seed: int) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """The covariates, the outcome and the treatment."""
    (n_rows, intercept, slope), rng = DESIGNS[design], np.random.default_rng(seed)
    X = rng.normal(size=(n_rows, 4))
    t = rng.binomial(1, expit(intercept + slope * X[:, 0]))
    y = np.exp(X[:, 0] / 2 + X[:, 1] / 4 + rng.normal(size=n_rows) / 2)
    table = pd.DataFrame(X).add_prefix("x")
    if design == "small levels":
        level = rng.integers(N_LEVELS, size=n_rows)
        table["shop"] = np.char.add("shop ", level.astype(str))
        y += rng.normal(size=N_LEVELS)[level]
    if design == "rare outcome":
        y = rng.binomial(1, expit(-4.3 + X[:, 0] / 2))
    return table, y, t


def rejections(design: str, seed: int) -> Record:
    """For each check, the share of its 5% tests that reject."""
    X, y, t = draw(design, seed)
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
        model = PropensityPatchworkKriging(verbose=False).fit(X, y, treatment=t)
        policy, areas, curve = model.policy_value(), model.targeting_area(), model.targeting_curve()
        intervals = {
            "average": model.average_effect(),
            "average, posterior": model.average_effect(method="posterior"),
            "average on the treated": model.average_effect(target="treated"),
            "average, overlap-weighted": model.average_effect(target="overlap"),
            "difference between groups": model.compare_groups(X["x1"] > 0).iloc[-1:],
            "projection": model.best_linear_projection(list(X.filter(like="x"))),
            "calibration slopes": model.calibration(),
            "calibration groups": model.calibration_curve(),
            **{f"policy, {name}": policy.loc[[name]] for name in policy.index},
        }
        tests = {
            "heterogeneity": model.heterogeneity_test().loc["any", "p_value"],
            **{f"targeting, {name}": p_value for name, p_value in areas["p_value"].items()},
        }
    return {
        **{name: _excluding(table["lower"], table["upper"]) for name, table in intervals.items()},
        "targeting band": float(_excluding(curve["band_lower"], curve["band_upper"]) > 0),
        **{name: float(p_value < 0.05) for name, p_value in tests.items()},
    }


def _excluding(lower: pd.Series, upper: pd.Series) -> float:
    return float(((lower > 0) | (upper < 0)).mean())


if __name__ == "__main__":
    main()
