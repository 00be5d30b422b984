"""Random covariates, and random functions of them, for `random_studies.py`.

A table comes with a matrix z of what drives the outcome, in about standard units. Each column of
z is a function of the table, but seldom the one that a model would try first.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

Shape = Callable[[np.ndarray], np.ndarray]
Covariates = Callable[[int, np.random.Generator], tuple[pd.DataFrame, np.ndarray]]

_GAP_SHARE, _WAVES, _SCALING_ROWS = 0.15, 40, 5000
# The columns of z that a table's own kind supplies come first, and always drive the baseline.
_OWN_COLUMNS = 2


def draw_covariates(kind: str, gaps: bool, rng: np.random.Generator) -> Covariates:
    """A way to draw tables of one kind. What all of its tables share is drawn here, once."""
    width = int(rng.integers(30, 60) if kind == "wide" else rng.integers(5, 13))
    correlation = rng.choice([0.0, 0.3, 0.6])
    levels = rng.normal(size=rng.choice([4, 12, 60]))
    weekdays, field = rng.normal(size=7), _waves(2, 2.5, rng)

    def draw(n_rows: int, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
        z = np.sqrt(1 - correlation) * rng.normal(size=(n_rows, width))
        z += np.sqrt(correlation) * rng.normal(size=(n_rows, 1))
        table = pd.DataFrame(z.copy()).add_prefix("x")
        if kind == "skewed":
            table.iloc[:, ::2] = np.exp(z[:, ::2])
        elif kind == "mixed":
            level = rng.integers(len(levels), size=n_rows)
            table["x0"], z[:, 0] = np.char.add("level ", level.astype(str)), levels[level]
            table["x1"], z[:, 1] = z[:, 1] > 0, np.sign(z[:, 1])
            table["x2"] = z[:, 2] = z[:, 2].round()
        elif kind == "dates":
            hours = pd.to_timedelta(rng.integers(3 * 365 * 24, size=n_rows), "h")
            table["x0"] = moments = pd.Timestamp("2020-01-01") + hours
            z[:, 0] = weekdays[moments.day_of_week] + np.sin(2 * np.pi * moments.day_of_year / 365)
        elif kind == "places":
            table[["x0", "x1"]] = places = rng.uniform(-2, 2, (n_rows, 2))
            z[:, 0], z[:, 1] = field(places), places[:, 1]
        for j in (3, 4) if gaps else ():
            missing = rng.random(n_rows) < _GAP_SHARE
            table.loc[missing, f"x{j}"], z[missing, j] = np.nan, 0.5
        return table, z

    return draw


def draw_shape(
    kind: str, covariates: Covariates, rng: np.random.Generator, confounds: bool = False
) -> Shape:
    """A function of z with mean 0 and deviation 1, or 0 everywhere for a kind without a shape."""
    z = covariates(_SCALING_ROWS, rng)[1]
    if kind in ("none", "constant"):
        return lambda z: np.zeros(len(z))
    n_used = int(rng.integers(3, 6) if confounds else rng.integers(1, 4))
    n_own = _OWN_COLUMNS * confounds
    others = n_own + rng.permutation(z.shape[1] - n_own)
    used = np.r_[np.arange(n_own), others][: max(n_used, 2 * (kind == "ridge"))]
    raw = _SHAPES[kind](len(used), rng)
    centre, spread = raw(z[:, used]).mean(), raw(z[:, used]).std() or 1.0
    return lambda z: (raw(z[:, used]) - centre) / spread


def _linear(width: int, rng: np.random.Generator) -> Shape:
    slopes = rng.normal(size=width)
    return lambda z: z @ slopes


def _waves(width: int, frequency: float, rng: np.random.Generator) -> Shape:
    """About a draw from a Gaussian process whose length scale is 1 / ``frequency``."""
    directions = frequency * rng.normal(size=(width, _WAVES))
    phases = rng.uniform(0, 2 * np.pi, _WAVES)
    return lambda z: np.cos(z @ directions + phases).sum(1) * np.sqrt(2 / _WAVES)


def _steps(width: int, rng: np.random.Generator) -> Shape:
    """A step in each column, and one more where the first two are both passed."""
    cuts, heights = rng.uniform(-0.9, 0.9, width), rng.normal(size=width + 1)
    return lambda z: np.column_stack([z > cuts, (z > cuts)[:, :2].all(1)]) @ heights


def _products(width: int, rng: np.random.Generator) -> Shape:
    line, pairs = _linear(width, rng), np.triu(rng.normal(size=(width, width)), 1)
    return lambda z: line(z) + (z.clip(-2.5, 2.5) @ pairs * z.clip(-2.5, 2.5)).sum(1)


def _ridge(width: int, rng: np.random.Generator) -> Shape:
    """A sharp rise along a direction that is no column's own."""
    direction, middle = rng.choice([-1, 1], width) / np.sqrt(width), rng.uniform(-0.5, 0.5)
    return lambda z: np.tanh(4 * (z @ direction - middle))


_SHAPES: dict[str, Callable[[int, np.random.Generator], Shape]] = {
    "linear": _linear,
    "smooth": lambda width, rng: _waves(width, 1 / np.sqrt(width), rng),
    "rough": lambda width, rng: _waves(width, 2.5 / np.sqrt(width), rng),
    "steps": _steps,
    "products": _products,
    "ridge": _ridge,
}
