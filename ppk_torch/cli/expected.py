"""The columns that ``--outcomes`` adds to an effects file."""

from typing import TYPE_CHECKING

import pandas as pd

from ppk_torch.errors import DataWarning, OverlapWarning
from ppk_torch.runtime.warning import silenced

if TYPE_CHECKING:
    from ppk_torch.estimator import PropensityPatchworkKriging


def with_outcomes(
    effects: pd.DataFrame, model: "PropensityPatchworkKriging", X: pd.DataFrame, alpha: float
) -> pd.DataFrame:
    treatment, columns = model.fit_.sample.treatment, {}
    control, treated = map(treatment.decode, model.contrasts_[0].pair)
    arms = {"control": control, "treated": treated}
    if len(model.contrasts_) > 1:
        arms = {f"outcome[{label}]": label for label in treatment.labels}
    # The effects have already said whatever is odd about these rows.
    with silenced(DataWarning), silenced(OverlapWarning):
        for name, arm in arms.items():
            columns[name] = model.predict(X, treatment=arm)
            ends = model.predict_interval(X, treatment=arm, alpha=alpha)
            columns[f"{name}_lower"], columns[f"{name}_upper"] = ends
    return effects.assign(**columns)
