"""Every data set with known effects, by name: `CASES["B-1000"].draw(seed, data_dir)`."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks import public_data
from benchmarks.field_cases import FIELD_CASES
from benchmarks.generators import GENERATORS, Generator
from ppk_torch.datasets import Simulation, make_setup

TEST_ROWS, FIELD_TEST_ROWS, FIRST_FIELD_SEED = 500, 2000, 500
DataDir = Path | str | None
_NO_COVARIATES = ("t", "y", "effect", "ite", "cate_mc", "is_test")
# Their three digits mark a large effect, much noise and strong confounding.
_ACIC_2017_SETTINGS = (0, 1, 10, 11, 100, 101, 110, 111)


class Draw(NamedTuple):
    """Rows to fit on, and fresh rows with their true effects."""

    X: np.ndarray
    t: np.ndarray
    y: np.ndarray
    X_test: np.ndarray
    effect_test: np.ndarray


@dataclass(frozen=True)
class Case:
    """A source of draws.

    Attributes:
        root: Whether the literature reports the root of the mean squared error (PEHE).
        instances: The only valid seeds, where the data is a fixed collection.
    """

    name: str
    source: Callable[[int, DataDir], Draw]
    root: bool = False
    instances: Sequence[int] | None = None
    first_seed: int = 0

    def draw(self, seed: int, data_dir: DataDir = None) -> Draw:
        if self.instances is not None and seed not in self.instances:
            first, last = self.instances[0], self.instances[-1]
            raise ValueError(f"{self.name} has instances {first} to {last}, not {seed}.")
        return self.source(seed, data_dir)

    def seeds(self, replications: int) -> Sequence[int]:
        """The seeds of a reported run."""
        if self.instances is not None:
            return self.instances[:replications]
        return range(self.first_seed, self.first_seed + replications)


def _simulate(generator: Generator, n_rows: int, seed: int, _: DataDir) -> Draw:
    train, test = np.random.default_rng(seed).spawn(2)
    study, fresh = generator(n_rows, train), generator(TEST_ROWS, test)
    return Draw(study.X, study.treatment, study.y, fresh.X, fresh.effect)


def _in_the_field(generator: Generator, n_rows: int, seed: int, _: DataDir) -> Draw:
    rng = np.random.default_rng(seed)
    study, fresh = generator(n_rows, rng), generator(FIELD_TEST_ROWS, rng)
    return Draw(study.X, study.treatment, study.y, fresh.X, fresh.effect)


def _split(
    X: np.ndarray,
    t: np.ndarray,
    y: np.ndarray,
    effect: np.ndarray,
    train: np.ndarray,
    test: np.ndarray,
) -> Draw:
    return Draw(X[train], t[train], y[train], X[test], effect[test])


def _acic(instance: int, _: DataDir) -> Draw:
    from causallib.datasets import load_acic16

    data = load_acic16(instance)
    effect = (data.po["1"] - data.po["0"]).to_numpy()
    rows = np.random.default_rng(41 + instance).permutation(len(effect))
    train, test = np.split(rows, [int(0.9 * len(rows))])
    X, t, y = data.X.to_numpy(float), data.a.to_numpy(int), data.y.to_numpy(float)
    return _split(X, t, y, effect, train, test)


def _contest(instance: int, data_dir: DataDir) -> Draw:
    """As in the contest, the rows that are fitted are those that are scored."""
    X = public_data.one_hot(public_data.read(data_dir, "acic2016_x.csv"))
    table = public_data.read(data_dir, "acic2016_contest.parquet")
    table = table[table["setting"] == table["setting"].unique()[instance]].sort_values("row")
    t, y, effect = (table[name].to_numpy(float) for name in ("treatment", "y", "effect"))
    return Draw(X, t, y, X, effect)


def _stacked(name: str, key: str, truth: str, instance: int, data_dir: DataDir) -> Draw:
    """The rows of a file whose ``key`` is this instance, split as the file marks them."""
    table = public_data.read(data_dir, name)
    table = table[table[key].astype(int) == instance].rename(columns={"treatment": "t"})
    X = public_data.one_hot(table.drop(columns=[key, *_NO_COVARIATES], errors="ignore"))
    t, y, effect = (table[column].to_numpy(float) for column in ("t", "y", truth))
    is_test = table["is_test"].to_numpy(bool)
    return _split(X, t, y, effect, ~is_test, is_test)


def _published(name: str, file: str, key: str, truth: str, instances: Sequence[int]) -> Case:
    return Case(name, partial(_stacked, file, key, truth), root=True, instances=instances)


def plant(X: pd.DataFrame, y: pd.Series, effect: pd.Series, confounder: str, seed: int) -> Draw:
    """Add a known effect to one arm of a real study, which keeps its covariates and its noise."""
    rng = np.random.default_rng(seed)
    t = rng.binomial(1, 0.2 + 0.6 * X[confounder].rank(pct=True))
    test, train = np.split(rng.permutation(len(X)), [TEST_ROWS])
    planted = effect.to_numpy(float)
    return _split(public_data.one_hot(X), t, y.to_numpy(float) + t * planted, planted, train, test)


def _pension(seed: int, data_dir: DataDir) -> Draw:
    arm = public_data.read(data_dir, "pension_401k.csv").query("e401 == 0")
    X = arm.drop(columns=["net_tfa", "e401"])
    return plant(X, arm["net_tfa"], 0.2 * X["inc"], "inc", seed)


def _nmes(seed: int, data_dir: DataDir) -> Draw:
    X, treatment, y = public_data.nmes(data_dir)
    X, y = X[treatment == 1], y[treatment == 1]
    effect = 0.6 * (X["years_quit"] > 5) - 0.5 * (X["seat_belt"] == "rarely")
    return plant(X, y, effect, "age", seed)


def _three_columns_matter(width: int, n_rows: int, rng: np.random.Generator) -> Simulation:
    X = rng.normal(size=(n_rows, width))
    chance = expit(X[:, 0])
    t, effect = rng.binomial(1, chance), 1 + X[:, 2]
    y = np.sin(X[:, 0]) + X[:, 1] + t * effect + rng.normal(size=n_rows)
    return Simulation(X, y, t, effect, chance)


def _setup(setup: str, n_rows: int) -> Case:
    return Case(f"{setup}-{n_rows}", partial(_simulate, partial(make_setup, setup), n_rows))


def _field(name: str, generator: Generator, n_rows: int) -> Case:
    source = partial(_in_the_field, generator, n_rows)
    return Case(name, source, root=True, first_seed=FIRST_FIELD_SEED)


class _Cases(dict[str, Case]):
    """Lists the reported cases, and also answers at any size, as in "C-2000" or "faint-5000".

    "wide300-5000" has 300 columns.
    """

    def __missing__(self, name: str) -> Case:
        if match := re.fullmatch(r"([A-D])-([1-9]\d*)", name):
            return _setup(match[1], int(match[2]))
        if (match := re.fullmatch(r"(\w+)-([1-9]\d*)", name)) and match[1] in FIELD_CASES:
            return _field(name, FIELD_CASES[match[1]][0], int(match[2]))
        if match := re.fullmatch(r"wide([1-9]\d+)-([1-9]\d*)", name):
            return _field(name, partial(_three_columns_matter, int(match[1])), int(match[2]))
        raise KeyError(f"There is no case {name!r}. Choose from {', '.join(self)}.")


CASES = _Cases(
    (case.name, case)
    for case in [
        *(_setup(setup, n_rows) for n_rows in (200, 500, 1000) for setup in "ABCD"),
        *(_setup(setup, 10_000) for setup in "BD"),
        # ACIC instances 6 to 10 are held back as a test set.
        Case("acic", _acic, root=True, instances=range(1, 6)),
        Case("contest", _contest, root=True, instances=range(22)),
        _published("acic2017", "acic2017.parquet", "setting", "effect", _ACIC_2017_SETTINGS),
        _published("ihdp", "ihdp.csv", "replication", "effect", range(1, 11)),
        _published("ihdp_official", "ihdp_official.parquet", "replication", "effect", range(1, 26)),
        Case("401k", _pension, root=True),
        Case("nmes", _nmes, root=True),
        *(Case(name, partial(_simulate, *source)) for name, source in GENERATORS.items()),
        *(_field(name, *source) for name, source in FIELD_CASES.items()),
        # Published errors are against the noisy individual effects. Intervals are for their mean.
        _published("psid", "realcause_psid.parquet", "sample", "ite", range(5)),
        _published("psid_mean", "realcause_psid.parquet", "sample", "cate_mc", range(5)),
        _published("cps", "realcause_cps.parquet", "sample", "ite", range(5)),
        _published("cps_mean", "realcause_cps.parquet", "sample", "effect", range(5)),
    ]
)
