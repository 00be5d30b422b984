"""What an instrument, a panel or censoring may get wrong, and what its usual method finds."""

import numpy as np
import pandas as pd

from ppk_torch.data import rounding
from ppk_torch.families.kaplan_meier import KaplanMeier
from ppk_torch.fitted.contrast import Contrast, training_sides
from ppk_torch.fitted.subsample import subsample
from ppk_torch.inference.estimates import Estimates, sandwich
from ppk_torch.inference.event_study import trends_p_value
from ppk_torch.inference.first_stage import WEAK, first_stage
from ppk_torch.inference.subjects import Subjects
from ppk_torch.runtime.memo import remembered
from ppk_torch.study.censoring import followed, horizon_of
from ppk_torch.treatments.influence import EXTREME
from ppk_torch.treatments.protocol import Classical, Label

UNPARALLEL = 0.05
# With a lower chance of living to the horizon, it does not matter who is followed there.
_FEW_SURVIVORS = 0.01


def design_problems(contrast: Contrast) -> list[str]:
    """A warning for each sign that the design's own assumption fails."""
    treatment, found = contrast.sample.treatment, []
    if treatment.allows("first_stage"):
        strength = first_stage(Subjects.read(contrast))["f_statistic"].item()
        if not strength >= WEAK:
            found.append(
                f"The instrument is weak: it moves {treatment.name!r} with an F statistic of "
                f"{strength:.1f}, where {WEAK:.0f} is the usual least. The average's interval "
                "allows for that, and may have no ends. Single rows' effects and comparisons of "
                "groups are less sure than they look. Use more rows, or a stronger instrument."
            )
    if treatment.allows("event_study") and (p_value := trends_p_value(contrast)) < UNPARALLEL:
        found.append(
            f"The units' trends were not parallel before they started "
            f"({rounding.p_value(p_value)}), so the effects may be biased. Add covariates that "
            "drive the trend, or move each start earlier if it was foreseen."
        )
    chances = follow_up(contrast)
    if short := [name for name, chance in chances.items() if chance < EXTREME]:
        horizon = _horizon(contrast)
        found.append(
            f"The horizon of {horizon:,.10g} is beyond the data: in "
            f"{treatment.nouns.stratum.format(short[0])}, {rounding.share(chances[short[0]])} of "
            "those who live that long are still followed. Later events are missed, so lifetimes "
            "may be too long and intervals too short. Choose an earlier horizon."
        )
    return found


@remembered
def follow_up(contrast: Contrast) -> dict[Label, float]:
    """By stratum of the treatment, any survivors' chance of being followed to the horizon."""
    if contrast.sample.measured is None:
        return {}
    horizon, sample = _horizon(contrast), subsample(contrast).sample
    sample = sample.at(sample.in_fit)
    rows, strata = followed(sample), sample.treatment.strata(sample.t, sample.shards)
    found: dict[Label, float] = {}
    for number, name in enumerate(sample.treatment.strata_names):
        if (own := strata == number).any():
            curve = KaplanMeier.of(rows.time[own], rows.event[own], sample.weights[own])
            alive, chance = curve.before(horizon)
            found |= {name: min(chance, 1.0)} if alive > _FEW_SURVIVORS else {}
    return found


@remembered
def classical_average(contrast: Contrast, alpha: float = 0.05) -> pd.DataFrame | None:
    """One row, under the name of the design's usual method, if it has one."""
    some = subsample(contrast)
    sample = some.sample.at(some.sample.in_fit)
    found = sample.treatment.classical(sample.assigned, contrast.pair)
    if sample.measured is not None and sample.treatment.allows("best_arm"):
        rows, side = followed(sample), training_sides(some)[some.sample.in_fit]
        horizon, influence = _horizon(contrast), np.zeros(len(side))
        gain = 0.0
        for sign, own in ((-1, side == 0), (1, side == 1)):
            given = rows.time[own], rows.event[own], sample.weights[own]
            area, pulls = KaplanMeier.of(*given).lifetime(horizon, *given)
            gain, influence[own] = gain + sign * area, sign * pulls
        found = Classical("Kaplan-Meier, with no adjustment", gain, influence)
    if found is None:
        return None
    errors = sandwich(found.influence[:, None], sample.sampling)
    return Estimates(pd.Index([found.method]), np.array([found.estimate]), *errors).table(alpha)


def _horizon(contrast: Contrast) -> float:
    horizon = horizon_of(contrast.sample)
    assert horizon is not None
    return horizon
