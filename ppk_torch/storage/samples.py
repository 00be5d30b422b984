"""The training rows, and how their covariates are encoded."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ppk_torch.data.covariates import Category, Quantity, Unused
from ppk_torch.data.encoder import CLUSTER, Encoder
from ppk_torch.data.sampling import Sampling
from ppk_torch.data.wording import join
from ppk_torch.runtime.shards import Shards
from ppk_torch.storage.container import Arrays, Node
from ppk_torch.storage.indexes import pack_index, unpack_index
from ppk_torch.storage.modules import refusal
from ppk_torch.storage.tables import pack_table, unpack_table
from ppk_torch.storage.treatment_kinds import pack_treatment, unpack_horizon, unpack_treatment
from ppk_torch.study.censoring import horizon_of
from ppk_torch.study.preparation import unnamed_kinds
from ppk_torch.study.sample import RegressionSample, Sample

_ENCODER = ("centre", "scale", "named", "beyond")
_BY_ROW = ("offsets", "further", "measured")
_COVARIATES: dict[str, tuple[Any, tuple[str, ...]]] = {
    "quantity": (
        Quantity,
        (
            *("name", "kind", "low", "high", "fill", "n_missing", "continuous", "remark"),
            *("decimal", "date_order", "cycles", "zone", "n_endless"),
        ),
    ),
    "category": (
        Category,
        ("name", "labels", "pooled", "n_missing", "remark", "summaries", "order"),
    ),
    "unused": (Unused, ("name", "reason", "n_missing", "only")),
}


def require_named_kinds(parameters: Mapping[str, Any]) -> None:
    """Refuse a fit of a kind that the file would take for another."""
    if kinds := unnamed_kinds(parameters):
        raise refusal(join(kinds), "Fit a kind that has a name.")


def pack_regression_sample(sample: RegressionSample, arrays: Arrays) -> Node:
    return {
        "encoder": pack_encoder(sample.encoder),
        **arrays.add_fields("sample", sample, ("x", "y")),
        "outcome_name": sample.outcome_name,
        "notes": sample.notes,
    }


def unpack_regression_sample(node: Node, arrays: Arrays) -> RegressionSample:
    encoder, x, y = unpack_encoder(node["encoder"]), arrays[node["x"]], arrays[node["y"]]
    if x.shape != (len(y), len(encoder.names)) or y.ndim != 1:
        raise ValueError("the training arrays differ in shape")
    return RegressionSample(encoder, x, y, node["outcome_name"], tuple(node["notes"]))


def pack_sample(sample: Sample, arrays: Arrays) -> Node:
    known = sample.known_scores
    return {
        **pack_regression_sample(sample, arrays),
        **pack_treatment(sample.treatment, sample.t, arrays),
        "known_score": None if known is None else arrays.add("sample.known_score", known),
        "table": pack_table(sample.table, "sample.table", arrays),
        "sampling": arrays.add_fields("sample", sample.sampling, ("weights", "clusters")),
        "modifiers": sample.modifiers,
        "weight_unit": sample.weight_unit,
        "randomized": sample.randomized,
        "n_threats": sample.n_threats,
        **arrays.add_fields("sample", sample, _BY_ROW),
        "horizon": horizon_of(sample),
        "index": None if sample.index is None else pack_index(sample.index, "sample.index", arrays),
    }


def unpack_sample(node: Node, arrays: Arrays, shards: Shards) -> Sample:
    rows, t = unpack_regression_sample(node, arrays), arrays[node["t"]].astype(np.float64)
    table, given = unpack_table(node["table"], arrays), node.get("sampling", {})
    sampling = arrays.fields(given, given)
    by_row = arrays.fields(node, filter(node.__contains__, _BY_ROW))
    if any(len(own) != len(table) for own in by_row.values()):
        raise ValueError("the training arrays differ in length")
    if any(own.shape != (len(table),) for own in (rows.y, t, *sampling.values())):
        raise ValueError("the training arrays differ in shape")
    return Sample(
        **vars(rows),
        treatment=unpack_treatment(node),
        t=t,
        known_scores=None if node["known_score"] is None else arrays[node["known_score"]],
        table=table,
        sampling=Sampling(**{"weights": None, "clusters": None, **sampling}, shards=shards),
        n_rows=shards.count(t),
        modifiers=tuple(node.get("modifiers") or ()) or None,
        index=unpack_index(node["index"], arrays) if node.get("index") else None,
        **by_row,
        family=unpack_horizon(node.get("horizon")),
        weight_unit=node.get("weight_unit"),
        randomized=bool(node.get("randomized")),
        n_threats=node.get("n_threats"),
    )


def pack_encoder(encoder: Encoder) -> Node:
    """The encoder as values that JSON holds exactly."""
    inputs = [
        {"type": tag, **{key: getattr(covariate, key) for key in keys}}
        for covariate in encoder.inputs
        for tag, (cls, keys) in _COVARIATES.items()
        if type(covariate) is cls
    ]
    return {"inputs": inputs, **{key: getattr(encoder, key) for key in _ENCODER}}


def unpack_encoder(node: Node) -> Encoder:
    inputs = []
    for entry in node["inputs"]:
        given: Node = {k: tuple(own) if isinstance(own, list) else own for k, own in entry.items()}
        inputs.append(_COVARIATES[given.pop("type")][0](**given))
    return Encoder(
        tuple(inputs),
        tuple(node["centre"]),
        tuple(node["scale"]),
        node["named"],
        node.get("beyond", CLUSTER),
    )
