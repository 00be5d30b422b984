"""Fits that shards must reproduce, and how their rows are dealt out."""

import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression

from ppk_torch import PropensityPatchworkKriging, load
from ppk_torch.errors import InputError, PPKWarning
from tests.designs import studies as designs
from tests.kinds import studies as kinds

FIXED = {"optimizer": None, "n_regions": 7}
AUTOMATIC = {
    "optimizer": "lbfgs",
    "n_regions": "auto",
    "n_boundary_points": "auto",
    "n_inducing_points": "auto",
}


def design(name, family="gaussian", n_rows=360, **options):
    data, own = designs.draw(designs.DESIGNS.get(name, set()), family, n_rows)
    return data, designs.QUICK | FIXED | own | options


def messy():
    data, options = design("plain", n_rows=600)
    X, rng = data["X"], np.random.default_rng(1)
    X["shop"] = [f"shop {k}" for k in rng.integers(90, size=600)]
    X["visit id"] = [f"v{k}" for k in range(600)]
    X["rent"] = [f"{amount:,.0f} €".replace(",", " ") for amount in rng.lognormal(7, 1, 600)]
    X["joined"] = [f"{1 + k % 28:02}/{1 + k % 12:02}/2024" for k in np.argsort(X.wealth)]
    X["age"] = X.age.where(X.town == "Lyon", X.age.mask(X.wealth > 1))
    return data | {"propensity_score": np.full(600, 0.5)}, options


def with_a_map(family="gaussian", name="plain", n_rows=900, **options):
    data, options = design(name, family, n_rows, partition=["age", "wealth"], **options)
    if family == "gaussian":
        data["y"] = data["y"] + 2 * np.sin(5 * data["X"].age) * np.cos(4 * data["X"].wealth)
    return data, options


def treated_by_place(**options):
    """The propensity has a map too, so the baseline's is made richer."""
    data, options = with_a_map(**options)
    ground = np.sin(5 * data["X"].age) * np.cos(4 * data["X"].wealth)
    treated = ground + 0.3 * np.random.default_rng(0).normal(size=len(ground)) > 0
    return data | {"treatment": treated.to_numpy(int)}, options


def troubled(**options):
    """Clusters confound, a confounder has gaps, events are few, and some rows are not fitted."""
    data, options = design("plain", "binary", 600, **options)
    X, rng, cluster = data["X"], np.random.default_rng(1), np.arange(600) % 40
    pressure = rng.normal(size=40)[cluster] + X.wealth.to_numpy()
    t = 1.0 * (pressure + 2 * rng.normal(size=600) > 0)
    y = np.where(rng.random(600) < 0.1 + t / 5, np.nan, pressure + rng.normal(size=600) > 1.5)
    X["wealth"] = X.wealth.mask(rng.random(600) < 0.2)
    weights = 1.0 * (np.arange(600) % 13 > 0)
    return data | {"y": y, "treatment": t, "cluster": cluster, "sample_weight": weights}, options


def wide(name="plain", family="gaussian", **options):
    """With idle columns before the others, so that a screen moves those."""
    data, options = design(name, family, **options)
    return data | {"X": with_idle_columns(data["X"])}, options


def with_idle_columns(X):
    idle = np.random.default_rng(3).normal(size=(len(X), 101))
    return pd.DataFrame(idle, X.index).add_prefix("idle ").join(X)


def tied():
    data, options = design("plain", "binary", n_regions="auto")
    return data | {"X": data["X"][["town"]]}, options


def trial(with_covariates=True):
    """A randomised one with two outcomes, of which the second has gaps."""
    data, options = design("households", randomized=True)
    y = np.asarray(data["y"])
    both = np.column_stack([y, np.where(np.arange(len(y)) % 7, y > np.median(y), np.nan)])
    if not with_covariates:
        return data | {"X": None, "y": both}, options | {"n_regions": "auto"}
    return data | {"y": both}, options


def trial_answers(rank=0, size=1):
    found = {}
    for name in ("covariates", "none"):
        data, options = trial(name == "covariates")
        rows, town = rows_of(len(data["y"]), rank, size), trial()[0]["X"].town
        own = {key: None if values is None else values[rows] for key, values in data.items()}
        model = PropensityPatchworkKriging(**options, distributed=size > 1 and "shards")
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            model.fit(**own)
            found[name, "groups"] = model.average_effect(by=town[rows])
            found[name, "means"] = model.arm_means()
            found[name, "summary"] = model.summary()
    return found


def kind_answers(rank=0, size=1):
    """Of an instrument and of censored times. Shards refuse a panel."""
    found, options = {}, designs.QUICK | FIXED | {"distributed": size > 1 and "shards"}
    for kind, draw in kinds.STUDIES.items():
        data = draw()
        own = kinds.rows_of(data, rows_of(len(data["y"]), rank, size))
        try:
            model = kinds.fit(own, **options)
        except InputError as error:
            found[kind] = str(error)
            continue
        found[kind, "groups"] = model.average_effect(by="age")
        found[kind, "posterior"] = model.average_effect(own["X"])
        found[kind, "summary"] = model.summary()
        if kind == "instrument":
            found[kind, "stage"] = model.first_stage("age")
        if kind == "event":
            found[kind, "curves"] = model.survival_curve(times=[0.5, 2])
            found[kind, "modelled"] = model.survival_curve(own["X"], [0.5, 2])
    return found


MAP = {
    f"{name}_{part}_map{column}": 0.4
    for part in ("effect", "baseline")
    for name, column in (("outputscale", ""), ("lengthscale", "[age]"), ("lengthscale", "[wealth]"))
}
STUDIES = {
    "gaussian": lambda: design("plain"),
    "binary": lambda: design("plain", "binary"),
    "counts": lambda: design("weighted schools", "nonnegative"),
    "households": lambda: design("households"),
    "everything": lambda: design("everything", "binary"),
    "dose": lambda: design("clustered dose"),
    "messy": messy,
    "tied": tied,
    "wide": lambda: wide("households", partition=["age", "propensity"]),
    "troubled": troubled,
    "classifier": lambda: design("arms", propensity=LogisticRegression()),
    "tree": lambda: design("households", partition="tree"),
    "map": lambda: with_a_map("binary", hyperparameters=MAP),
    "paper": lambda: design("plain", preset="paper"),
    "large": lambda: design("weighted schools", "nonnegative", 4500, n_regions=60),
    "tuned": lambda: design("plain", optimizer="lbfgs"),
    # The default fit, unabridged, on enough rows for its search to work in float32.
    "tuned large": lambda: design("plain", n_rows=21_000, **AUTOMATIC),
    "tuned large schools": lambda: design(
        "weighted schools", "binary", 4500, max_iter=5, **AUTOMATIC
    ),
    "tuned map": lambda: with_a_map(optimizer="lbfgs", max_iter=5),
    "treated by place": lambda: treated_by_place(optimizer="lbfgs", max_iter=5),
    "tuned paper": lambda: design("plain", preset="paper", optimizer="lbfgs", partition="tree"),
}
RELOADED = ("households", "map", "tied", "messy", "treated by place", "troubled")


def in_order(data):
    """Sorted, so that the first shard lacks a category and the last lacks an arm."""
    order = np.lexsort((pd.factorize(data["treatment"], sort=True)[0], data["X"].town))
    return {k: v.iloc[order] if k == "X" else v[order] for k, v in data.items()}


def rows_of(n_rows, rank, size):
    """Unequal shards, of which the first is empty."""
    ends = {1: [0, 1], 3: [0, 0, 0.3, 1]}[size]
    return slice(int(ends[rank] * n_rows), int(ends[rank + 1] * n_rows))


def fit(name, rank=0, size=1):
    data, options = STUDIES[name]()
    rows = rows_of(len(data["y"]), rank, size)
    own = {key: values[rows] for key, values in in_order(data).items()}
    model = PropensityPatchworkKriging(**options, distributed=size > 1 and "shards")
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return model.fit(**own), own


def answers(model, own):
    """Those with a row for each of the caller's, and those that are the same on every rank."""
    ends = {"T1": model.arms_[1]} if model.arms_ else {}
    X = own["X"].assign(town=own["X"].town.mask(own["X"].index % 50 == 0, "Bern"))
    with warnings.catch_warnings(action="ignore", category=PPKWarning):
        by_row = {
            "training": model.effect_table(**ends),
            "new": model.effect_table(X, **ends),
            "scores": pd.DataFrame(model.doubly_robust_scores()),
            "outcomes": pd.DataFrame(model.predict(X, treatment=own["treatment"])),
        }
        common = {
            "average": model.average_effect(),
            "groups": model.average_effect(
                by=list(X.columns[::-2][:2]) if "shop" not in X else "age"
            ),
            "posterior": model.average_effect(X, by="town"),
            "projection": model.best_linear_projection(),
            "overlap": model.overlap(),
            "variation": model.heterogeneity_test(),
        }
        if "sample_weight" in own and "cluster" in own:
            common["clusters"] = model.average_effect(by=own["cluster"] % 40, method="posterior")
        if not model.arms_:
            common["response"] = model.dose_response()
    return by_row, common


def exported(model):
    shards = model.fit_.resources.shards
    with TemporaryDirectory() as own:
        path = Path(shards.gather(own)[0]) / "small.ppk"
        model.export(path)
        found = load(path)
        shards.gather(None)  # every rank has read it before it is removed
        return found


def checks(model, own):
    """The answers that come from a sample, which here is every row."""
    observed = {"X": own["X"], "y": own["y"], "treatment": own["treatment"]}
    return {
        "balance": model.balance(),
        "curve": model.effect_curve("age"),
        "calibration": model.calibration(),
        "held out": model.targeting_area(**observed),
        "policy": model.policy_value(cost=np.abs(own["X"].age.to_numpy())),
        "bounds": model.confounding_bounds(benchmark="wealth"),
        "rule": model.policy_tree().value,
        "drift": model.drift(own["X"].assign(age=own["X"].age + 1)),
        "gaps": model.average_effect(own["X"].assign(age=np.nan, wealth=own["X"].wealth + 5)),
        "other": model.policy_value(**observed, rule=1 * (own["X"].age > 0)),
        "export": exported(model).effect_table(designs.NEW),
    }
