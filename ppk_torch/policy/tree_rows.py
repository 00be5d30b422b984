"""Which rows choose a rule, by what gains, and which other rows judge it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ppk_torch.data.ordering import shuffled_rows
from ppk_torch.diagnostics.validation import MOST_ROWS, HeldOut, Judged, half_fit, validate
from ppk_torch.fitted.contrast import Contrasts
from ppk_torch.fitted.effects import effect_means
from ppk_torch.fitted.fit import Fit
from ppk_torch.fitted.held_out import leave_one_out
from ppk_torch.inference.estimates import Estimates
from ppk_torch.inference.groups import Groups
from ppk_torch.inference.subjects import Subjects
from ppk_torch.treatments.scores.models import turns_by_treatment

# A refit sees at most MOST_ROWS. Beyond this, half of the rows' own signals say more than it does.
MANY_ROWS = 100_000


class Choosers(NamedTuple):
    """The `effects` (J, m) of J treatments at some training `rows` (m,)."""

    rows: np.ndarray
    effects: np.ndarray


class Judges(NamedTuple):
    """Rows whose outcomes did not choose the rule, as each treatment's contrast has them."""

    table: pd.DataFrame
    judged: Sequence[Judged]

    def effects(self, leaves: Groups, treatment: int, clip: float) -> Estimates:
        """A treatment's effect in each leaf, and NaN where an arm has too few rows to tell."""
        judged = self.judged[treatment]
        thin = leaves.smaller_arm(judged.observed.t, judged.observed.weights > 0) < 2
        return judged.group_effects(leaves, clip).blanked(thin)


def divide(contrasts: Contrasts, held_out: HeldOut, clip: float) -> tuple[Choosers, Judges]:
    """The choosers and the judges. The user's held-out rows judge, or half of the fit's."""
    fit, sample = contrasts[0].fit, contrasts[0].sample
    order = shuffled_rows(sample.x, sample.t, sample.y)

    def predicted(by: Fit) -> Choosers:
        """Covariates reveal no outcome, so the judges' rows may be among these."""
        rows = order[sample.weights[order] > 0][:MOST_ROWS]
        effects = [effect_means(by, own.pair, sample.x[rows]) for own in contrasts]
        return Choosers(rows, np.array(effects))

    if held_out.is_given:
        found = [validate(contrast, held_out) for contrast in contrasts]
        return predicted(fit), Judges(Subjects.read(contrasts[0], held_out.X).table, found)

    units = sample.sampling.units(order)
    if len(order) <= MANY_ROWS:
        half = half_fit(fit)
        choosers, judging = predicted(half.fit), ~np.isin(units, units[half.learning])
    else:
        judging = turns_by_treatment(units, sample.t) % 2 == 1  # so both halves have each arm
        signals = [leave_one_out(own).signal(clip)[~judging] for own in contrasts]
        choosers = Choosers(np.flatnonzero(~judging), np.array(signals))
    rows, x = np.flatnonzero(judging), sample.x[judging]
    judged = [Judged(own, x, leave_one_out(own).take(rows)) for own in contrasts]
    return choosers, Judges(sample.table.iloc[rows], judged)
