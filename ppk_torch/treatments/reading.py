"""Which kind of treatment a column holds."""

from typing import Any

import numpy as np
import pandas as pd

from ppk_torch.data import wording
from ppk_torch.data.sharing import examples
from ppk_torch.data.text import MISSING_NUMBER, key, numeric_value
from ppk_torch.data.vectors import finite_numbers, subject
from ppk_torch.errors import InputError
from ppk_torch.runtime.shards import ALONE, Shards
from ppk_torch.treatments.dose import Dose
from ppk_torch.treatments.instrument import with_instrument
from ppk_torch.treatments.labels import MOST_ARMS, assumed_control, distinct_labels, read_labels
from ppk_torch.treatments.panel import Panel
from ppk_torch.treatments.protocol import Assigned, Treatment
from ppk_torch.treatments.rollout import Places, Rollout, read_rollout
from ppk_torch.treatments.several_arms import SeveralArms
from ppk_torch.treatments.two_arms import TwoArms

TREATMENT_KINDS = ("auto", "arms", "dose")
# Up to this many numbers are taken for arms.
_FEW_VALUES = 10


def holds_amounts(column: pd.Series, kind: str) -> bool:
    """Whether a file's cells are to be parsed as numbers, and not kept as labels."""
    return _means_dose(kind, _count_numbers(column))


def read_treatment(
    own: pd.Series, kind: str | Treatment, treated: Any, control: Any, shards: Shards
) -> tuple[Treatment, list[str]]:
    """The treatment that a column holds, and a warning for each thing that had to be assumed."""
    if isinstance(kind, Treatment):
        return kind, []
    column = examples(own, shards)
    who, n_values = subject(column.name, "treatment"), _count_numbers(column)
    dose = _means_dose(kind, n_values)
    if dose and treated is not None:
        raise InputError(
            f"{who} is taken as a dose, but treated= (--treated) names one of exactly 2 arms. "
            "Check that outcome and treatment are not swapped, or leave treated= out."
        )
    # A dose with two values is two arms, the higher one treated.
    if dose and len(levels := np.unique(finite_numbers(column, "treatment", ALONE))) <= 2:
        dose, control = False, levels[0] if control is None else control
    assumed: list[str] = []
    if kind == "auto" and 2 < n_values <= MOST_ARMS:
        reading = (
            f"{who} has {n_values} numbers ({wording.listing(distinct_labels(column))}), which "
            f"were taken as {'a dose' if dose else 'arms'}. Say which is meant with "
            "treatment_kind='arms' or 'dose' (--treatment-kind)."
        )
        assumed.append(wording.Remark(reading))
    if dose:
        return Dose.learn(own, control, shards), assumed
    labels = read_labels(column, treated, control)
    if treated is None and control is None:
        assumed += filter(None, [assumed_control(labels, who)])
    if len(labels) > 2:
        return SeveralArms.learn(column, labels), assumed
    return TwoArms(str(own.name), labels), assumed


def instrumented_kind(column: pd.Series, shards: Shards) -> str:
    """Beside an instrument, which shows one effect, more than two numbers can only be amounts."""
    return "dose" if _count_numbers(examples(column, shards)) > 2 else "auto"


def read_instrument(
    treatment: Treatment, rows: Assigned, instrument: pd.Series
) -> tuple[Treatment, Assigned]:
    """The ``treatment`` beside the instrument, and the ``rows`` with that as a further column."""
    shards, counted = rows.sampling.shards, rows.sampling.row_weights(len(rows.t)) > 0
    z = finite_numbers(instrument, "instrument", shards)
    found = with_instrument(treatment, str(instrument.name), z[counted], shards)
    return found, rows._replace(further=z[:, None])


def read_panel(
    treatment: Treatment, rows: Assigned, unit: pd.Series, period: pd.Series
) -> tuple[Treatment, Rollout]:
    if not isinstance(treatment, TwoArms):
        raise InputError(
            f"{subject(treatment.name, 'treatment')} has more than 2 values, but in a panel it "
            "must say whether the unit is treated yet: 0 before its start, and 1 from there on. "
            "If it holds the period of the start, compare each row's period with it."
        )
    found = read_rollout(rows, unit, period, treatment.name)
    places = Places.of(found.rows.further)
    longest = places.elapsed(places.period)[places.previous < places.period].max()
    names = str(unit.name), str(period.name)
    return Panel(treatment.name, treatment.labels, *names, found.periods, 1 + int(longest)), found


def swap_warnings(
    treatment: Treatment, kind: str | Treatment, y: np.ndarray, shards: Shards
) -> list[str]:
    """A warning if the treatment and the outcome ``y`` look as if they had changed places."""
    if not (isinstance(treatment, Dose) and kind == "auto" and shards.all(np.isin(y, (0, 1)))):
        return []
    return [
        f"{subject(treatment.name, 'treatment')} was taken as a dose, and the "
        "outcome is yes or no. Check that the two are not swapped, and confirm with "
        "treatment_kind='dose' (--treatment-kind dose)."
    ]


def _means_dose(kind: str, n_values: int) -> bool:
    return kind == "dose" or (kind == "auto" and n_values > _FEW_VALUES)


def _count_numbers(column: pd.Series) -> int:
    """How many values the column has, or 0 unless they are numbers."""
    if column.dtype.kind in "fiu":
        return column.nunique()
    keys = [key(label) for label in distinct_labels(column)]
    keys = [name for name in keys if name not in MISSING_NUMBER]
    if len(keys) > MOST_ARMS:  # amounts may carry a unit or separators
        numeric = np.mean([name.lstrip("$€£-+ ")[:1].isdigit() for name in keys])
        return len(keys) if numeric > 0.9 else 0
    return len(keys) if all(numeric_value(name) is not None for name in keys) else 0
