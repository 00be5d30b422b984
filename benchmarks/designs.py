"""Clusters, weights, several arms, doses and effect modifiers, on simulated studies.

    python -m benchmarks.designs

Errors are root mean squares. "average" is the average effect, or the mean outcome at the dose 0.
"""

import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from benchmarks import command
from benchmarks.cache import Record
from benchmarks.design_cases import SAMPLED, STUDIES, Study
from benchmarks.tables import Mean, markdown
from ppk_torch import PropensityPatchworkKriging
from ppk_torch.errors import PPKWarning

OURS = "ppk-torch"


def _fit(study: Study) -> PropensityPatchworkKriging:
    model = PropensityPatchworkKriging(verbose=False, **study.options)
    return model.fit(study.X, study.y, treatment=study.t, **study.beside)


def _is_dose(study: Study) -> bool:
    return study.t.dtype.kind == "f"


def _rows(study: Study, effect: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Record:
    effect, lower, upper = (part.reshape(study.effect.shape) for part in (effect, lower, upper))
    covered = (lower <= study.effect) & (study.effect <= upper)
    return {"row error": np.mean((effect - study.effect) ** 2), "rows covered": covered.mean()}


def _average(study: Study, estimate: float, lower: float, upper: float) -> Record:
    assert study.average is not None
    covered = float(lower <= study.average <= upper)
    return {"average's error": (estimate - study.average) ** 2, "average covered": covered}


def ours(study: Study) -> Record:
    model, ends = _fit(study), {"T0": 0, "T1": 1} if _is_dose(study) else {}
    X = study.X_test
    record = _rows(study, model.effect(X, **ends), *model.effect_interval(X, **ends))
    if study.average is not None:
        table = model.dose_response([0]) if _is_dose(study) else model.average_effect()
        record |= _average(study, *table[["estimate", "lower", "upper"]].iloc[0])
    return record | {"test rejects": float(model.heterogeneity_test().loc["any", "p_value"] < 0.05)}


def ignoring(study: Study) -> Record:
    """Not told of the clusters, the weights or the modifiers."""
    return ours(replace(study, beside={}, options={}))


def pairs(study: Study) -> Record:
    """A fit for each arm, on its rows and the control's."""
    tables = []
    for arm in range(1, study.t.max() + 1):
        rows = np.isin(study.t, (0, arm))
        pair = replace(study, X=study.X[rows], y=study.y[rows], t=study.t[rows])
        tables.append(_fit(pair).effect_table(study.X_test)[["effect", "lower", "upper"]])
    return _rows(study, *np.transpose(tables, (2, 1, 0)))


def forest(study: Study) -> Record:
    """EconML's causal forest. It takes a dose and its square as two treatments."""
    from econml.dml import CausalForestDML
    from sklearn.ensemble import HistGradientBoostingRegressor
    from sklearn.linear_model import LogisticRegression
    from sklearn.multioutput import MultiOutputRegressor
    from sklearn.preprocessing import PolynomialFeatures

    trees = partial(HistGradientBoostingRegressor, max_depth=3, random_state=0)
    kind: dict[str, Any] = {"model_t": LogisticRegression(), "discrete_treatment": True}
    if _is_dose(study):
        square, study = PolynomialFeatures(include_bias=False), replace(study, t=study.t[:, None])
        kind = {"model_t": MultiOutputRegressor(trees()), "treatment_featurizer": square}
    model = CausalForestDML(
        model_y=trees(), n_estimators=1000, cv=5, n_jobs=1, random_state=0, **kind
    )
    columns = study.options.get("effect_modifiers", slice(None))
    others = np.delete(study.X, columns, 1)
    given = {"groups" if name == "cluster" else name: own for name, own in study.beside.items()}
    model.fit(study.y, study.t, X=study.X[:, columns], W=others if others.size else None, **given)
    X, arms = study.X_test[:, columns], range(1, 2 if _is_dose(study) else study.t.max() + 1)
    found = [(model.effect(X, T1=arm), *model.effect_interval(X, T1=arm)) for arm in arms]
    record = _rows(study, *np.transpose(found, (1, 2, 0)))
    if study.average is not None and not _is_dose(study):
        record |= _average(
            study, model.ate_[0], *(model.ate_ + 1.96 * np.r_[-1, 1] * model.ate_stderr_)
        )
    return record


METHODS: dict[str, Callable[[Study], Record]] = {
    OURS: ours,
    "ignoring": ignoring,
    "pairs": pairs,
    "forest": forest,
}


def _draws(case: str) -> dict[str, int]:
    """By method, in a full run."""
    if case in SAMPLED:
        return {OURS: 200, "ignoring": 20, "forest": 5}
    if case.endswith("constant"):
        return {OURS: 200}
    if case.startswith("dose"):
        return {OURS: 60, "forest": 3} if case == "dose-1000" else {OURS: 25}
    return {OURS: 20, "ignoring" if case == "modifier" else "pairs": 20, "forest": 5}


def measure(case: str, method: str, seed: int) -> Record:
    study = STUDIES[case](seed)
    with warnings.catch_warnings(action="ignore", category=PPKWarning), threadpool_limits(1):
        start = time.process_time()
        return {**METHODS[method](study), "CPU seconds": time.process_time() - start}


def _table(results: pd.DataFrame) -> Iterator[dict[str, object]]:
    for (case, method), fits in results.groupby(["case", "method"], sort=False):
        row: dict[str, object] = {"case": case, "method": method, "draws": len(fits)}
        for name, values in fits.drop(columns=["case", "method"]).dropna(axis=1).items():
            mean = Mean.of(values)
            root = mean.value**0.5
            row[str(name)] = Mean(root, mean.error / (2 * root)) if "error" in str(name) else mean
        yield row


def main(argv: Sequence[str] | None = None) -> None:
    options = command.parser(__doc__)
    add = options.add_argument
    add("--cases", nargs="+", choices=STUDIES, metavar="CASE", help=", ".join(STUDIES))
    add("--methods", nargs="+", choices=METHODS)
    add("--replications", type=command.count, metavar="N")
    add("--first-seed", type=int, default=0, help="tune on seeds from 10,000")
    args = command.parse(options, argv)
    jobs = [
        (case, method, args.first_seed + draw)
        for case in args.cases or (["weighted"] if args.quick else STUDIES)
        for method, usual in _draws(case).items()
        if method in (args.methods or ([OURS] if args.quick else METHODS))
        for draw in range(args.replications or (1 if args.quick else usual))
    ]
    rows = []
    for case, method, seed in tqdm(jobs, unit="fit", disable=None):
        name = f"designs/{method}-{'peer' if method == 'forest' else args.key}/{case}/{seed}"
        if record := args.cache.get(name, partial(measure, case, method, seed)):
            rows.append({"case": case, "method": method, **record})
    if not rows:
        raise SystemExit("There are no results to report.")
    command.write(args.output / "designs.md", markdown(_table(pd.DataFrame(rows))))


if __name__ == "__main__":
    main()
