"""Every public answer's time at one size and at ten times it, in rows, groups and levels.

    python -m benchmarks.growth [--sizes "new rows" groups]

Times are CPU seconds. Work that answers share is charged to the first that needs it. The exit
status is 1 if an answer grows by more than `LIMIT`, and takes long enough for that to be told.
"""

import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial

import numpy as np
import pandas as pd

from benchmarks import command
from benchmarks.tables import markdown
from ppk_torch import PropensityPatchworkKriging

GROWTH, LIMIT, SHORTEST = 10, 13, 0.3
Answers = dict[str, Callable[[], object]]
OF_ROWS = (
    *("effect_table", "benefit_probability", "best_arm", "average_effect"),
    "covariate_importance",
)
CHECKS = ("calibration", "calibration_curve", "targeting_curve", "targeting_area", "policy_value")


def study(n_rows: int, n_levels: int = 4, seed: int = 0) -> dict[str, object]:
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n_rows, 4)), columns=list("abcd"))
    level = rng.integers(n_levels, size=n_rows)
    X["town"] = [f"town {number}" for number in level]
    t = rng.random(n_rows) < 1 / (1 + np.exp(-X.a))
    y = np.sin(X.a) + X.b + np.cos(level) + t * (1 + np.tanh(X.c)) + rng.normal(size=n_rows)
    return {"X": X, "y": y, "treatment": t}


@cache
def fitted(n_rows: int, n_levels: int = 4) -> PropensityPatchworkKriging:
    return PropensityPatchworkKriging(verbose=False).fit(**study(n_rows, n_levels))


def _of_rows(model: PropensityPatchworkKriging, rows: dict[str, object]) -> Answers:
    """The answers that new rows and training rows share. The latter are given as no ``rows``."""
    X = rows.get("X")
    return {
        **{name: partial(getattr(model, name), X) for name in OF_ROWS},
        "compare_groups": partial(model.compare_groups, "town", X),
        "best_linear_projection": partial(model.best_linear_projection, X=X),
        "effect_curve": partial(model.effect_curve, "c", X),
        **{name: partial(getattr(model, name), **rows) for name in CHECKS},
        "policy_tree": partial(model.policy_tree, cost=1.0, **rows),
    }


def new_rows(size: int, usual: int) -> Answers:
    model, rows = fitted(usual // 2), study(size, seed=1)
    plain = ("effect", "effect_interval", "propensity_score", "region", "drift")
    return {
        **{name: partial(getattr(model, name), rows["X"]) for name in plain},
        "predict": partial(model.predict, rows["X"], treatment=True),
        "predict_interval": partial(model.predict_interval, rows["X"], treatment=True),
        "score": partial(model.score, **rows),
        **_of_rows(model, rows),
    }


def training_rows(size: int, usual: int) -> Answers:
    model = fitted(size)
    plain = ("doubly_robust_scores", "heterogeneity_test", "overlap", "balance")
    return {
        **_of_rows(model, {}),
        **{name: getattr(model, name) for name in (*plain, "confounding_bounds", "summary")},
    }


def groups(size: int, usual: int) -> Answers:
    model, n_groups = fitted(GROWTH * usual), max(2, size // 200)
    labels = np.arange(GROWTH * usual) % n_groups
    return {
        "average_effect": partial(model.average_effect, by=labels),
        "average_effect, posterior": partial(model.average_effect, by=labels, method="posterior"),
        "compare_groups": partial(model.compare_groups, labels),
        "effect_curve's points": partial(model.effect_curve, "c", n_points=n_groups),
    }


def levels(size: int, usual: int) -> Answers:
    model = fitted(2 * usual, max(2, size // 200))
    return {
        "average_effect": partial(model.average_effect, by="town"),
        "compare_groups": partial(model.compare_groups, "town"),
        "effect_curve": partial(model.effect_curve, "town"),
        "best_linear_projection": model.best_linear_projection,
        "covariate_importance": model.covariate_importance,
        "balance": model.balance,
        "policy_tree": partial(model.policy_tree, cost=1.0),
        "summary": model.summary,
    }


SIZES = {
    each.__name__.replace("_", " "): each for each in (new_rows, training_rows, groups, levels)
}


def _seconds(answer: Callable[[], object]) -> float:
    start = time.process_time()
    answer()
    return time.process_time() - start


def compared(name: str, usual: int) -> Iterator[dict[str, object]]:
    small, large = (SIZES[name](factor * usual, usual) for factor in (1, GROWTH))
    for answer in small:
        before, after = _seconds(small[answer]), _seconds(large[answer])
        yield {
            "ten times the": name,
            "answer": answer,
            "seconds": f"{before:.3f}",
            "then": f"{after:.3f}",
            "ratio": f"{after / before:.1f}",
            "linear": "**no**" if after > max(SHORTEST, LIMIT * before) else "yes",
        }


def main(argv: Sequence[str] | None = None) -> int:
    options = command.parser(__doc__)
    options.add_argument("--sizes", nargs="+", choices=SIZES, default=list(SIZES))
    args = command.parse(options, argv)
    with warnings.catch_warnings(action="ignore"):
        rows = [row for name in args.sizes for row in compared(name, 80 if args.quick else 4000)]
    command.write(args.output / "growth.md", markdown(rows))
    return int(any(row["linear"] != "yes" for row in rows))


if __name__ == "__main__":
    sys.exit(main())
