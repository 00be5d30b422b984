"""Simulated data whose true treatment effects are known."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Generic, TypeVar

import numpy as np
import pandas as pd
from scipy.special import expit

from ppk_torch.errors import InputError

__all__ = ["Simulation", "make_demo", "make_setup"]

Table = TypeVar("Table", np.ndarray, pd.DataFrame)
Column = TypeVar("Column", np.ndarray, pd.Series)
RandomState = int | np.random.Generator | None


@dataclass(frozen=True, eq=False)
class Simulation(Generic[Table, Column]):
    """A simulated study, with the two things that a real one hides.

    Attributes:
        X: Covariates, (n, p).
        y: Observed outcome, (n,).
        treatment: 1 for the treated and 0 for the rest, (n,).
        effect: True treatment effect at each row's covariates, (n,).
        propensity: True probability of treatment, (n,).
    """

    X: Table
    y: Column
    treatment: Column
    effect: Column
    propensity: Column


def make_setup(
    name: str, n_rows: int, random_state: RandomState = 0
) -> Simulation[np.ndarray, np.ndarray]:
    """Draw one of the four setups of Nie and Wager (2021), as Ogawa and Sugasawa use them.

    Each has six covariates, and y = b(x) + (t − ½) θ(x) + N(0, 1).

    Args:
        name: "A" has hard confounding and an easy effect, "B" is a randomised trial, "C" has a
            constant effect under a hard baseline, and "D" has unrelated arms with kinks. D takes
            the form that matches the paper's tables; as printed, its baseline would be zero.
        n_rows: Number of rows.
        random_state: A seed or a NumPy generator.
    """
    if name not in _SETUPS:
        raise InputError(f"There is no setup {name!r}. Choose one of {', '.join(_SETUPS)}.")
    _check_size(n_rows)
    rng = np.random.default_rng(random_state)
    X = rng.random((n_rows, 6)) if name == "A" else rng.standard_normal((n_rows, 6))
    propensity, midpoint, effect = _SETUPS[name](X.T)
    treatment = rng.binomial(1, propensity)
    y = midpoint + (treatment - 0.5) * effect + rng.standard_normal(n_rows)
    return Simulation(X, y, treatment, effect, propensity)


def make_demo(
    n_rows: int = 2000, random_state: RandomState = 0
) -> Simulation[pd.DataFrame, pd.Series]:
    """Simulate a clinic's coaching programme for high blood pressure.

    The treatment is `coaching`, and the outcome `pressure_drop` is the fall in systolic pressure
    over a year, in mmHg. Coaching does most for patients who start high, are young or take little
    exercise. Doctors refer more of those who start high, whose pressure also falls more by itself,
    so the raw difference in means overstates the effect.
    """
    _check_size(n_rows)
    rng = np.random.default_rng(random_state)
    age = (30 + 50 * rng.beta(2.5, 2.2, n_rows)).round()
    bmi = rng.lognormal(np.log(28), 0.15, n_rows).round(1)
    pressure = (148 + 0.3 * (age - 55) + 0.6 * (bmi - 28) + rng.normal(0, 11, n_rows)).round()
    exercise = rng.choice(["rarely", "weekly", "daily"], n_rows, p=[0.4, 0.4, 0.2])
    smoker = rng.choice(["no", "yes"], n_rows, p=[0.78, 0.22])
    clinic = rng.choice(["city", "suburb", "rural"], n_rows, p=[0.45, 0.35, 0.2])
    X = pd.DataFrame(
        {
            "age": age.astype(int),
            "bmi": bmi,
            "starting_pressure": pressure.astype(int),
            "exercise": exercise,
            "smoker": smoker,
            "clinic": clinic,
        }
    )

    excess, smokes = pressure - 148, smoker == "yes"
    propensity = expit(
        -0.2 + 0.05 * excess + 0.06 * (bmi - 28) - 0.4 * smokes - 0.6 * (clinic == "rural")
    )
    baseline = 2 + 0.22 * excess - 0.004 * (age - 55) ** 2 - 1.5 * smokes
    effect = 1 + 7 * expit(excess / 7) - 0.08 * (age - 55) + 2 * (exercise == "rarely")
    treatment = rng.binomial(1, propensity)
    y = (baseline + treatment * effect + rng.normal(0, 4, n_rows)).round(1)
    return Simulation(
        X,
        pd.Series(y, name="pressure_drop"),
        pd.Series(treatment, name="coaching"),
        pd.Series(effect, name="effect"),
        pd.Series(propensity, name="propensity"),
    )


def _check_size(n_rows: object) -> None:
    if not isinstance(n_rows, Integral) or int(n_rows) < 1:
        raise InputError(f"n_rows is {n_rows!r}, but must be a whole number of at least 1.")


# Each setup maps covariates (6, n) to the propensity e, the arms' midpoint b and the effect θ.
_Surfaces = tuple[np.ndarray, np.ndarray, np.ndarray]


def _setup_a(x: np.ndarray) -> _Surfaces:
    wave = np.sin(np.pi * x[0] * x[1])
    midpoint = wave + 2 * (x[2] - 0.5) ** 2 + x[3] + 0.5 * x[4]
    return wave.clip(0.1, 0.9), midpoint, (x[0] + x[1]) / 2


def _setup_b(x: np.ndarray) -> _Surfaces:
    midpoint = np.maximum(x[0] + x[1], x[2]).clip(min=0) + np.maximum(x[3], x[4])
    return np.full_like(midpoint, 0.5), midpoint, x[0] + np.logaddexp(0, x[1])


def _setup_c(x: np.ndarray) -> _Surfaces:
    midpoint = 2 * np.logaddexp(0, x[0] + x[1] + x[2])
    return expit(-x[1] - x[2]), midpoint, np.ones_like(midpoint)


def _setup_d(x: np.ndarray) -> _Surfaces:
    gain, loss = (x[0] + x[1] + x[2]).clip(min=0), (x[3] + x[4]).clip(min=0)
    return 1 / (1 + np.exp(-x[0]) + np.exp(-x[1])), (gain + loss) / 2, gain - loss


_SETUPS: dict[str, Callable[[np.ndarray], _Surfaces]] = {
    "A": _setup_a,
    "B": _setup_b,
    "C": _setup_c,
    "D": _setup_d,
}
