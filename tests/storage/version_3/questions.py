"""What each kept model is asked, both when it was made and by the tests.

No question refits, since a later release may fit in another way and must still answer these.
"""

from pathlib import Path

import pandas as pd

from tests.storage.version_2_kinds.questions import long_form

HERE = Path(__file__).parent


def new_rows():
    return pd.read_csv(HERE / "new_rows.csv")


def _of_new_rows(model, new):
    return {"effects": model.effect_table(new), "posterior average": model.average_effect(new)}


def _of_any_estimator(model, new):
    return _of_new_rows(model, new) | {
        "first rows": model.effect_table().head(3),
        "average": model.average_effect(),
        "by city": model.average_effect(by="city"),
    }


def _two_arms(model, new):
    return _of_any_estimator(model, new) | {
        "outcomes": model.predict(new, treatment=1),
        "drift": model.drift(new),
    }


def _arms(model, new):
    return _of_any_estimator(model.contrast("letter", "call"), new) | {
        "best arm": model.best_arm(new),
        "means": model.arm_means(),
    }


def _dose(model, new):
    return _of_any_estimator(model, new) | {"response": model.dose_response([0.5, 1, 1.5])}


def _trial(model, new):
    return _of_any_estimator(model, new) | {"means": model.arm_means()}


def _no_covariates(model, _):
    return {"average": model.average_effect(), "means": model.arm_means()}


def _outcomes(model, new):
    each = {name: model.outcome(name).effect_table(new) for name in model.outcomes_}
    return each | {"average": model.average_effect()}


def _instrument(model, new):
    return _of_any_estimator(model, new) | {"first stage": model.first_stage("city")}


def _survival(model, new):
    return _of_any_estimator(model, new) | {
        "curves": model.survival_curve(times=[0.5, 1.5]),
        "curves of new rows": model.survival_curve(new, [0.5, 1.5]),
        "horizon": [model.horizon_],
    }


def _panel(model, new):
    return _of_any_estimator(model, new) | {"event study": model.event_study()}


def _export(model, new):
    return _of_new_rows(model, new) | {"drift": model.drift(new)}


def _rule(model, new):
    rule = model.policy_
    return {"arms": rule.predict(new), "leaves": rule.leaves, "value": rule.value}


def _regressor(model, new):
    mean, deviation = model.predict(new, return_std=True)
    return {"predictions": {"mean": mean, "deviation": deviation, "region": model.region(new)}}


QUESTIONS = {
    "two_arms": _two_arms,
    "counts_in_clusters": _two_arms,
    "map": _two_arms,
    "paper": _two_arms,
    "arms": _arms,
    "dose": _dose,
    "trial": _trial,
    "no_covariates": _no_covariates,
    "outcomes": _outcomes,
    "instrument": _instrument,
    "survival": _survival,
    "panel": _panel,
    "updated": _two_arms,
    "export": _export,
    "rule": _rule,
    "regressor": _regressor,
    "binary_regressor": _regressor,
}


def answers(name, model):
    return long_form(QUESTIONS[name](model, new_rows()))


def recorded(name):
    missing = {"keep_default_na": False, "na_values": {"number": [""]}, "dtype": {"text": str}}
    return pd.read_csv(HERE / name / "answers.csv", index_col="cell", **missing)
