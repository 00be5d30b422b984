"""Random studies with an instrument, with censored times, or of a panel.

Each takes the covariates, the functions and the assignment that its seed gives a plain study.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.special import expit, ndtr

from benchmarks.random_studies import OUTCOMES, TEST_ROWS, RandomStudy, World, draw_traits

_POPULATION, _CLUSTER_ROWS, _PERIODS, _HORIZON = 100_000, 10, 4, 1.5


class Drawn(NamedTuple):
    """The arguments of `fit` but X, and a row's effect and share in the average, by its z."""

    arguments: dict[str, np.ndarray]
    effect: Callable[[np.ndarray], np.ndarray]
    share: Callable[[np.ndarray], np.ndarray | float]
    unit: float  # of the errors


def _instrument(world: World, z: np.ndarray, u: np.ndarray, rng: np.random.Generator) -> Drawn:
    """Those who ignore the instrument are treated if they would do well anyway."""

    def compliance(rows: np.ndarray) -> np.ndarray:
        return expit(0.5 + 0.5 * rows[:, 0].clip(-2, 2))

    invited = rng.random(len(z)) < world.chances(world.pressure(z, 0.0))
    complies, eager = rng.random(len(z)) < compliance(z), rng.random(len(z)) < 0.3
    t = 1.0 * np.where(complies, invited, eager)
    y = OUTCOMES[world.traits["outcome"]][1](u, world.mean(z, t, ~complies * (2.0 * eager - 1)))
    arguments = {"y": y, "treatment": t, "instrument": 1 * invited}
    return Drawn(
        arguments, lambda rows: world.mean(rows, 1, 0) - world.mean(rows, 0, 0), compliance, y.std()
    )


def _event(world: World, z: np.ndarray, u: np.ndarray, rng: np.random.Generator) -> Drawn:
    """Lifetimes are exponential. Loss follows a confounder, in reverse among the treated."""

    def lifetime(rows: np.ndarray, t: float) -> np.ndarray:
        mean = np.exp(world.mean(rows, t, 0) / 2)
        return -mean * np.expm1(-_HORIZON / mean)

    t = 1.0 * (rng.random(len(z)) < world.chances(world.pressure(z, 0.0)))
    life = stats.expon.ppf(u) * np.exp(world.mean(z, t, 0) / 2)
    lost = rng.exponential(3 * np.exp((t - 0.5) * z[:, 1].clip(-2, 2)))
    arguments = {"y": np.minimum(life, lost), "treatment": t, "event": life <= lost}
    unit = life.clip(max=_HORIZON).std()
    return Drawn(
        arguments, lambda rows: lifetime(rows, 1) - lifetime(rows, 0), lambda rows: 1.0, unit
    )


def _panel(world: World, z: np.ndarray, u: np.ndarray, rng: np.random.Generator) -> Drawn:
    """The baseline is each unit's trend. Effects grow, and the treated start from higher levels."""

    def chances(rows: np.ndarray) -> np.ndarray:
        return world.chances(world.pressure(rows, 0.0))

    def effect(rows: np.ndarray) -> np.ndarray:
        return world.mean(rows, 1, 0) - world.mean(rows, 0, 0)

    periods, ever = np.arange(_PERIODS), rng.random(len(z)) < chances(z)
    start = np.where(ever, rng.integers(2, _PERIODS, len(z)), _PERIODS)
    t = periods >= start[:, None]
    growth = t * (1 + (periods - start[:, None]) / 2)
    trend = (world.baseline(z) + 0.3 * stats.norm.ppf(u))[:, None] * periods / 2
    noise = rng.normal(size=t.shape) + 0.5 * rng.normal(size=t.shape).cumsum(1)
    y = rng.normal(2 * ever)[:, None] + trend + growth * effect(z)[:, None] + noise
    unit, period = np.indices(t.shape).reshape(2, -1)
    arguments = {"y": y.ravel(), "treatment": 1.0 * t.ravel(), "unit": unit, "period": period}
    return Drawn(arguments, lambda rows: growth[t].mean() * effect(rows), chances, np.diff(y).std())


KINDS = {"instrument": _instrument, "event": _event, "panel": _panel}


def draw_kind(seed: int, kind: str, **fixed: Any) -> RandomStudy:
    """Traits that are ``fixed`` take the place of those that the seed would give."""
    rng = np.random.default_rng(seed)
    traits = draw_traits(rng, np.random.default_rng([seed, 1])) | fixed | {"trouble": "none"}
    traits |= {"design": "plain"} if traits["design"] in ("arms", "dose") else {}
    traits |= {} if kind == "instrument" else {"outcome": "normal"}
    world, repeats = World.draw(traits, rng), _PERIODS if kind == "panel" else 1
    X, z = world.covariates(max(traits["rows"] // repeats, 200), rng)
    cluster, share = np.arange(len(z)) // _CLUSTER_ROWS, 0.3 * (traits["design"] == "clusters")
    shared, own = rng.normal(size=(2, len(z)))
    drawn = KINDS[kind](
        world, z, ndtr(np.sqrt(share) * shared[cluster] + np.sqrt(1 - share) * own), rng
    )
    beside = {"weights": {"sample_weight": world.weights(z)}, "clusters": {"cluster": cluster}}
    arguments = {
        name: own.repeat(repeats) for name, own in beside.get(traits["design"], {}).items()
    }
    arguments |= {
        "X": X.iloc[np.arange(len(X)).repeat(repeats)].reset_index(drop=True),
        **drawn.arguments,
    }
    threats = world.threats(world.pressure(z, 0.0))

    X_test, z = world.covariates(_POPULATION, rng)
    effect = drawn.effect(z)
    average = float(np.average(effect, weights=world.weights(z) * drawn.share(z)))
    found = X_test.iloc[:TEST_ROWS], effect[:TEST_ROWS], average, float(drawn.unit), threats
    options = {"horizon": _HORIZON} if kind == "event" else {}
    return RandomStudy(traits | {"kind": kind}, arguments, (0.0, 1.0), *found, options)
