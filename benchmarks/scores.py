"""How close estimates and their 95% intervals come to the true effects."""

from typing import NamedTuple

import numpy as np

ALPHA = 0.05


class Estimate(NamedTuple):
    """Effects at the test rows, with the ends of their intervals."""

    effect: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def score(estimate: Estimate, truth: np.ndarray) -> dict[str, float]:
    """Average each measure over the test rows.

    The interval score of Gneiting and Raftery (2007) is the length plus 2/α times the distance by
    which the interval misses, so neither width nor boldness can game it. Bias is truth minus
    estimate, as in the paper's tables.
    """
    effect, lower, upper = estimate
    miss = (lower - truth).clip(min=0) + (truth - upper).clip(min=0)
    rows = {
        "mse": (effect - truth) ** 2,
        "coverage": miss == 0,
        "interval_length": upper - lower,
        "interval_score": upper - lower + 2 / ALPHA * miss,
        "bias": truth - effect,
    }
    return {name: float(values.mean()) for name, values in rows.items()}
