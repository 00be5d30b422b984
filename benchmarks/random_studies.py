"""Whole studies drawn at random, each with known effects.

A seed fixes a study's traits, its functions and its rows. Every confounder is among the
covariates, and a function sees a gap as a value of its own, so the true effects can be recovered.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.optimize import brentq
from scipy.special import expit, ndtr

from benchmarks.random_shapes import Covariates, Shape, draw_covariates, draw_shape

# Each trait's values, with their chances. Traits are drawn independently of one another.
TRAITS: dict[str, dict[Any, float]] = {
    "rows": {300: 0.25, 1000: 0.3, 3000: 0.25, 10_000: 0.2},
    "columns": {"numbers": 2, "skewed": 2, "mixed": 3, "dates": 1, "places": 1, "wide": 1},
    "gaps": {"none": 3, "some": 1},
    "assignment": {"trial": 2, "linear": 3, "follows the baseline": 3, "poor overlap": 1},
    "treated": {0.5: 3, 0.2: 2, 0.07: 1},
    "outcome": {
        "normal": 4,
        "heavy tails": 1,
        "log-normal": 1,
        "yes/no": 2,
        "rare yes": 1,
        "counts": 1,
        "mostly zero": 1,
    },
    "baseline": {"linear": 1, "smooth": 2, "steps": 1, "products": 1, "rough": 1},
    "effect": {"none": 1, "constant": 1, "linear": 2, "smooth": 2, "steps": 2, "ridge": 1},
    "design": {"plain": 6, "weights": 1, "clusters": 1, "arms": 1, "dose": 1},
}
# An effect that is constant in the outcome's index, and so varies in the outcome's own units.
THROUGH_A_LINK = "constant, through a link"
TEST_ROWS, _POPULATION = 1000, 100_000
_CLUSTER_ROWS, _CLUSTER_CORRELATION = 10, 0.3
_CONFOUNDING = {"trial": 0.0, "linear": 0.8, "follows the baseline": 0.8, "poor overlap": 2.0}
# An outcome's mean from its index, and its value from that mean and a uniform number.
_OUTCOMES: dict[str, tuple[Callable[..., np.ndarray], Callable[..., np.ndarray]]] = {
    "normal": (lambda index: index, stats.norm.ppf),
    "heavy tails": (lambda index: index, lambda u, mean: stats.t.ppf(u, 3, mean, 0.6)),
    "log-normal": (
        lambda index: np.exp(index / 2),
        lambda u, mean: mean * stats.lognorm.ppf(u, 0.8) / np.exp(0.32),
    ),
    "yes/no": (expit, lambda u, mean: 1.0 * (u > 1 - mean)),
    "rare yes": (lambda index: expit(index - 3.7), lambda u, mean: 1.0 * (u > 1 - mean)),
    "counts": (lambda index: np.exp(index / 2), stats.poisson.ppf),
    "mostly zero": (
        lambda index: np.exp(index / 2),
        lambda u, mean: 5 * mean * stats.expon.ppf(((u - 0.8) / 0.2).clip(0)),
    ),
}


@dataclass(frozen=True)
class RandomStudy:
    """The effects are of going from ``pair[0]`` to ``pair[1]``."""

    traits: dict[str, Any]
    arguments: dict[str, Any]  # of `fit`
    pair: tuple[float, float]
    X_test: pd.DataFrame
    effect: np.ndarray  # at the test rows
    average: float  # in the population that the rows stand for


@dataclass(frozen=True)
class World:
    """How a study's treatments and outcomes come about."""

    traits: dict[str, Any]
    covariates: Covariates
    baseline: Shape
    effect: Shape
    selection: Shape
    level: float  # the effect where its shape is 0
    spread: float  # the deviation of the effect about that

    @classmethod
    def draw(cls, traits: dict[str, Any], rng: np.random.Generator) -> "World":
        covariates = draw_covariates(traits["columns"], traits["gaps"] == "some", rng)
        baseline = draw_shape(traits["baseline"], covariates, rng, confounds=True)
        effect = draw_shape(traits["effect"], covariates, rng)
        selection = draw_shape("linear", covariates, rng, confounds=True)
        if traits["assignment"] == "follows the baseline":
            selection = baseline
        level = rng.uniform(-1, 1) * (traits["effect"] != "none")
        return cls(traits, covariates, baseline, effect, selection, level, rng.uniform(0.2, 1))

    def mean(self, z: np.ndarray, t: np.ndarray | float) -> np.ndarray:
        """The expected outcome. A dose's response levels off, and arm 1 has half of arm 2's."""
        load = {"dose": np.tanh(t), "arms": t / 2}.get(self.traits["design"], t)
        index = self.baseline(z) + load * (self.level + self.spread * self.effect(z))
        return _OUTCOMES[self.traits["outcome"]][0](index)

    def treatment(self, z: np.ndarray, u: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """From uniform numbers ``u``, which a cluster's rows partly share."""
        pressure = _CONFOUNDING[self.traits["assignment"]] * self.selection(z)
        if self.traits["design"] == "dose":
            return pressure / 2 + stats.norm.ppf(u)
        odds = brentq(lambda odds: expit(odds + pressure).mean() - self.traits["treated"], -30, 30)
        treated = 1.0 * (u < expit(odds + pressure))
        return treated * rng.integers(1, 3, len(z)) if self.traits["design"] == "arms" else treated

    def weights(self, z: np.ndarray) -> np.ndarray:
        """Where they are used, they lean towards larger effects, so that they matter."""
        leaning = 0.5 * self.effect(z).clip(-2, 2) + 0.5 * z[:, 0].clip(-2, 2)
        return np.exp(leaning * (self.traits["design"] == "weights"))


def draw_traits(rng: np.random.Generator) -> dict[str, Any]:
    traits = {}
    for name, chances in TRAITS.items():
        odds = np.array(list(chances.values()))
        traits[name] = list(chances)[rng.choice(len(odds), p=odds / odds.sum())]
    return traits


def draw_study(seed: int, **fixed: Any) -> RandomStudy:
    """Traits that are ``fixed`` take the place of those that the seed would give."""
    rng = np.random.default_rng(seed)
    traits = draw_traits(rng) | fixed
    world, n_rows, design = World.draw(traits, rng), traits["rows"], traits["design"]
    cluster = np.arange(n_rows) // _CLUSTER_ROWS

    def uniform() -> np.ndarray:
        """Shared noise leaves each row's own distribution, and so the true effects, as they are."""
        share = _CLUSTER_CORRELATION * (design == "clusters")
        shared, own = rng.normal(size=(2, n_rows))
        return ndtr(np.sqrt(share) * shared[cluster] + np.sqrt(1 - share) * own)

    X, z = world.covariates(n_rows, rng)
    t = world.treatment(z, uniform(), rng)
    y = _OUTCOMES[traits["outcome"]][1](uniform(), world.mean(z, t))
    beside = {"weights": {"sample_weight": world.weights(z)}, "clusters": {"cluster": cluster}}
    pair = {"dose": (-0.5, 0.5), "arms": (0.0, 2.0)}.get(design, (0.0, 1.0))

    X_test, z = world.covariates(_POPULATION, rng)
    effect = world.mean(z, pair[1]) - world.mean(z, pair[0])
    if traits["effect"] == "constant" and np.ptp(effect) > 1e-9:
        traits["effect"] = THROUGH_A_LINK
    if design == "dose":
        traits["treated"] = None
    return RandomStudy(
        traits,
        {"X": X, "y": y, "treatment": t, **beside.get(design, {})},
        pair,
        X_test.iloc[:TEST_ROWS],
        effect[:TEST_ROWS],
        float(np.average(effect, weights=world.weights(z))),
    )
