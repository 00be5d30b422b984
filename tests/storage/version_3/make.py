"""Made the files beside it, from simulated data, with release 0.2.0.

    python -m tests.storage.version_3.make

They stand for models that users saved in format version 3, so do not run this once that release is
out. The answers are those of each model as it was fitted, before it was ever saved. An export and
a saved rule exist only in a file, so theirs are from its first opening.
"""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

from ppk_torch import PatchworkKriging, PropensityPatchworkKriging, load
from tests.storage.version_3.questions import HERE, answers

SMALL = {"n_regions": 2, "n_inducing_points": 6, "max_iter": 10, "verbose": False}
N_ROWS, N_PERIODS = 200, 4
RNG = np.random.default_rng(0)


def covariates(n_rows):
    X = pd.DataFrame(RNG.uniform(-1, 1, (n_rows, 2)).round(3), columns=["age", "income"])
    return X.assign(city=RNG.choice(["Lyon", "Köln"], n_rows))


def outcome(X, amount):
    return (X["income"] + amount * (0.5 + 2 * X["age"]) + RNG.normal(size=len(X)) / 3).rename("y")


def study():
    X = covariates(N_ROWS)
    t = RNG.binomial(1, expit(X["income"]))
    return {"X": X, "y": outcome(X, t), "treatment": t}


def untidy():
    """With a date, a gap in a covariate, missing outcomes and an index of its own."""
    data = study()
    X, rows = data["X"], np.arange(N_ROWS)
    X = X.assign(age=X["age"].mask(rows == 3), joined=days(N_ROWS)).set_axis(1000 - rows)
    return data | {"X": X, "y": data["y"].mask(rows % 25 == 0).set_axis(X.index)}


def days(n_rows):
    return pd.Timestamp("2024-01-01") + pd.to_timedelta(RNG.integers(0, 60, n_rows), "D")


def panel():
    unit, period = np.divmod(np.arange(60 * N_PERIODS), N_PERIODS)
    X = covariates(60).iloc[unit].reset_index(drop=True)
    t = 1 * (period >= RNG.integers(2, N_PERIODS + 1, 60)[unit])
    return {"X": X, "y": outcome(X, t) + period, "treatment": t, "unit": unit, "period": period}


def fit(data, **options):
    return PropensityPatchworkKriging(**SMALL | options).fit(**data)


def models():
    data = study()
    X, y, t = data.values()
    counts = {
        "y": RNG.poisson(np.exp(y / 2)),
        "cluster": np.arange(N_ROWS) % 40,
        "sample_weight": RNG.uniform(1, 3, N_ROWS),
    }
    ground = 2 * np.sin(5 * X["age"]) * np.cos(4 * X["income"])
    arm, dose = RNG.integers(3, size=N_ROWS), RNG.uniform(0, 2, N_ROWS)
    arms = {"X": X, "y": outcome(X, arm), "treatment": np.array(["none", "letter", "call"])[arm]}
    coin = RNG.integers(2, size=N_ROWS)
    trial = {"X": X, "y": outcome(X, coin), "treatment": coin}
    both = pd.DataFrame({"spend": y, "bought": RNG.binomial(1, expit(y))})
    life, loss = np.exp(y / 2), RNG.exponential(6, N_ROWS)
    return {
        "two_arms": fit(untidy()),
        "counts_in_clusters": fit(data | counts, family="nonnegative"),
        "map": fit(data | {"y": y + ground}, partition=["age", "income"]),
        "paper": PropensityPatchworkKriging.from_paper(2, 3, verbose=False).fit(**data),
        "arms": fit(arms, control="none"),
        "dose": fit({"X": X, "y": outcome(X, dose), "treatment": dose}),
        "trial": fit(trial, randomized=True),
        "no_covariates": fit(trial | {"X": None}, randomized=True, n_regions="auto"),
        "outcomes": fit(data | {"y": both}, lower_is_better=["spend"]),
        "instrument": fit(data | {"instrument": RNG.binomial(1, 0.15 + 0.7 * t)}),
        "survival": fit(data | {"y": np.minimum(life, loss), "event": life <= loss}, horizon=2.0),
        "panel": fit(panel()),
        "updated": fit(data).partial_fit(**study()),
        "regressor": PatchworkKriging(**SMALL).fit(X, y + ground),
        "binary_regressor": PatchworkKriging(family="binary", **SMALL).fit(X, both["bought"]),
    }


def file_of(name):
    (HERE / name).mkdir(exist_ok=True)
    return HERE / name / "model.ppk"


def keep(name, model):
    answers(name, model).to_csv(file_of(name).with_name("answers.csv"), float_format="%.12g")


def main():
    covariates(6).assign(joined=days(6)).to_csv(HERE / "new_rows.csv", index=False)
    for name, model in models().items():
        keep(name, model)
        model.save(file_of(name))
    model = fit(study())
    model.export(file_of("export"))
    model.save(file_of("rule"), policy=model.policy_tree(cost=0.2))
    for name in ("export", "rule"):
        keep(name, load(file_of(name)))


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    main()
