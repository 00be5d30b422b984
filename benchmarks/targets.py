"""What the default model is held to, and whether a run meets it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.field_cases import FIELD_CASES
from benchmarks.generators import GENERATORS
from benchmarks.tables import Mean

# case: (error at most, coverage at least). At N = 200 and 500 the error is the best that the
# paper reports for any method. None stands for BCF's error on the same draws.
LIMITS: dict[str, tuple[float | None, float]] = {
    **{
        f"{setup}-{n_rows}": (error, 0.93)
        for n_rows, errors in {
            200: (0.09, 0.31, 0.07, 0.82),
            500: (0.07, 0.12, 0.04, 0.38),
            1000: (0.035, 0.06, 0.02, 0.18),
        }.items()
        for setup, error in zip("ABCD", errors, strict=True)
    },
    "B-10000": (0.015, 0.92),
    "D-10000": (0.045, 0.92),
    "acic": (0.48, 0.90),
    "ihdp": (1.5, 0.92),
    "ihdp_official": (1.1, 0.92),
    "contest": (None, 0.92),
    "401k": (3300.0, 0.92),
    **dict.fromkeys(("nmes", "steps", "sparse"), (None, 0.92)),
}
# Fixed collections have no draws, so they get no allowance but rounding: digits by measure.
DIGITS = {
    **{case: {"error": 2, "coverage": 2} for case in ("acic", "contest")},
    **{case: {"error": 1, "coverage": 2} for case in ("ihdp", "ihdp_official")},
}
LEEWAY = 1.2
PEERS = ["bcf", "forest"]
# The field cases get no allowance. Their error is at most this share of the boosted R-learner's,
# or else this multiple of the best peer's.
BOOSTED_SHARES = {"campaign": 0.7, "faint": 0.8, "revenue": 0.75, "visits": 0.9, "risk": 0.55}
FIELD_LEEWAY, FIELD_COVERAGE, PSID_ERROR = 1.1, 0.90, 15_000.0


def peers_of(case: str) -> list[str]:
    name = case.partition("-")[0]
    if name in BOOSTED_SHARES or name.startswith(("psid", "cps")):
        return ["boosted"]
    return [*PEERS, "boosted"] if name in FIELD_CASES else PEERS


class Verdict(NamedTuple):
    case: str
    target: str
    measured: Mean
    limit: float
    met: bool


def verdicts(results: pd.DataFrame, published_lengths: dict[str, float]) -> Iterator[Verdict]:
    """Judge every target that the results allow.

    Args:
        results: A row for each case, method and seed, with the case's own measure as `error`.
        published_lengths: The paper's mean interval length for the global GP, by case.
    """
    for case, rows in results.groupby("case", sort=False):
        by_method = {method: fits.set_index("seed") for method, fits in rows.groupby("method")}
        if "default" in by_method:
            yield from _against_limits(case, by_method["default"], published_lengths.get(case))
            yield from _against_peers(case, by_method)
            yield from _in_the_field(case, by_method)


def _against_limits(case: str, ours: pd.DataFrame, length: float | None) -> Iterator[Verdict]:
    if case not in LIMITS:
        return
    error, coverage = LIMITS[case]
    if error is not None:
        yield _judge(case, "error at most", ours["error"], error)
    yield _judge(case, "coverage at least", ours["coverage"], coverage, sign=-1)
    if length is not None and case[0] in "AC":
        target = f"length at most {LEEWAY} × the published global GP's"
        yield _judge(case, target, ours["interval_length"], LEEWAY * length)


def _against_peers(case: str, by_method: dict[str, pd.DataFrame]) -> Iterator[Verdict]:
    def paired(measure: str, *methods: str) -> pd.DataFrame:
        columns = {name: by_method[name][measure] for name in ("default", *methods)}
        return pd.DataFrame(columns).dropna()

    if "bcf" in by_method and case in LIMITS:
        if LIMITS[case][0] is None:
            errors = paired("error", "bcf")
            yield _judge_paired(case, "error at most BCF's", errors["default"], errors["bcf"])
        if case[0] in "BD" or case in DIGITS:
            ours, theirs = paired("interval_score", "bcf").T.to_numpy()
            target, met = "interval score below BCF's", ours.mean() < theirs.mean()
            yield Verdict(case, target, Mean.of(pd.Series(ours)), theirs.mean(), bool(met))
    if case in GENERATORS and by_method.keys() >= set(PEERS):
        errors = paired("error", *PEERS)
        better = errors[errors[PEERS].mean().idxmin()]
        for target, factor in (("below both peers'", 1), (f"at most {LEEWAY} × theirs", LEEWAY)):
            ours, limit = Mean.of(errors["default"]), factor * better.mean()
            yield Verdict(case, f"error {target}", ours, limit, bool(ours.value < limit))


def _in_the_field(case: str, by_method: dict[str, pd.DataFrame]) -> Iterator[Verdict]:
    ours, peers = by_method["default"], peers_of(case)
    if case == "psid":
        error = Mean.of(ours["error"])
        yield Verdict(case, "error at most", error, PSID_ERROR, error.value <= PSID_ERROR)
    if case not in (*FIELD_CASES, "psid_mean"):
        return
    covered = Mean.of(ours["coverage"])
    yield Verdict(
        case, "coverage at least", covered, FIELD_COVERAGE, covered.value >= FIELD_COVERAGE
    )
    if case in FIELD_CASES and by_method.keys() >= set(peers):
        errors = pd.DataFrame({name: by_method[name]["error"] for name in ("default", *peers)})
        errors, factor = errors.dropna(), BOOSTED_SHARES.get(case, FIELD_LEEWAY)
        error, limit = Mean.of(errors["default"]), factor * float(errors[peers].mean().min())
        whose = "the boosted R-learner's" if case in BOOSTED_SHARES else "the best peer's"
        yield Verdict(case, f"error at most {factor} × {whose}", error, limit, error.value <= limit)


def _judge(case: str, target: str, values: pd.Series, limit: float, sign: int = 1) -> Verdict:
    """A limit is met within two Monte Carlo errors. `sign` is −1 for a lower limit."""
    mean = Mean.of(values)
    if case in DIGITS:
        met = sign * (round(mean.value, DIGITS[case][str(values.name)]) - limit) <= 0
    else:
        met = sign * (mean.value - limit) <= 2 * np.nan_to_num(mean.error)
    return Verdict(case, target, mean, limit, bool(met))


def _judge_paired(case: str, target: str, ours: pd.Series, theirs: pd.Series) -> Verdict:
    met = _judge(case, target, ours - theirs, 0).met
    return Verdict(case, target, Mean.of(ours), float(theirs.mean()), met)
