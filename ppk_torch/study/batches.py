"""A further batch of rows, read as the training rows were, and joined to them."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ppk_torch.data.encoder import Design
from ppk_torch.data.frames import as_series, shared_index
from ppk_torch.data.sampling import Sampling
from ppk_torch.data.vectors import outcome_numbers, read_weights
from ppk_torch.errors import DataWarning, InputError
from ppk_torch.runtime.shards import ALONE
from ppk_torch.runtime.warning import warn
from ppk_torch.study.cluster_levels import in_their_clusters
from ppk_torch.study.sample import Sample


def read_batch(sample: Sample, design: Design, X: Any, y: Any, **given: Any) -> Sample:
    """The rows ``X``, whose ``design`` this is. ``given`` are the keyword arguments of ``fit``."""
    if not (n_rows := len(design.x)):
        raise InputError("X has no rows, so there is nothing to add. Pass at least one.")
    _require_same_design(sample, given)
    index = shared_index(n_rows, X=X, y=y, **given)
    t = sample.treatment.encode(given["treatment"], n_rows)
    y = outcome_numbers(as_series(y, "outcome", n_rows).set_axis(index), ALONE)
    sampling = Sampling.read(given["sample_weight"], given["cluster"], index, ALONE)
    known = given["propensity_score"]
    batch = replace(
        sample,
        x=in_their_clusters(sample, design.x, t, sampling),
        y=y,
        t=t,
        known_scores=None if known is None else sample.treatment.read_known_scores(known, index),
        table=design.table,
        sampling=sampling,
        n_rows=n_rows,
        index=None if index.equals(pd.RangeIndex(n_rows)) and index.name is None else index,
        offsets=None,
        weight_unit=float(read_weights(given["sample_weight"], n_rows, ALONE).mean()),
    )
    if not batch.in_fit.any():
        raise InputError("No row has both an outcome and a weight above 0. Check those columns.")
    if problem := sample.treatment.unlikely_scores(batch.assigned):
        warn(problem, DataWarning)
    return batch


def _require_same_design(sample: Sample, given: dict[str, Any]) -> None:
    had = {
        "propensity_score": sample.known_scores,
        "sample_weight": sample.sampling.weights,
        "cluster": sample.sampling.clusters,
    }
    for name, values in had.items():
        if values is not None and given[name] is None:
            raise InputError(f"The model was fitted with {name}, so a batch needs it too. Pass it.")
    cluster = given["cluster"]
    if had["cluster"] is None and cluster is not None and pd.Series(cluster).duplicated().any():
        raise InputError(
            "The model was fitted without clusters, so it has not learned how alike their rows "
            "are. Fit again on all the rows, with cluster=."
        )
    if had["sample_weight"] is not None and sample.weight_unit is None:
        raise InputError(
            "partial_fit cannot set new weights beside this model's, as a file of version 2 does "
            "not keep their unit. Fit again on all the rows."
        )


def joined(sample: Sample, batch: Sample) -> Sample:
    """Both, with the batch's clusters as further ones."""
    both = sample, batch
    weights = np.concatenate([own.weights * (own.weight_unit or 1) for own in both])
    clusters = sample.sampling.clusters
    if clusters is not None:
        clusters = np.r_[clusters, clusters.max() + 1 + cluster_numbers(batch)]
    scores = [own.known_scores for own in both if own.known_scores is not None]
    index = None
    if sample.index is not None or batch.index is not None:
        places = pd.RangeIndex(len(weights))
        index = (places[: sample.n_rows] if sample.index is None else sample.index).append(
            places[sample.n_rows :] if batch.index is None else batch.index
        )
    offsets = [0 * own.t if own.offsets is None else own.offsets for own in both]
    return replace(
        sample,
        x=np.vstack([sample.x, batch.x]),
        y=np.r_[sample.y, batch.y],
        t=np.r_[sample.t, batch.t],
        known_scores=np.concatenate(scores) if len(scores) == 2 else None,
        table=_tables(sample.table, batch.table),
        sampling=Sampling.of(weights, clusters, ALONE),
        n_rows=len(weights),
        index=index,
        offsets=np.concatenate(offsets) if any(map(np.any, offsets)) else None,
        weight_unit=float(weights.mean()),
    )


def cluster_numbers(batch: Sample) -> np.ndarray:
    clusters = batch.sampling.clusters
    return np.arange(batch.n_rows) if clusters is None else clusters


def _tables(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    """A column that is empty in the second takes the first's type."""
    filled = second.loc[:, second.notna().any()]
    return pd.concat([first, filled], ignore_index=True)
