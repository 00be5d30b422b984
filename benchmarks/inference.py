"""Check the averages, the heterogeneity test and the cost of the report.

simulations  coverage on Setups A and D, and rejection rates on C and B, at 1,000 rows
real         the average effects in the 401(k) and NMES data, and their reports; needs --data
report       CPU seconds of a fit at 100,000 rows and of its report, on one thread
"""

import time
import warnings
from collections.abc import Iterator, Sequence
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from benchmarks import command, public_data
from benchmarks.cache import Record, source_key
from benchmarks.tables import Mean, markdown, number
from ppk_torch import PropensityPatchworkKriging, report
from ppk_torch.datasets import make_setup
from ppk_torch.errors import OverlapWarning

PARTS = ("simulations", "real", "report")
FIRST_SEED = 50_000
POPULATION_ROWS = 2_000_000
GROUP_EDGES = {"A": [0.25, 0.5, 0.75], "D": [-0.674, 0.0, 0.674]}
QUANTITIES = ("overall", "treated", "groups", "projection")
REAL = {"401(k)": ("inc", 7000, 9500), "NMES": ("gender", 0, 0.25)}


def main(argv: Sequence[str] | None = None) -> None:
    options = command.parser(__doc__)
    options.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    options.add_argument("--replications", type=command.count, help="200, or 2 with --quick")
    args = command.parse(options, argv)
    folder = f"inference-{args.key}"
    blocks = ["# Inference"]

    if "simulations" in args.parts:
        n_rows, replications = (300, 2) if args.quick else (1000, 200)
        seeds = range(FIRST_SEED, FIRST_SEED + (args.replications or replications))
        records = [
            args.cache.get(
                f"{folder}/{setup}-{n_rows}/{seed}", partial(replicate, setup, n_rows, seed)
            )
            for seed, setup in tqdm([(s, setup) for s in seeds for setup in "ABCD"], disable=None)
        ]
        results = pd.DataFrame([record for record in records if record])
        blocks += [f"## Coverage of 95% intervals at {n_rows:,} rows", markdown(_coverage(results))]
        blocks += ["## Share of rejections at the 5% level", markdown(_rejections(results))]

    if "real" in args.parts and args.data is None:
        blocks += ["The real data are left out, as no --data was given."]
    elif "real" in args.parts:
        n_rows = 500 if args.quick else None
        records = [
            args.cache.get(
                f"{folder}/{name}-{n_rows}", partial(real, name, n_rows, args.data, args.output)
            )
            for name in REAL
        ]
        blocks += ["## Real data", markdown(record for record in records if record)]

    if "report" in args.parts:
        n_rows = 600 if args.quick else 100_000
        name = f"{folder}/report-{source_key(_sources(report))}-{n_rows}"
        record = args.cache.get(name, partial(time_report, n_rows))
        blocks += ["## Cost of the report", markdown([record] if record else [])]
    command.write(args.output / "inference.md", *blocks)


def replicate(setup: str, n_rows: int, seed: int) -> Record:
    """One fit's tests and, on A and D, the share of each kind of interval that covers."""
    data = make_setup(setup, n_rows, random_state=seed)
    model = _fit(data.X, data.y, data.treatment)
    record = {"setup": setup, "heterogeneity": model.heterogeneity_test().loc["any", "p_value"]}
    if setup not in GROUP_EDGES:
        return {**record, "targeting": model.targeting_area().loc["qini", "p_value"]}
    groups = np.digitize(data.X[:, 0], GROUP_EDGES[setup])
    # Each method is held to its own target: the population, or the rows in the sample.
    truths = {
        "aipw": _population(setup),
        "posterior": _truth(setup, data.X, data.effect, data.treatment),
    }
    for method, truth in truths.items():
        tables = {
            "overall": model.average_effect(method=method),
            "treated": model.average_effect(target="treated", method=method),
            "groups": model.average_effect(by=groups, method=method),
            "projection": model.best_linear_projection(method=method),
        }
        for name, table in tables.items():
            covered = (table["lower"] <= truth[name]) & (truth[name] <= table["upper"])
            record[f"{method} {name}"] = covered.mean()
    return record


def real(name: str, n_rows: int | None, data_dir: Path, output: Path) -> Record:
    if name == "NMES":
        X, t, y = public_data.nmes(data_dir)
    else:
        X = public_data.read(data_dir, "pension_401k.csv")
        t, y = X.pop("e401"), X.pop("net_tfa")
    rows = X.index if n_rows is None else X.sample(n_rows, random_state=0).index
    X, y, t = X.loc[rows], y[rows], t[rows]
    model, (by, low, high) = _fit(X, y, t), REAL[name]
    report.write_report(model, output / f"report-{y.name}.html", by=by)
    record = {
        "data": name,
        "rows": f"{len(y):,}",
        "unadjusted": y[t == 1].mean() - y[t == 0].mean(),
    }
    for method in ("aipw", "posterior"):
        row = model.average_effect(method=method).iloc[0]
        record[method] = "{} ({} to {})".format(*map(number, row[["estimate", "lower", "upper"]]))
    clipped = int(model.average_effect()["n_clipped"].iloc[0])
    return {**record, "scores clipped": clipped, "expected": f"{low:,} to {high:,}"}


def time_report(n_rows: int) -> Record:
    """Nothing is asked of the model in between, so the report pays for all that it needs."""
    data = make_setup("D", n_rows, random_state=FIRST_SEED)
    with threadpool_limits(1):
        start = time.process_time()
        model = _fit(data.X, data.y, data.treatment)
        fitted = time.process_time()
        report.render_report(model, by=0)
        fit, page = fitted - start, time.process_time() - fitted
    return {"rows": f"{n_rows:,}", "fit, CPU s": fit, "report, CPU s": page, "ratio": page / fit}


def _fit(X: object, y: object, treatment: object) -> PropensityPatchworkKriging:
    with warnings.catch_warnings(action="ignore", category=OverlapWarning):
        return PropensityPatchworkKriging(verbose=False).fit(X, y, treatment=treatment)


@cache
def _population(setup: str) -> dict[str, np.ndarray]:
    data = make_setup(setup, POPULATION_ROWS, random_state=0)
    return _truth(setup, data.X, data.effect, data.propensity)


def _truth(
    setup: str, X: np.ndarray, effect: np.ndarray, treated: np.ndarray
) -> dict[str, np.ndarray]:
    groups = np.digitize(X[:, 0], GROUP_EDGES[setup])
    return {
        "overall": effect.mean(),
        "treated": np.average(effect, weights=treated),
        "groups": np.bincount(groups, effect) / np.bincount(groups),
        "projection": np.linalg.lstsq(np.column_stack([np.ones(len(X)), X]), effect)[0],
    }


def _setups(results: pd.DataFrame, names: str) -> Iterator[tuple[str, pd.DataFrame]]:
    if len(results):
        yield from results[results["setup"].isin(list(names))].groupby("setup")


def _coverage(results: pd.DataFrame) -> Iterator[dict[str, object]]:
    for setup, part in _setups(results, "AD"):
        for method in ("aipw", "posterior"):
            cells = {name: Mean.of(part[f"{method} {name}"]) for name in QUANTITIES}
            yield {"setup": setup, "method": method, "replications": len(part), **cells}


def _rejections(results: pd.DataFrame) -> Iterator[dict[str, object]]:
    for setup, part in _setups(results, "ABCD"):
        tests = part.filter(["heterogeneity", "targeting"]).dropna(axis=1)
        cells = {name: Mean.of(p_values < 0.05) for name, p_values in tests.items()}
        yield {"setup": setup, "replications": len(part), **cells}


def _sources(package: object) -> list[Path]:
    return sorted(Path(package.__file__).parent.glob("*.py"))


if __name__ == "__main__":
    main()
