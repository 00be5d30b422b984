"""The simulated studies whose answers `benchmarks.answers` records."""

import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from gpytorch.kernels import LinearKernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.priors import GammaPrior
from scipy.special import expit, softmax
from sklearn.linear_model import LogisticRegression
from sklearn.tree import DecisionTreeClassifier

NEW_ROWS, N_PERIODS = 150, 5
ARMS = ("none", "letter", "call")
Columns = dict[str, Any]


@dataclass(frozen=True)
class Rows:
    """What `fit` takes. ``design`` holds its keywords, and is empty for a plain regression."""

    X: pd.DataFrame | np.ndarray
    y: pd.Series | np.ndarray
    design: Columns

    def name(self, position: int) -> str | int:
        """How an argument refers to a covariate."""
        return position if isinstance(self.X, np.ndarray) else self.X.columns[position]


def plain(n_rows: int, rng: np.random.Generator) -> pd.DataFrame:
    """Every table starts with three columns of numbers and one of a few groups."""
    X = pd.DataFrame(rng.normal(size=(n_rows, 3)), columns=["age", "income", "visits"])
    return X.assign(city=rng.choice(["Lyon", "Köln", "Porto"], n_rows, p=[0.5, 0.3, 0.2]))


def untidy(n_rows: int, rng: np.random.Generator) -> pd.DataFrame:
    """Dates, missing cells, wild values, many levels, an id, a constant, and its own index."""
    X = plain(n_rows, rng).assign(
        joined=pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 900, n_rows), "D"),
        savings=np.where(rng.random(n_rows) < 0.1, np.nan, rng.lognormal(3, 2, n_rows).round()),
        shop=[f"shop {number}" for number in rng.integers(0, 70, n_rows)],
        plan=pd.Categorical(rng.choice(np.array(["basic", "plus", None]), n_rows)),
        member=rng.random(n_rows) < 0.3,
        zone=rng.choice([10, 20, 30], n_rows),
        customer=[f"c{number}" for number in range(n_rows)],
        country="PT",
    )
    return X.set_axis(pd.Index(rng.permutation(n_rows) + 1000, name="account"))


def coarse(n_rows: int, rng: np.random.Generator) -> pd.DataFrame:
    """So few distinct rows that the fit pools them."""
    return plain(n_rows, rng).round().replace({-0.0: 0.0}).assign(visits=rng.integers(0, 2, n_rows))


def wide(n_rows: int, rng: np.random.Generator) -> pd.DataFrame:
    idle = pd.DataFrame(rng.normal(size=(n_rows, 14))).add_prefix("x")
    return plain(n_rows, rng).join(idle)


def places(n_rows: int, rng: np.random.Generator) -> pd.DataFrame:
    return plain(n_rows, rng).assign(lon=rng.random(n_rows), lat=rng.random(n_rows))


def units(n_rows: int, rng: np.random.Generator) -> pd.DataFrame:
    """Each row once for every period."""
    X = plain(n_rows // N_PERIODS, rng)
    return X.loc[X.index.repeat(N_PERIODS)].reset_index(drop=True)


def two_arms(lean: np.ndarray, rng: np.random.Generator) -> tuple[Any, np.ndarray, Any]:
    """The treatment, how much of the effect each row gets, and the true propensity scores."""
    t = rng.binomial(1, expit(lean))
    return t, t, expit(lean)


def labelled(lean: np.ndarray, rng: np.random.Generator) -> tuple[Any, np.ndarray, Any]:
    t, amount, scores = two_arms(lean, rng)
    return np.where(t, "coached", "alone"), amount, scores


def several_arms(lean: np.ndarray, rng: np.random.Generator) -> tuple[Any, np.ndarray, Any]:
    scores = softmax(lean[:, None] * [0, 0.7, -0.5], axis=1)
    arm = (scores.cumsum(1)[:, :-1] < rng.random((len(lean), 1))).sum(1)
    return np.array(ARMS)[arm], np.array([0, 1, 0.6])[arm], pd.DataFrame(scores, columns=ARMS)


def dose(lean: np.ndarray, rng: np.random.Generator) -> tuple[Any, np.ndarray, Any]:
    hours = np.exp(lean / 3 + rng.normal(size=len(lean)) / 2)
    return hours, np.log(hours), None


LEVELS = {
    two_arms: (0, 1),
    labelled: ("alone", "coached"),
    several_arms: ARMS[1:],
    dose: (0.8, 1.5),
}


def gaussian(mean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return mean + rng.normal(size=len(mean)) / 2


def long_tailed(mean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return mean + rng.standard_t(2, len(mean)) / 2


def binary(mean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return rng.binomial(1, expit(mean - 0.5))


def counts(mean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return rng.poisson(np.exp(mean / 2))


def amounts(mean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return binary(mean, rng) * rng.gamma(2, np.exp(mean / 4))


def invited(y: np.ndarray, t: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, Columns]:
    """The outcome, and the keywords of a kind of study. Here, the treated were mostly invited."""
    return y, {"instrument": rng.binomial(1, 0.2 + 0.6 * t)}


def censored(y: np.ndarray, t: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, Columns]:
    life, loss = np.exp(y / 2), rng.exponential(6, len(y))
    return np.minimum(life, loss), {"event": life <= loss}


def panel(y: np.ndarray, t: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, Columns]:
    """A unit whose last row was treated starts in one of the last three periods."""
    unit, period = np.divmod(np.arange(len(y)), N_PERIODS)
    start = rng.integers(N_PERIODS - 3, N_PERIODS, unit[-1] + 1)[unit]
    started = t[period == N_PERIODS - 1][unit] * (period >= start)
    return y + started * (1 + period - start), {
        "treatment": started,
        "unit": unit,
        "period": period,
    }


@dataclass(frozen=True)
class Study:
    """How the rows are simulated, and how they are fitted.

    Attributes:
        treatment: None for a plain regression.
        selection: How strongly the covariates decide who is treated.
        given: Which of ``propensity_score``, ``sample_weight`` and ``cluster`` the fit gets.
        kind: What turns the outcome and the treatment into those of another kind of study.
        extras: Which slow answers are recorded too: ``report``, ``plots`` and ``sensitivity``.
        command: Options of ``ppk fit`` or ``ppk regress``, if the command line is recorded.
    """

    name: str
    n_rows: int
    table: Callable[..., pd.DataFrame] = plain
    treatment: Callable[..., tuple[Any, np.ndarray, Any]] | None = two_arms
    outcome: Callable[..., np.ndarray] = gaussian
    selection: float = 0.6
    given: tuple[str, ...] = ()
    kind: Callable[..., tuple[np.ndarray, Columns]] | None = None
    arrays: bool = False
    options: Mapping[str, Any] = field(default_factory=dict)
    extras: tuple[str, ...] = ()
    command: str | None = None

    @property
    def levels(self) -> tuple[Any, Any]:
        """Two treatments to compare."""
        return LEVELS[self.treatment]

    def draw(self) -> tuple[Rows, Rows]:
        """The training rows, and rows held out of the fit."""
        rng = np.random.default_rng(zlib.crc32(self.name.encode()))
        return self._rows(self.n_rows, rng), self._rows(NEW_ROWS, rng)

    def _rows(self, n_rows: int, rng: np.random.Generator) -> Rows:
        X = self.table(n_rows, rng)
        age, income, visits = X.iloc[:, :3].to_numpy().T
        baseline = np.sin(income) + (age + visits) / 3 + (X["city"] == "Lyon").to_numpy() / 2
        effect = 0.5 + np.tanh(age + visits) / 2 + (income > 0.5)
        if "shop" in X:
            baseline += np.sin(X["shop"].str[5:].astype(int).to_numpy())
        if "lon" in X:
            lon, lat = X[["lon", "lat"]].to_numpy().T
            baseline += 2 * np.sin(14 * lon) * np.cos(12 * lat)
            effect += np.sin(7 * (lon + lat))

        if self.treatment is None:
            return self._packed(X, self.outcome(baseline, rng), {})
        t, amount, scores = self.treatment(self.selection * (age + income**2 / 3 - 0.3), rng)
        n_clusters = max(n_rows // 15, 20)
        known = {
            "propensity_score": scores,
            "sample_weight": rng.uniform(1, 3, n_rows),
            "cluster": rng.integers(0, n_clusters, n_rows),
        }
        if "cluster" in self.given:
            baseline += rng.normal(size=n_clusters)[known["cluster"]] / 2
        design = {"treatment": t} | {name: known[name] for name in self.given}
        y = self.outcome(baseline + amount * effect, rng)
        y, own = self.kind(y, t, rng) if self.kind else (y, {})
        return self._packed(X, y, design | own)

    def _packed(self, X: pd.DataFrame, y: np.ndarray, design: Columns) -> Rows:
        if self.arrays:
            return Rows(X.assign(city=X["city"] == "Lyon").to_numpy(float), y, design)
        if design:
            design = design | {"treatment": pd.Series(design["treatment"], X.index, name="offer")}
        return Rows(X, pd.Series(y, X.index, name="spend"), design)


SCORES, WEIGHTS, CLUSTERS = ("propensity_score",), ("sample_weight",), ("cluster",)
REPORT, PLOTS, SENSITIVITY = ("report",), ("plots",), ("sensitivity",)
OWN_KERNEL = ScaleKernel(MaternKernel(1.5, lengthscale_prior=GammaPrior(3.0, 1.0))) + LinearKernel()

_STUDIES = [
    Study(
        "two-arms",
        500,
        extras=REPORT + PLOTS + SENSITIVITY,
        command="--by city --policy --cost 0.5 --benchmark age,income",
    ),
    Study("arrays", 300, arrays=True, outcome=long_tailed, options={"partition": "propensity"}),
    Study(
        "untidy",
        500,
        table=untidy,
        treatment=labelled,
        options={"treated": "coached", "categorical": ["zone"]},
        extras=REPORT,
        command="--treated coached --categorical zone --id customer --by joined --alpha 0.1",
    ),
    Study(
        "binary-lower-is-better",
        500,
        outcome=binary,
        options={"lower_is_better": True},
        extras=REPORT,
        command="--lower-is-better --by city --budget 0.3",
    ),
    Study("counts-weights", 400, outcome=counts, given=WEIGHTS),
    Study(
        "amounts-clusters",
        450,
        outcome=amounts,
        given=CLUSTERS + WEIGHTS,
        extras=REPORT,
        command="--cluster cluster --weights sample_weight --family nonnegative --by age",
    ),
    Study("modifiers", 400, table=wide, options={"effect_modifiers": ["age", "city"]}),
    Study("known-scores", 400, given=SCORES, command="--propensity-score propensity_score"),
    Study("classifier", 300, options={"propensity": LogisticRegression(), "random_state": 3}),
    Study("poor-overlap", 500, selection=3.5, extras=REPORT),
    Study(
        "arms",
        450,
        treatment=several_arms,
        options={"control": "none"},
        extras=REPORT + PLOTS + SENSITIVITY,
        command="--control none --by city --policy --benchmark age",
    ),
    Study(
        "arms-known-scores",
        360,
        treatment=several_arms,
        outcome=counts,
        given=SCORES + CLUSTERS,
        options={"control": "none", "lower_is_better": True},
    ),
    Study(
        "arms-classifier",
        360,
        treatment=several_arms,
        outcome=binary,
        given=WEIGHTS,
        options={
            "control": "none",
            "effect_modifiers": ["age", "city"],
            "propensity": DecisionTreeClassifier(max_depth=2, min_samples_leaf=40),
        },
    ),
    Study(
        "dose",
        400,
        treatment=dose,
        extras=REPORT + PLOTS,
        command="--treatment-kind dose --by city --benchmark age",
    ),
    Study(
        "dose-binary-clusters",
        400,
        treatment=dose,
        outcome=binary,
        given=CLUSTERS + WEIGHTS,
        options={"control": 0.7, "effect_modifiers": ["age", "city"]},
    ),
    Study("instrument", 500, kind=invited, extras=PLOTS, command="--instrument instrument"),
    Study(
        "survival",
        400,
        kind=censored,
        options={"horizon": 2.0},
        extras=PLOTS,
        command="--event event --horizon 2",
    ),
    Study(
        "panel", 600, table=units, kind=panel, extras=PLOTS, command="--unit unit --period period"
    ),
    Study(
        "given-hyperparameters",
        300,
        options={"hyperparameters": {"noise_variance": [0.2]}, "n_regions": 3, "max_iter": 5},
    ),
    Study("untuned", 300, options={"optimizer": None, "n_regions": 4, "n_inducing_points": 12}),
    Study("own-kernel", 250, options={"effect_kernel": OWN_KERNEL, "baseline_kernel": "matern32"}),
    Study("float32", 300, options={"dtype": "float32", "memory_budget": "20MB"}),
    Study("map-found", 700, table=places, extras=REPORT + PLOTS),
    Study(
        "map-columns",
        400,
        table=places,
        outcome=binary,
        options={"partition": ["lon", "lat"], "n_regions": 4},
        extras=SENSITIVITY,
    ),
    Study("tree", 400, options={"partition": "tree", "n_regions": 4, "n_boundary_points": 3}),
    Study(
        "paper-lbfgs",
        300,
        given=SCORES,
        options={"preset": "paper", "n_regions": 3, "n_boundary_points": 4},
        extras=SENSITIVITY,
    ),
    Study(
        "paper-grid",
        120,
        options={
            "preset": "paper",
            "optimizer": "grid",
            "n_regions": 2,
            "standardize_outcome": True,
        },
        command="--paper --regions 2 --grid gamma",
    ),
    Study("regression", 500, table=places, treatment=None, extras=PLOTS, command="--regions 4"),
    Study(
        "regression-untuned",
        300,
        table=untidy,
        treatment=None,
        options={"kernel": ScaleKernel(RBFKernel()), "optimizer": None, "n_regions": 3},
    ),
    Study("large", 5000, extras=REPORT),
    Study("large-binary", 4500, outcome=binary),
    Study("large-arms", 4500, treatment=several_arms, options={"control": "none"}),
    Study("large-dose", 4500, treatment=dose),
    Study("large-clusters", 4500, outcome=counts, given=CLUSTERS + WEIGHTS),
    Study("large-pooled", 6000, table=coarse, given=SCORES),
    Study("large-map", 4500, table=places),
    Study("large-regression", 4500, table=places, treatment=None),
]
STUDIES = {study.name: study for study in _STUDIES}
