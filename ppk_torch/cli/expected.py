"""The columns that ``--outcomes`` adds to an effects file."""

from typing import TYPE_CHECKING

import pandas as pd

from ppk_torch.errors import DataWarning
from ppk_torch.runtime.warning import silenced

if TYPE_CHECKING:
    from ppk_torch.estimator import PropensityPatchworkKriging


def with_outcomes(
    effects: pd.DataFrame, model: "PropensityPatchworkKriging", X: pd.DataFrame, alpha: float
) -> pd.DataFrame:
    arms, columns = model.state_.sample.arms, {}
    # The effects have already said whatever is odd about these rows.
    with silenced(DataWarning):
        for name, arm in (("control", arms.control), ("treated", arms.treated)):
            columns[name] = model.predict(X, treatment=arm)
            ends = model.predict_interval(X, treatment=arm, alpha=alpha)
            columns[f"{name}_lower"], columns[f"{name}_upper"] = ends
    return effects.assign(**columns)
