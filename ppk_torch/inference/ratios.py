"""Ratios of mean outcomes, which are estimated as logs."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ppk_torch.data.wording import listing
from ppk_torch.errors import DataWarning, InputError
from ppk_torch.inference.estimates import Estimates
from ppk_torch.runtime.warning import warn


def is_ratio(scale: str, least: float) -> bool:
    """Whether a ratio is asked for. It is refused if the outcome's ``least`` value is below 0."""
    if not isinstance(scale, str) or scale not in ("difference", "ratio"):
        raise InputError(
            f"scale is {scale!r}, but it must be 'difference' or 'ratio', "
            "or with event= 'survival'."
        )
    if scale == "ratio" and least < 0:
        raise InputError(
            f"scale is 'ratio', but the outcome goes down to {least:.4g}, and a ratio means "
            "nothing where it can be below 0. Use scale='difference'."
        )
    return scale == "ratio"


def log_ratios(
    labels: pd.Index,
    means: np.ndarray,
    covariance: np.ndarray,
    freedom: np.ndarray | None = None,
    influence: Any = None,
) -> Estimates:
    """The logs of q ratios by the delta method, from q means without treatment, then q with it."""
    means = means.reshape(2, -1)
    if (unusable := (means <= 0).any(axis=0)).any():
        warn(
            f"In {listing(labels[unusable])} an arm's estimated mean outcome is not above 0, so "
            "there is no ratio. Use larger groups, or scale='difference'.",
            DataWarning,
        )
    means = np.where(unusable, np.nan, means)
    slopes = np.array([[-1], [1]]) / means
    blocks = covariance.reshape(2, len(labels), 2, len(labels))
    logs = np.log(means[1] / means[0])
    fewest = np.inf if freedom is None else freedom.reshape(2, -1).min(0)
    if influence is not None:
        influence = influence @ sparse.vstack([sparse.diags_array(own) for own in slopes], "csr")
    covariance = np.einsum("ai,aibj,bj->ij", slopes, blocks, slopes)
    return Estimates(labels, logs, covariance, fewest, influence)


def from_logs(table: pd.DataFrame) -> pd.DataFrame:
    ratios = np.exp(table[["estimate", "lower", "upper"]].clip(upper=700))
    return table.assign(**ratios, std_error=ratios["estimate"] * table["std_error"])


def e_values(ratios: pd.DataFrame) -> dict[str, pd.Series]:
    """The risk ratio with both treatment and outcome that a hidden confounder needs, to explain
    away each of these risk ratios, and its interval's nearer limit (VanderWeele and Ding, 2017).
    """

    def needed(ratio: pd.Series) -> pd.Series:
        above = ratio.where(ratio > 1, 1 / ratio)
        return above + np.sqrt(above * (above - 1))

    nearer = ratios["lower"].clip(lower=1).mask(ratios["upper"] < 1, ratios["upper"])
    return {"e_value": needed(ratios["estimate"]), "e_value_limit": needed(nearer)}
