"""How strong a confounder each measured covariate is, as a yardstick for a hidden one.

Nothing is fitted again. The model's predicted outcomes and chances are regressed on a curve in
each covariate, and a covariate's own part is what that regression loses without it.
"""

import numpy as np
import pandas as pd

from ppk_torch.data.ordering import shuffled_rows
from ppk_torch.fitted.contrast import Contrast
from ppk_torch.fitted.held_out import leave_one_out
from ppk_torch.fitted.subsample import subsample
from ppk_torch.runtime.memo import remembered
from ppk_torch.treatments.additive import AdditiveFit
from ppk_torch.treatments.influence import CLIP

SHARES = ["outcome_share", "treatment_share"]
_MOST_ROWS = 10_000
_LARGEST_SHARES = (1.0, 0.99)


def strongest_covariate(contrast: Contrast, target: str = "all", clip: float = CLIP) -> str:
    """The covariate whose hidden twin could bias the average most."""
    outcome, treatment = (shares := covariate_strengths(contrast, target, clip)).to_numpy().T
    # In a trial no covariate moves the treatment, and the outcome decides.
    return str(shares.index[np.argmax(outcome * (treatment / (1 - treatment) + 1e-12))])


def covariate_strengths(
    contrast: Contrast, target: str = "all", clip: float = CLIP
) -> pd.DataFrame:
    """For each covariate, the relative rise in σ² without it, and in ν² with it."""
    contrast.sample.treatment.check_target(target)
    return _measure(subsample(contrast), target, clip)


@remembered
def _measure(contrast: Contrast, target: str, clip: float) -> pd.DataFrame:
    sample, observed = contrast.sample, leave_one_out(contrast)
    noise = np.average(observed.residual**2, weights=observed.weights)
    rows = shuffled_rows(sample.x, sample.t, sample.y)
    rows = rows[sample.weights[rows] > 0][:_MOST_ROWS]
    owners, names = pd.factorize(np.array(sample.encoder.sources))
    additive = AdditiveFit.of(sample.x[rows], sample.encoder.continuous, owners)
    outcome, treatment = observed.take(rows).strengths(additive, target, clip)
    shares = np.column_stack([outcome / (noise or 1), treatment]).clip(0, _LARGEST_SHARES)
    return pd.DataFrame(shares, pd.Index(names, name="benchmark"), SHARES)
