"""The estimator's options, so that a loaded model can be inspected, cloned and fitted again."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV
from torch import nn

from ppk_torch.storage.container import Arrays
from ppk_torch.storage.modules import pack_module, refusal, unpack_module
from ppk_torch.storage.tables import pack_table, unpack_table

# The options that a file may hold. One that it lacks takes the estimator's default.
OPTIONS = {
    *("preset", "n_regions", "n_boundary_points", "n_inducing_points", "effect_kernel"),
    *("baseline_kernel", "optimizer", "grid", "max_iter", "hyperparameters", "propensity"),
    *("standardize_outcome", "categorical", "treated", "device", "dtype", "memory_budget"),
    *("distributed", "random_state", "verbose", "family", "partition", "kernel_units"),
    *("treatment_kind", "control", "effect_modifiers", "lower_is_better", "randomized"),
    "horizon",
}
REGRESSOR_OPTIONS = {
    *("kernel", "n_regions", "n_boundary_points", "n_inducing_points", "optimizer", "max_iter"),
    *("noise", "categorical", "device", "dtype", "memory_budget", "verbose"),
    *("family", "kernel_units", "noise_by_region"),
}
_CLASSIFIERS = {"logistic": LogisticRegression, "logistic_cv": LogisticRegressionCV}


def pack(value: Any, name: str, arrays: Arrays) -> Any:
    """JSON's own values as they are, and any other as an object with one key for its type."""
    if isinstance(value, np.generic | np.ndarray | pd.Index | torch.Tensor):
        value = value.tolist()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.random.RandomState | np.random.Generator):
        return None  # its state has moved on, so it could not repeat the fit anyway
    if isinstance(value, torch.device | torch.dtype | np.dtype | type):
        return getattr(value, "__name__", str(value)).removeprefix("torch.")
    if isinstance(value, nn.Module):
        return {"module": pack_module(value, name, arrays)}
    if isinstance(value, pd.DataFrame):
        return {"table": pack_table(value, name, arrays)}
    if hasattr(value, "predict_proba"):
        kind, options = classifier_kind(value), value.get_params(deep=False)
        return {"classifier": {"kind": kind, "options": pack(options, name, arrays)}}
    if isinstance(value, Mapping | pd.Series):
        pairs = [list(pair) for pair in value.items()]
        return {"series" if isinstance(value, pd.Series) else "mapping": pack(pairs, name, arrays)}
    if pd.api.types.is_list_like(value):
        return [pack(item, f"{name}.{i}", arrays) for i, item in enumerate(value)]
    raise refusal(f"the {type(value).__name__} in {name}", "Pass a plain value there.")


def unpack(packed: Any, arrays: Arrays) -> Any:
    if isinstance(packed, list):
        return [unpack(item, arrays) for item in packed]
    if not isinstance(packed, dict):
        return packed
    [(tag, content)] = packed.items()
    match tag:
        case "float":
            return float(content)
        case "module":
            return unpack_module(content, arrays)
        case "table":
            return unpack_table(content, arrays)
        case "mapping":
            return dict(unpack(content, arrays))
        case "series":
            return pd.Series(dict(unpack(content, arrays)))
        case "classifier":
            classifier = _CLASSIFIERS[content["kind"]]()
            # scikit-learn retires options over time, and they play no part in a fitted model.
            known, options = classifier.get_params(), unpack(content["options"], arrays)
            return classifier.set_params(**{k: v for k, v in options.items() if k in known})
    raise KeyError(tag)


def classifier_kind(classifier: Any) -> str:
    for tag, cls in _CLASSIFIERS.items():
        if type(classifier) is cls:
            return tag
    raise refusal(
        f"its propensity model, a {type(classifier).__name__},",
        "Use LogisticRegression, or pass the classifier's cross-validated probabilities to fit as "
        "propensity_score=.",
    )
