"""Six studies unlike the paper's setups and the public data.

| name | rows | covariates (idle) | confounding | treated | effect | noise |
| --- | --- | --- | --- | --- | --- | --- |
| rare | 3,000 | 8 (3) | moderate | 10% | smooth, saturating | 1 |
| confounded | 2,000 | 5 (1) | strong, not logistic | 50% | linear and a product | 0.5 |
| sparse | 1,500 | 30 (25) | weak | 70% | a ramp and a bump | 1 |
| steps | 2,000 | 10 (5) | moderate | 35% | a tree of sharp steps | 0.7 |
| noisy | 1,000 | 7 (2) | weak | 50% | faint, in a skewed covariate | heavy, uneven |
| ridge | 2,000 | 20 (16) | moderate | 50% | a sharp ridge, aslant two covariates | 1 |
"""

from collections.abc import Callable

import numpy as np
from scipy.special import expit

from ppk_torch.datasets import Simulation

Generator = Callable[[int, np.random.Generator], Simulation]


def rare(n_rows: int, rng: np.random.Generator) -> Simulation:
    x = _correlated(8, n_rows, 0.3, rng)
    propensity = expit(-2.5 + 0.7 * x[0] + 0.4 * x[2])
    baseline = x[0] + np.cos(1.5 * x[1]) + 0.5 * x[2] * x[3]
    effect = 1 + np.tanh(x[0] - x[4])
    return _observe(x, propensity, baseline, effect, rng.normal(0, 1, n_rows), rng)


def confounded(n_rows: int, rng: np.random.Generator) -> Simulation:
    x = rng.uniform(-2, 2, (5, n_rows))
    severity = x[0] + 0.6 * (x[1] ** 2 - 4 / 3)
    propensity = 0.03 + 0.94 * expit(1.8 * severity)
    baseline = -2 * severity + np.sin(2 * x[2])
    effect = 0.5 + 0.4 * x[2] + 0.3 * x[0] * x[3]
    return _observe(x, propensity, baseline, effect, rng.normal(0, 0.5, n_rows), rng)


def sparse(n_rows: int, rng: np.random.Generator) -> Simulation:
    x = _correlated(30, n_rows, 0.2, rng)
    x[20:] = x[20:] > 0.5
    propensity = expit(0.87 + 0.3 * x[0] - 0.2 * x[5])
    baseline = np.abs(x[0]) + 0.8 * x[5] + x[20]
    effect = x[1].clip(-1, 1) + 1.5 * np.exp(-(x[2] ** 2))
    return _observe(x, propensity, baseline, effect, rng.normal(0, 1, n_rows), rng)


def steps(n_rows: int, rng: np.random.Generator) -> Simulation:
    x = rng.random((10, n_rows))
    x[4], x[9] = rng.integers(0, 2, n_rows), rng.integers(0, 4, n_rows)
    propensity = 0.15 + 0.3 * (x[0] > 0.6) + 0.16 * x[4]
    baseline = 2 * (x[0] > 0.6) + x[2] - (x[3] < 0.3) * x[4]
    effect = np.where(x[1] > 0.45, 1 + (x[2] > 0.7), -0.5 * x[4])
    return _observe(x, propensity, baseline, effect, rng.normal(0, 0.7, n_rows), rng)


def noisy(n_rows: int, rng: np.random.Generator) -> Simulation:
    x = rng.standard_normal((7, n_rows))
    x[:2] = np.exp(0.8 * x[:2])
    propensity = expit(0.4 * np.log(x[0]) - 0.2 * x[2])
    baseline = 2 * np.sqrt(x[0]) + x[2] - 0.5 * x[3] ** 2
    effect = 0.5 + 0.7 * np.log1p(x[1])
    noise = 1.5 * np.exp(0.4 * x[4]) * rng.standard_t(4, n_rows)
    return _observe(x, propensity, baseline, effect, noise, rng)


def ridge(n_rows: int, rng: np.random.Generator) -> Simulation:
    x = rng.uniform(-1, 1, (20, n_rows))
    propensity = expit(x[0] + 0.5 * x[2])
    baseline = x[0] + np.sin(2 * x[2]) + 0.5 * x[3]
    effect = 2 * np.exp(-8 * (x[0] - x[1]) ** 2)
    return _observe(x, propensity, baseline, effect, rng.normal(0, 1, n_rows), rng)


GENERATORS: dict[str, tuple[Generator, int]] = {
    "rare": (rare, 3000),
    "confounded": (confounded, 2000),
    "sparse": (sparse, 1500),
    "steps": (steps, 2000),
    "noisy": (noisy, 1000),
    "ridge": (ridge, 2000),
}


def _correlated(
    n_covariates: int, n_rows: int, correlation: float, rng: np.random.Generator
) -> np.ndarray:
    own, common = rng.standard_normal((n_covariates, n_rows)), rng.standard_normal(n_rows)
    return np.sqrt(1 - correlation) * own + np.sqrt(correlation) * common


def _observe(
    x: np.ndarray,
    propensity: np.ndarray,
    baseline: np.ndarray,
    effect: np.ndarray,
    noise: np.ndarray,
    rng: np.random.Generator,
) -> Simulation:
    treatment = rng.binomial(1, propensity)
    y = baseline + treatment * effect + noise
    return Simulation(np.ascontiguousarray(x.T), y, treatment, effect, propensity)
