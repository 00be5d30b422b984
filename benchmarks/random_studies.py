"""Whole studies drawn at random, each with known effects.

A seed fixes a study's traits, its functions and its rows. Without "trouble", every confounder is
among the covariates, and a function sees a gap as a value of its own.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.optimize import brentq
from scipy.special import expit, ndtr

from benchmarks.random_shapes import Covariates, Shape, draw_covariates, draw_shape
from benchmarks.random_troubles import AFTERWARDS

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
    "trouble": {
        "none": 11,
        **dict.fromkeys(AFTERWARDS, 1),
        **dict.fromkeys(("confounding clusters", "masses", "tiny units"), 1),
        **dict.fromkeys(("cutoff", "known chances", "wrong chances"), 2 / 3),
    },
}
# The design that a trouble needs.
_DESIGNS = {"confounding clusters": "clusters", "masses": "dose"}
_DESIGNS |= dict.fromkeys(("cutoff", "known chances", "wrong chances"), "plain")
# An effect that is constant in the outcome's index, and so varies in the outcome's own units.
THROUGH_A_LINK = "constant, through a link"
TEST_ROWS, _POPULATION = 1000, 100_000
_CLUSTER_ROWS, _CLUSTER_CORRELATION = 10, 0.3
# With "masses", about a third of the rows get this dose, beyond which the response jumps.
_LEAST_DOSE = -0.5
_CONFOUNDING = {"trial": 0.0, "linear": 0.8, "follows the baseline": 0.8, "poor overlap": 2.0}
# An outcome's mean from its index, and its value from that mean and a uniform number.
OUTCOMES: dict[str, tuple[Callable[..., np.ndarray], Callable[..., np.ndarray]]] = {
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
    unit: float  # the outcome's standard deviation
    threats: frozenset[str]  # what may truly bias the average
    options: dict[str, Any] = field(default_factory=dict)  # of the estimator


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

    def mean(self, z: np.ndarray, t: np.ndarray | float, hidden: np.ndarray) -> np.ndarray:
        """The expected outcome. A dose's response levels off, and arm 1 has half of arm 2's."""
        load = {"dose": np.tanh(t), "arms": t / 2}.get(self.traits["design"], t)
        if self.traits["trouble"] == "masses":
            load = load + 0.5 * (t > _LEAST_DOSE)
        index = self.baseline(z) + hidden + load * (self.level + self.spread * self.effect(z))
        return OUTCOMES[self.traits["outcome"]][0](index)

    def pressure(self, z: np.ndarray, hidden: np.ndarray) -> np.ndarray:
        """What moves the treatment."""
        if self.traits["trouble"] == "cutoff":
            return 1e6 * z[:, 2]
        return _CONFOUNDING[self.traits["assignment"]] * self.selection(z) + hidden

    def chances(self, pressure: np.ndarray) -> np.ndarray:
        """Of any arm but the control."""
        share, reach = self.traits["treated"], 30 + np.abs(pressure).max()
        odds = brentq(lambda odds: expit(odds + pressure).mean() - share, -reach, reach)
        return expit(odds + pressure)

    def treatment(self, pressure: np.ndarray, u: np.ndarray, rng: np.random.Generator) -> Any:
        """From uniform numbers ``u``, which a cluster's rows partly share."""
        if self.traits["design"] == "dose":
            dose = pressure / 2 + stats.norm.ppf(u)
            return dose.clip(_LEAST_DOSE) if self.traits["trouble"] == "masses" else dose
        treated = 1.0 * (u < self.chances(pressure))
        return treated * rng.integers(1, 3, len(u)) if self.traits["design"] == "arms" else treated

    def threats(self, pressure: np.ndarray) -> frozenset[str]:
        """The causes of bias that a warning may rightly name."""
        traits, confounded = self.traits, self.traits["assignment"] != "trial"
        thin = traits["assignment"] == "poor overlap"
        if traits["design"] != "dose":
            chances, share = self.chances(pressure), traits["treated"]
            if traits["design"] == "arms":  # of the arm that is compared, against the control
                chances, share = chances / (2 - chances), share / (2 - share)
            limits = np.minimum(0.05, np.divide((share, 1 - share), 3))
            thin |= np.mean((chances < limits[0]) | (1 - chances < limits[1])) > 0.05
        uneven = traits["columns"] == "places" or traits["baseline"] == "rough"
        found = {
            "overlap": thin,
            "gaps": confounded and traits["trouble"] == "confounder with gaps",
            "chances": traits["trouble"] == "wrong chances",
            "short range": confounded and uneven,
        }
        return frozenset(name for name, holds in found.items() if holds)

    def weights(self, z: np.ndarray) -> np.ndarray:
        """Where they are used, they lean towards larger effects, so that they matter."""
        leaning = 0.5 * self.effect(z).clip(-2, 2) + 0.5 * z[:, 0].clip(-2, 2)
        return np.exp(leaning * (self.traits["design"] == "weights"))


def draw_traits(rng: np.random.Generator, aside: np.random.Generator) -> dict[str, Any]:
    """The trouble comes from numbers set ``aside``, so that it changes nothing else."""
    traits = {}
    for name, chances in TRAITS.items():
        odds, own = np.array(list(chances.values())), aside if name == "trouble" else rng
        traits[name] = list(chances)[own.choice(len(odds), p=odds / odds.sum())]
    return traits


def draw_study(seed: int, **fixed: Any) -> RandomStudy:
    """Traits that are ``fixed`` take the place of those that the seed would give."""
    rng, aside = np.random.default_rng(seed), np.random.default_rng([seed, 1])
    traits = draw_traits(rng, aside) | fixed
    trouble = traits["trouble"]
    traits["design"] = design = _DESIGNS.get(trouble, traits["design"])
    world, n_rows = World.draw(traits, rng), traits["rows"]
    cluster = np.arange(n_rows) // _CLUSTER_ROWS
    levels = aside.normal(size=max(n_rows, _POPULATION)) * 0.7 * (trouble == "confounding clusters")

    def uniform() -> np.ndarray:
        """Shared noise leaves each row's own distribution, and so the true effects, as they are."""
        share = _CLUSTER_CORRELATION * (design == "clusters")
        shared, own = rng.normal(size=(2, n_rows))
        return ndtr(np.sqrt(share) * shared[cluster] + np.sqrt(1 - share) * own)

    X, z = world.covariates(n_rows, rng)
    pressure = world.pressure(z, levels[cluster])
    t = world.treatment(pressure, uniform(), rng)
    y = OUTCOMES[traits["outcome"]][1](uniform(), world.mean(z, t, levels[cluster]))
    unit = 1e-6 if trouble == "tiny units" else 1
    beside = {"weights": {"sample_weight": world.weights(z)}, "clusters": {"cluster": cluster}}
    arguments = {"X": X, "y": unit * y, "treatment": t, **beside.get(design, {})}
    if trouble in ("known chances", "wrong chances"):
        chances = world.chances(pressure).clip(1e-6, 1 - 1e-6)
        arguments["propensity_score"] = chances if trouble == "known chances" else chances**2
    if trouble in AFTERWARDS:
        arguments |= AFTERWARDS[trouble](arguments, z, aside)
    pair = {"dose": (-0.5, 0.5), "arms": (0.0, 2.0)}.get(design, (0.0, 1.0))
    threats = world.threats(pressure)

    X_test, z = world.covariates(_POPULATION, rng)
    effect = np.subtract(*(world.mean(z, end, levels[:_POPULATION]) for end in pair[::-1]))
    if traits["effect"] == "constant" and np.ptp(effect) > 1e-9:
        traits["effect"] = THROUGH_A_LINK
    if design == "dose":
        traits["treated"] = None
    X_test = X_test.iloc[:TEST_ROWS]
    if len(arguments["X"].columns) > len(X.columns):
        X_test = AFTERWARDS[trouble]({"X": X_test}, z[:TEST_ROWS], aside)["X"]
    average = unit * np.average(effect, weights=world.weights(z))
    found = X_test, unit * effect[:TEST_ROWS], float(average), unit * float(np.std(y)), threats
    return RandomStudy(traits, arguments, pair, *found)
