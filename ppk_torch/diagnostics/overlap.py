"""The propensity scores on each side of a contrast, and what its rows are worth."""

import pandas as pd

from ppk_torch.data.sampling import effective_counts
from ppk_torch.fitted.contrast import Contrast, training_chances, training_sides
from ppk_torch.inference.support import inverse_propensity_weights
from ppk_torch.treatments.influence import is_extreme


def overlap(contrast: Contrast) -> pd.DataFrame:
    weights, records, shards = inverse_propensity_weights(contrast), [], contrast.sample.shards
    for arm in (0, 1):
        member = training_sides(contrast) == arm
        scores, own = training_chances(contrast).after[member], weights[member]
        least, most = shards.ends(scores)
        records.append(
            {
                "n_rows": shards.count(scores),
                "effective_rows": shards.sum(effective_counts(own, shards).sum()),
                "min_score": least,
                "median_score": shards.quantile(scores, 0.5),
                "max_score": most,
                "share_extreme": shards.mean(is_extreme(scores)),
            }
        )
    return pd.DataFrame(records, index=pd.Index(["control", "treated"], name="arm"))
