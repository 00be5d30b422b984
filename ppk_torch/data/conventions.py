"""Arrays that scikit-learn expects a regressor to refuse, in the words that its tools look for."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import DataConversionWarning

from ppk_torch.errors import InputError
from ppk_torch.runtime.warning import warn


def check_matrix(X: Any, least_rows: int = 0, fitted: tuple[str, int] | None = None) -> None:
    """Refuse a misshapen X. ``fitted`` is a model's name and width, to hold an array to."""
    shape = np.shape(X) if isinstance(X, list | tuple) and np.isscalar(next(iter(X), [])) else None
    shape = shape or tuple(getattr(X, "shape", ()))
    if len(shape) == 1 and not isinstance(X, pd.Series) and not _has_fields(X):
        raise InputError(
            f"X has shape {shape}, but must be a table. Reshape your data with X.reshape(-1, 1) "
            "if it is one column, or X.reshape(1, -1) if it is one row."
        )
    if len(shape) != 2:
        return
    if np.iscomplexobj(X if isinstance(X, np.ndarray) else 0):
        raise InputError("Complex data not supported. Pass the real and imaginary parts apart.")
    if not shape[1]:
        raise InputError(f"X has 0 feature(s) (shape={shape}) while a minimum of 1 is required.")
    if shape[0] < least_rows:
        raise InputError(f"X has {shape[0]} sample(s), but a fit needs {least_rows} rows or more.")
    if fitted and not hasattr(X, "columns") and shape[1] != fitted[1]:
        raise InputError(
            f"X has {shape[1]} features, but {fitted[0]} is expecting {fitted[1]} features as "
            "input. Pass the columns that it was fitted on."
        )


def _has_fields(X: Any) -> bool:
    return isinstance(X, np.ndarray) and X.dtype.names is not None


def check_target(y: Any) -> Any:
    if y is None:
        raise InputError("A regression requires y to be passed, but the target y is None.")
    if isinstance(y, np.ndarray) and y.shape[1:] == (1,):
        message = "A column-vector y was passed when a 1d array was expected. Pass y.ravel()."
        warn(message, DataConversionWarning)
    return y
