"""The answers of several outcomes, as one."""

from typing import Any

import numpy as np
import pandas as pd


def stacked(answers: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """The tables one below another, each under its outcome's name."""
    first, *others = answers.values()
    return pd.concat(answers, names=["outcome"]) if others else first


def side_by_side(answers: dict[str, Any]) -> Any:
    """Answers for each row. Arrays gain a second axis, and columns end in the outcome's name."""
    first = next(iter(answers.values()))
    if isinstance(first, tuple):
        parts = zip(*answers.values(), strict=True)
        return tuple(side_by_side(dict(zip(answers, own, strict=True))) for own in parts)
    if isinstance(first, np.ndarray):
        return np.stack(list(answers.values()), axis=1)
    if isinstance(first, pd.Series):
        columns = {name: own.array for name, own in answers.items()}
        return pd.DataFrame(columns, first.index).rename_axis(columns="outcome")
    columns = {
        f"{column}[{name}]": values.array
        for name, own in answers.items()
        for column, values in own.items()
    }
    return pd.DataFrame(columns, first.index)
