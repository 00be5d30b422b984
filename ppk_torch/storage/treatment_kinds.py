"""The kinds of treatment that a model file can hold, and the models of their assignment."""

from typing import Any

import numpy as np
from sklearn.linear_model import LogisticRegression

from ppk_torch.data.warp import Warp
from ppk_torch.families.censored import Censored
from ppk_torch.families.protocol import Family
from ppk_torch.fitted.local_score import LocalScore
from ppk_torch.regions.tree import Tree
from ppk_torch.storage.container import VERSION, Arrays, Node
from ppk_torch.storage.model import pack_model, unpack_model
from ppk_torch.storage.parameters import classifier_kind
from ppk_torch.treatments.dose import Dose, DoseAssignment
from ppk_torch.treatments.instrument import (
    Instrumented,
    InstrumentedArms,
    InstrumentedAssignment,
    InstrumentedDose,
    Scale,
)
from ppk_torch.treatments.panel import Panel, PanelAssignment
from ppk_torch.treatments.protocol import Assignment, Treatment
from ppk_torch.treatments.scores.curvature import CurvedScore
from ppk_torch.treatments.scores.models import ClassifierScore, LogisticScore
from ppk_torch.treatments.several_arms import AnyArmScore, SeveralArms, SeveralArmsAssignment
from ppk_torch.treatments.splines import Spline
from ppk_torch.treatments.two_arms import TwoArms, TwoArmsAssignment

_SPLINE, _BANDS = ("knots", "values", "masses"), ("edges", "quantiles")
TREE = ("axes", "cuts")
WARP = ("columns", "centre", "width", "mean", "spread")
_CURVED, _TRAINING_ROWS = ("columns", "curvature", "margins"), ("keys", "held_out")
_INSTRUMENT, _PANEL = ("instrument", "cut", "is_yes_no"), ("unit", "period", "periods", "n_elapsed")
_FIRST_STAGE = ("t_scale", "z_scale", "line", "is_yes_no", "unit", "variances", "n_rows")
_ROLLOUT = ("shapes", "places", "means")


def pack_treatment(treatment: Treatment, t: np.ndarray, arrays: Arrays) -> Node:
    """The keys that a sample has for its treatment. A dose has no list of other arms."""
    is_dose = isinstance(treatment, Dose)
    control, treated = map(treatment.decode, treatment.pairs[0])
    return {
        "t": arrays.add("sample.t", t if is_dose else t.astype(np.uint8)),
        "treatment_name": treatment.name,
        "control": control,
        "treated": treated,
        "other_arms": None if is_dose else treatment.labels[2:],
        "instrument": _values(treatment, _INSTRUMENT)
        if isinstance(treatment, Instrumented)
        else None,
        "panel": _values(treatment, _PANEL) if isinstance(treatment, Panel) else None,
    }


def _values(owner: Any, keys: tuple[str, ...]) -> Node:
    return {key: getattr(owner, key) for key in keys}


def _as_fields(node: Node, keys: tuple[str, ...]) -> Node:
    return {key: tuple(node[key]) if isinstance(node[key], list) else node[key] for key in keys}


def unpack_horizon(horizon: float | None) -> Family | None:
    """The horizon is all that there is to the family of a sample with events."""
    return None if horizon is None else Censored(float(horizon))


def unpack_treatment(node: Node) -> Treatment:
    name, others = node["treatment_name"], node.get("other_arms", ())
    ends = node["control"], node["treated"]
    instrument = node.get("instrument") and _as_fields(node["instrument"], _INSTRUMENT)
    if others is None:
        usual = float(ends[0]), float(ends[1])
        return (
            InstrumentedDose(name, (), usual, **instrument) if instrument else Dose(name, (), usual)
        )
    if instrument:
        return InstrumentedArms(name, ends, **instrument)
    if node.get("panel"):
        return Panel(name, ends, **_as_fields(node["panel"], _PANEL))
    return (SeveralArms if others else TwoArms)(name, (node["control"], node["treated"], *others))


def pack_assignment(model: Assignment, arrays: Arrays, prefix: str = "") -> Node:
    """The keys that an input map has for an assignment, whose arrays have this ``prefix``."""
    if isinstance(model, SeveralArmsAssignment):
        scores = [
            pack_score(own, arrays, f"{prefix}score.{j}") for j, own in enumerate(model.parts)
        ]
        return {"score": {"kind": "arms", "scores": scores}, "doses": None}
    doses = None
    if isinstance(model, DoseAssignment):
        doses = {
            "basis": arrays.add_fields(f"{prefix}doses.basis", model.shapes, _SPLINE),
            "mean_basis": arrays.add_fields(
                f"{prefix}doses.mean_basis", model.mean_shapes, _SPLINE
            ),
            **arrays.add_fields(f"{prefix}doses", model, _BANDS),
        }
    node = {"score": pack_score(model.score, arrays, f"{prefix}score"), "doses": doses}
    if isinstance(model, InstrumentedAssignment):
        means = [pack_score(own, arrays, f"{prefix}mean.{j}") for j, own in enumerate(model.means)]
        node["first_stage"] = {"means": means, **_values(model, _FIRST_STAGE)}
    if isinstance(model, PanelAssignment):
        node["rollout"] = arrays.add_fields(f"{prefix}rollout", model, _ROLLOUT)
    return node


def unpack_assignment(node: Node, arrays: Arrays) -> Assignment:
    if node["score"]["kind"] == "arms":
        scores = tuple(unpack_score(own, arrays) for own in node["score"]["scores"])
        return SeveralArmsAssignment(AnyArmScore(scores))
    score = unpack_score(node["score"], arrays)
    if doses := node.get("doses"):
        shapes, means = (
            Spline(**arrays.fields(doses[key], doses[key])) for key in ("basis", "mean_basis")
        )
        return DoseAssignment(score, shapes, means, **arrays.fields(doses, _BANDS))
    if stage := node.get("first_stage"):
        given = _as_fields(stage, _FIRST_STAGE)
        given |= {key: Scale(*given[key]) for key in ("t_scale", "z_scale")}
        models = tuple(unpack_score(own, arrays) for own in stage["means"])
        return InstrumentedAssignment(score, models, **given)
    if rollout := node.get("rollout"):
        return PanelAssignment(score, **arrays.fields(rollout, _ROLLOUT))
    return TwoArmsAssignment(score)


def pack_score(score: Any, arrays: Arrays, name: str) -> Node:
    if isinstance(score, LocalScore) and not arrays.takes_rows:
        return pack_score(score.smooth, arrays, name)
    if isinstance(score, LocalScore):
        return {
            "kind": "local",
            "smooth": pack_score(score.smooth, arrays, name),
            "columns": score.columns,
            "tree": arrays.add_fields(f"{name}.tree", score.tree, TREE),
            "model": pack_model(score.model, arrays, f"{name}."),
        }
    if isinstance(score, CurvedScore):
        return {
            "kind": "curved",
            "linear": pack_score(score.linear, arrays, name),
            **arrays.add_fields(name, score, _CURVED),
            "tails": arrays.add_fields(f"{name}.tails", score.tails, WARP),
        }
    if isinstance(score, LogisticScore):
        slopes = arrays.add(f"{name}.coefficients", score.coefficients)
        return {"kind": "logistic", "intercept": float(score.intercept), "coefficients": slopes}
    fitted = score.classifier
    classifier_kind(fitted)
    linear = LogisticScore(np.ravel(fitted.intercept_)[0], fitted.coef_[0])
    rows = arrays.add_fields(name, score, _TRAINING_ROWS if arrays.takes_rows else ())
    return {**pack_score(linear, arrays, name), "kind": "classifier", **rows}


def unpack_score(node: Node, arrays: Arrays) -> Any:
    if node["kind"] == "local":
        smooth, tree = unpack_score(node["smooth"], arrays), arrays.fields(node["tree"], TREE)
        model = unpack_model(node["model"], arrays, VERSION)
        return LocalScore(smooth, tuple(node["columns"]), Tree(**tree), model)
    if node["kind"] == "curved":
        linear, tails = unpack_score(node["linear"], arrays), arrays.fields(node["tails"], WARP)
        return CurvedScore(linear, **arrays.fields(node, _CURVED), tails=Warp(**tails))
    intercept, coefficients = node["intercept"], arrays[node["coefficients"]]
    if node["kind"] == "logistic":
        return LogisticScore(intercept, coefficients)
    if node["kind"] != "classifier":
        raise KeyError(node["kind"])
    fitted = LogisticRegression()
    fitted.intercept_, fitted.coef_ = np.array([intercept]), coefficients[None]
    fitted.classes_, fitted.n_features_in_ = np.arange(2), len(coefficients)
    rows = (arrays[node[key]] if key in node else np.empty(0) for key in _TRAINING_ROWS)
    return ClassifierScore(fitted, *rows)
