"""The training rows, and the stored rule that takes any row to the model's inputs."""

from typing import Any

import numpy as np
from sklearn.linear_model import LogisticRegression

from ppk_torch.data import Arms, Dose, Encoder, Sample, Sampling
from ppk_torch.data.warp import Warp
from ppk_torch.presets.inputs import InputMap
from ppk_torch.regions.assignment import Axes, Branches, Regions
from ppk_torch.regions.tree import Tree
from ppk_torch.storage.container import Arrays
from ppk_torch.storage.parameters import classifier_kind
from ppk_torch.storage.tables import pack_index, pack_table, unpack_index, unpack_table
from ppk_torch.treatments.arms import ArmsModel
from ppk_torch.treatments.curvature import CurvedScore
from ppk_torch.treatments.doses import DoseModel
from ppk_torch.treatments.propensity import ClassifierScore, LogisticScore
from ppk_torch.treatments.splines import Spline

Node = dict[str, Any]

_WARP = ("columns", "centre", "width", "mean", "spread")
_TRAINING_ROWS = ("keys", "held_out")
_SPLINES = ("basis", "mean_basis")


def pack_sample(sample: Sample, arrays: Arrays) -> Node:
    known = sample.known_score
    return {
        "encoder": sample.encoder.to_dict(),
        "x": arrays.add("sample.x", sample.x),
        "y": arrays.add("sample.y", sample.y),
        "t": arrays.add("sample.t", sample.t.astype(np.uint8) if sample.n_arms else sample.t),
        "known_score": None if known is None else arrays.add("sample.known_score", known),
        "table": pack_table(sample.table, "sample.table", arrays),
        "treated": sample.arms.treated,
        "control": sample.arms.control,
        "other_arms": sample.arms.labels[2:] if isinstance(sample.arms, Arms) else None,
        "sampling": pack_arrays(sample.sampling.arrays, "sample", arrays),
        "modifiers": sample.modifiers,
        "index": None if sample.index is None else pack_index(sample.index, "sample.index", arrays),
        "outcome_name": sample.outcome_name,
        "treatment_name": sample.treatment_name,
        "notes": sample.notes,
    }


def unpack_sample(node: Node, arrays: Arrays) -> Sample:
    others, ends = node.get("other_arms", ()), (node["control"], node["treated"])
    sample = Sample(
        encoder=Encoder.from_dict(node["encoder"]),
        x=arrays[node["x"]],
        y=arrays[node["y"]],
        t=arrays[node["t"]].astype(np.float64),
        known_score=None if node["known_score"] is None else arrays[node["known_score"]],
        table=unpack_table(node["table"], arrays),
        arms=Dose(*map(float, ends)) if others is None else Arms((*ends, *others)),
        outcome_name=node["outcome_name"],
        treatment_name=node["treatment_name"],
        notes=tuple(node["notes"]),
        sampling=Sampling(**unpack_arrays(node.get("sampling", {}), arrays)),
        modifiers=tuple(node.get("modifiers") or ()) or None,
        index=unpack_index(node["index"], arrays) if node.get("index") else None,
    )
    n_rows = len(sample.table)
    shapes = sample.x.shape, sample.y.shape, sample.t.shape
    if shapes != ((n_rows, len(sample.encoder.names)), (n_rows,), (n_rows,)) or any(
        part.shape != (n_rows,) for part in sample.sampling.arrays.values() if part is not None
    ):
        raise ValueError("the training arrays differ in shape")
    return sample


def pack_arrays(parts: dict[str, Any], name: str, arrays: Arrays) -> Node:
    return {
        key: arrays.add(f"{name}.{key}", part) for key, part in parts.items() if part is not None
    }


def unpack_arrays(node: Node, arrays: Arrays) -> dict[str, Any]:
    return {key: arrays[name] for key, name in node.items()}


def pack_input_map(input_map: InputMap, arrays: Arrays) -> Node:
    regions, doses = input_map.regions, input_map.treatments
    return {
        "doses": _pack_doses(doses, arrays) if isinstance(doses, DoseModel) else None,
        "warp": pack_warp(input_map.warp, "warp", arrays),
        "score": _pack_score(regions.score, arrays),
        "tie_break": arrays.add("regions.tie_break", regions.tie_break),
        "cuts": arrays.add("regions.cuts", regions.cuts),
        "known": regions.known,
        "branches": regions.branches and _pack_branches(regions.branches, arrays),
        "logit_scale": input_map.logit_scale,
        "centred": input_map.centred,
        "directions": [arrays.add(f"direction.{i}", d) for i, d in enumerate(input_map.directions)],
    }


def unpack_input_map(node: Node, arrays: Arrays) -> InputMap:
    score, scale = _unpack_score(node["score"], arrays), node["logit_scale"]
    branches = _unpack_branches(node["branches"], arrays) if node.get("branches") else None
    return InputMap(
        warp=unpack_warp(node["warp"], arrays),
        regions=Regions(
            score, arrays[node["tie_break"]], arrays[node["cuts"]], node["known"], branches
        ),
        logit_scale=None if scale is None else (scale[0], scale[1]),
        centred=node["centred"],
        directions=tuple(arrays[name] for name in node.get("directions", ())),
        treatments=score
        if isinstance(score, ArmsModel)
        else _unpack_doses(node.get("doses"), arrays),
    )


def _pack_doses(model: DoseModel, arrays: Arrays) -> Node:
    splines = {k: pack_arrays(vars(getattr(model, k)), f"doses.{k}", arrays) for k in _SPLINES}
    return splines | pack_arrays(
        {"edges": model.edges, "quantiles": model.quantiles}, "doses", arrays
    )


def _unpack_doses(node: Node | None, arrays: Arrays) -> DoseModel | None:
    if node is None:
        return None
    basis, mean_basis = (Spline(**unpack_arrays(node[key], arrays)) for key in _SPLINES)
    return DoseModel(basis, mean_basis, arrays[node["edges"]], arrays[node["quantiles"]])


def _pack_branches(branches: Branches, arrays: Arrays) -> Node:
    return {
        "columns": branches.axes.columns,
        "prognosis": arrays.add("regions.prognosis", branches.axes.prognosis),
        "tree": pack_tree(branches.tree, arrays),
        "n_points": branches.n_points,
    }


def _unpack_branches(node: Node, arrays: Arrays) -> Branches:
    axes = Axes(tuple(node["columns"]), arrays[node["prognosis"]])
    return Branches(axes, unpack_tree(node["tree"], arrays), int(node["n_points"]))


def pack_tree(tree: Tree, arrays: Arrays) -> Node:
    return {key: arrays.add(f"tree.{key}", getattr(tree, key)) for key in ("axes", "cuts")}


def unpack_tree(node: Node, arrays: Arrays) -> Tree:
    return Tree(arrays[node["axes"]], arrays[node["cuts"]])


def pack_warp(warp: Warp, name: str, arrays: Arrays) -> Node:
    return {key: arrays.add(f"{name}.{key}", getattr(warp, key)) for key in _WARP}


def unpack_warp(node: Node, arrays: Arrays) -> Warp:
    return Warp(**{key: arrays[node[key]] for key in _WARP})


def _pack_score(score: Any, arrays: Arrays, name: str = "score") -> Node:
    if isinstance(score, ArmsModel):
        scores = [_pack_score(own, arrays, f"{name}.{j}") for j, own in enumerate(score.scores)]
        return {"kind": "arms", "scores": scores}
    if isinstance(score, CurvedScore):
        return {
            "kind": "curved",
            "linear": _pack_score(score.linear, arrays, name),
            "columns": arrays.add(f"{name}.columns", score.columns),
            "curvature": arrays.add(f"{name}.curvature", score.curvature),
            "margins": arrays.add(f"{name}.margins", score.margins),
            "tails": pack_warp(score.tails, f"{name}.tails", arrays),
        }
    if isinstance(score, LogisticScore):
        slopes = arrays.add(f"{name}.coefficients", score.coefficients)
        return {"kind": "logistic", "intercept": float(score.intercept), "coefficients": slopes}
    fitted = score.classifier
    classifier_kind(fitted)
    linear = LogisticScore(np.ravel(fitted.intercept_)[0], fitted.coef_[0])
    rows = {key: arrays.add(f"{name}.{key}", getattr(score, key)) for key in _TRAINING_ROWS}
    return {**_pack_score(linear, arrays, name), "kind": "classifier", **rows}


def _unpack_score(node: Node, arrays: Arrays) -> Any:
    if node["kind"] == "arms":
        return ArmsModel(tuple(_unpack_score(own, arrays) for own in node["scores"]))
    if node["kind"] == "curved":
        linear = _unpack_score(node["linear"], arrays)
        columns, curvature, margins = (arrays[node[k]] for k in ("columns", "curvature", "margins"))
        return CurvedScore(linear, columns, curvature, margins, unpack_warp(node["tails"], arrays))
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
