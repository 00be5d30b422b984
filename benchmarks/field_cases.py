"""Studies shaped like those that analysts bring: large, faint, yes/no, counts and money.

| name | rows | covariates | outcome | assignment | effect |
| --- | --- | --- | --- | --- | --- |
| campaign | 200,000 | 24 | yes/no, about 6% yes | randomised | on the odds, in two segments |
| faint | 200,000 | 20 | continuous | confounded | steps of a tenth of the noise |
| revenue | 50,000 | 10 | amounts, 90% zero | randomised | on the odds of buying |
| corner | 200,000 | 15 | continuous, with one sharp interaction | confounded | a step |
| visits | 3,000 | 8 | counts | confounded | multiplies the mean |
| risk | 3,000 | 8 | yes/no | confounded | one odds ratio |
| gentle | 20,000 | 10 | continuous | confounded | smooth and faint, not additive |
| level | 3,000 | 6 | yes/no | confounded | one risk difference |
| claims | 2,000 | 6 | overdispersed counts | confounded | adds to the mean, in a segment |
| bills | 3,000 | 7 | amounts, half zero | confounded | multiplies the size, smoothly |
| map | 50,000 | 5 | continuous | confounded by place | varies over a twentieth of a map |
| towns | 30,000 | 12 | continuous | confounded by place | over a map of 40 clumps, and a step |
| canvass | 40,000 | 5 | yes/no | randomised | on the odds, over a map |
"""

import numpy as np
from scipy.special import expit

from benchmarks.generators import Generator
from ppk_torch.datasets import Simulation


def campaign(n_rows: int, rng: np.random.Generator) -> Simulation:
    _ = rng.normal(size=n_rows)  # every case starts with this draw, so that seeds stay comparable
    normal, skewed = rng.normal(size=(n_rows, 12)), rng.lognormal(size=(n_rows, 4))
    flags = rng.random((n_rows, 8)) < 0.3
    logit = 0.7 * normal[:, 0] - 0.4 * np.abs(normal[:, 1]) + np.log(skewed[:, 0]) / 2 - 3.4
    logit += 0.6 * flags[:, 0]
    lift = 0.1 + 0.5 * ((normal[:, 2] > 0.5) & ~flags[:, 1]) - 0.4 * (skewed[:, 1] > 2)
    return _yes_no(np.hstack([normal, skewed, flags]), 0.5, expit(logit), expit(logit + lift), rng)


def faint(n_rows: int, rng: np.random.Generator) -> Simulation:
    noise, x = rng.normal(size=n_rows), rng.normal(size=(n_rows, 20)).T
    propensity = expit(0.6 * x[0] - 0.4 * x[5])
    effect = 0.05 + 0.12 * ((x[7] > 0.4) & (x[8] < 0.7)) - 0.1 * (x[9] < -0.8)
    t = _flip(propensity, n_rows, rng)
    y = x[0] + np.sin(x[3]) + x[4] * x[5] / 2 + t * effect + noise
    return Simulation(x.T, y, t, effect, propensity)


def revenue(n_rows: int, rng: np.random.Generator) -> Simulation:
    noise, x = rng.normal(size=n_rows), rng.normal(size=(n_rows, 10)).T
    logit, log_size = 0.8 * x[0] - 2.7, 3 + x[1] / 2
    buys = _yes_no(x.T, 0.5, expit(logit), expit(logit + 0.15 + 0.45 * (x[2] > 0)), rng)
    y, effect = buys.y * np.exp(log_size + 0.8 * noise), buys.effect * np.exp(log_size + 0.32)
    return Simulation(x.T, y, buys.treatment, effect, buys.propensity)


def corner(n_rows: int, rng: np.random.Generator) -> Simulation:
    noise, x = rng.normal(size=n_rows), rng.normal(size=(n_rows, 15)).T
    propensity, effect = expit(0.5 * x[0]), 0.2 + 0.2 * (x[4] > 0)
    t = _flip(propensity, n_rows, rng)
    y = x[0] + x[1] / 2 + 3 * ((x[2] > 0.3) & (x[3] < 0.5)) + t * effect + noise
    return Simulation(x.T, y, t, effect, propensity)


def visits(n_rows: int, rng: np.random.Generator) -> Simulation:
    _, x = rng.normal(size=n_rows), rng.normal(size=(n_rows, 8)).T
    propensity = expit(0.7 * x[0])
    t = _flip(propensity, n_rows, rng)
    untreated = np.exp(0.8 * x[0] + x[1] / 2 + 0.3 * np.abs(x[2]) - 0.5)
    treated = untreated * np.exp(-0.3 - x[3] / 4)
    y = rng.poisson(np.where(t, treated, untreated)).astype(float)
    return Simulation(x.T, y, t, treated - untreated, propensity)


def risk(n_rows: int, rng: np.random.Generator) -> Simulation:
    _, x = rng.normal(size=n_rows), rng.normal(size=(n_rows, 8)).T
    logit = 1.3 * x[0] + x[1] - 0.7 * x[2] - 1.8
    return _yes_no(x.T, expit(0.6 * x[0]), expit(logit), expit(logit - 0.9), rng)


def gentle(n_rows: int, rng: np.random.Generator) -> Simulation:
    x = rng.normal(size=(10, n_rows))
    propensity = expit(0.5 * x[0] - 0.3 * x[3])
    effect = 0.1 + 0.15 * np.sin(x[1] + 0.8 * x[2]) + 0.1 * np.tanh(x[3])
    t = _flip(propensity, n_rows, rng)
    y = x[0] + np.cos(x[1]) + 0.4 * x[4] * x[5] + t * effect + rng.normal(size=n_rows)
    return Simulation(np.ascontiguousarray(x.T), y, t, effect, propensity)


def level(n_rows: int, rng: np.random.Generator) -> Simulation:
    x = rng.normal(size=(6, n_rows))
    untreated = 0.03 + 0.8 * expit(1.4 * x[0] - x[1] + 0.5 * x[2] ** 2 - 1.3)
    propensity = expit(0.5 * x[0] + 0.3 * x[3])
    return _yes_no(np.ascontiguousarray(x.T), propensity, untreated, untreated + 0.12, rng)


def claims(n_rows: int, rng: np.random.Generator) -> Simulation:
    x = rng.normal(size=(6, n_rows))
    x[5] = x[5] > 0.3
    propensity, effect = expit(0.5 * x[1] - 0.4), 0.3 + 0.8 * x[5]
    t = _flip(propensity, n_rows, rng)
    mean = np.exp(0.6 * x[0] + 0.4 * np.sin(2 * x[1])) + t * effect
    y = rng.poisson(mean * rng.gamma(3, 1 / 3, n_rows)).astype(float)
    return Simulation(np.ascontiguousarray(x.T), y, t, effect, propensity)


def bills(n_rows: int, rng: np.random.Generator) -> Simulation:
    x = rng.uniform(-2, 2, (7, n_rows))
    propensity, chance = expit(0.6 * x[0]), expit(0.8 * x[0] - 0.5 * x[1])
    size, factor = 200 * np.exp(0.5 * x[2] + 0.2 * x[0] * x[1]), np.exp(0.4 * np.tanh(x[3]) - 0.3)
    t = _flip(propensity, n_rows, rng)
    y = _flip(chance, n_rows, rng) * rng.gamma(2, size * np.where(t, factor, 1) / 2)
    return Simulation(np.ascontiguousarray(x.T), y, t, chance * size * (factor - 1), propensity)


def on_a_map(n_rows: int, rng: np.random.Generator) -> Simulation:
    noise = rng.normal(size=n_rows)
    places, others = rng.random((n_rows, 2)), rng.normal(size=(n_rows, 3))
    ground, effect = surface(places, 1, 0.05), 1 + 0.6 * surface(places, 2, 0.05)
    propensity = expit(0.7 * others[:, 0] + 0.4 * ground)
    t = _flip(propensity, n_rows, rng)
    y = ground + others[:, 0] + others[:, 1] / 2 + t * effect + noise / 2
    return Simulation(np.hstack([places, others]), y, t, effect, propensity)


def towns(n_rows: int, rng: np.random.Generator) -> Simulation:
    atlas = np.random.default_rng(7)
    centres, widths = atlas.random((40, 2)), 0.008 * atlas.lognormal(0.8, 0.6, 40)
    town = rng.choice(40, n_rows, p=atlas.dirichlet(np.ones(40)))
    places = centres[town] + widths[town, None] * rng.normal(size=(n_rows, 2))
    x = rng.normal(size=(n_rows, 12))
    x[:, 4], x[:, 9] = 300 * places[:, 0], 50 + 2 * places[:, 1]
    ground = surface(places, 3, 0.04, smoothness=0.5)
    effect = 0.5 + 0.5 * surface(places, 4, 0.03, smoothness=2.5) + 0.3 * (x[:, 1] > 0)
    propensity = expit(0.5 * x[:, 0] - 0.5 * ground)
    t = _flip(propensity, n_rows, rng)
    y = (
        ground
        + x[:, 0]
        + np.sin(x[:, 1] * x[:, 2]) / 2
        + t * effect
        + 0.6 * rng.normal(size=n_rows)
    )
    return Simulation(x, y, t, effect, propensity)


def canvass(n_rows: int, rng: np.random.Generator) -> Simulation:
    x = np.hstack([rng.normal(size=(n_rows, 3)), rng.random((n_rows, 2))])
    logit = surface(x[:, 3:], 5, 0.08) + 0.6 * x[:, 0] - 0.7
    lift = 0.4 + 0.7 * surface(x[:, 3:], 6, 0.08)
    return _yes_no(x, 0.5, expit(logit), expit(logit + lift), rng)


def surface(
    places: np.ndarray, seed: int, scale: float, smoothness: float = 1.5, n_waves: int = 400
) -> np.ndarray:
    """A fixed Matérn function of the ``places``, of variance 1, as a sum of random waves."""
    rng, freedom = np.random.default_rng(seed), 2 * smoothness
    directions = rng.normal(size=(places.shape[1], n_waves))
    waves = directions / np.sqrt(rng.chisquare(freedom, n_waves) / freedom) / scale
    heights = rng.normal(size=n_waves) * np.sqrt(2 / n_waves)
    phases = rng.uniform(0, 2 * np.pi, n_waves)
    starts = range(0, len(places), 5000)
    return np.concatenate([np.cos(places[i : i + 5000] @ waves + phases) @ heights for i in starts])


FIELD_CASES: dict[str, tuple[Generator, int]] = {
    "campaign": (campaign, 200_000),
    "faint": (faint, 200_000),
    "revenue": (revenue, 50_000),
    "corner": (corner, 200_000),
    "visits": (visits, 3000),
    "risk": (risk, 3000),
    "gentle": (gentle, 20_000),
    "level": (level, 3000),
    "claims": (claims, 2000),
    "bills": (bills, 3000),
    "map": (on_a_map, 50_000),
    "towns": (towns, 30_000),
    "canvass": (canvass, 40_000),
}


def _flip(chance: np.ndarray | float, n_rows: int, rng: np.random.Generator) -> np.ndarray:
    return (rng.random(n_rows) < chance).astype(float)


def _yes_no(
    X: np.ndarray,
    propensity: np.ndarray | float,
    untreated: np.ndarray,
    treated: np.ndarray,
    rng: np.random.Generator,
) -> Simulation:
    t = _flip(propensity, len(X), rng)
    y = _flip(np.where(t, treated, untreated), len(X), rng)
    return Simulation(X, y, t, treated - untreated, np.broadcast_to(propensity, len(X)))
