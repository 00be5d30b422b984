"""A treatment that is an amount, and whether a column holds one."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppk_torch.data import wording
from ppk_torch.data.arms import BLANK, MOST_ARMS, Arms, distinct_labels, usual_control
from ppk_torch.data.frames import as_series
from ppk_torch.data.sharing import examples
from ppk_torch.data.text import MISSING_NUMBER, key, numeric_value
from ppk_torch.data.vectors import finite_numbers, is_single, subject
from ppk_torch.errors import InputError
from ppk_torch.runtime.shards import ALONE, Shards

KINDS = ("auto", "arms", "dose")
# Up to this many numbers are taken for arms.
_FEW_VALUES = 10


@dataclass(frozen=True)
class Dose:
    """Unless others are asked for, an effect is that of going from ``control`` to ``treated``."""

    control: float
    treated: float

    @classmethod
    def learn(cls, column: pd.Series, control: Any = None, shards: Shards = ALONE) -> "Dose":
        """The quartiles, or the ends where those coincide."""
        doses = finite_numbers(column, "treatment", shards)
        (low, high), (least, most) = (
            round_quantiles(doses, (0.25, 0.75), shards),
            shards.ends(doses),
        )
        if control is not None:
            low = finite_numbers(as_series([control], "control", 1), "control")[0]
            if not least <= low <= most:
                raise InputError(
                    f"control is {control!r}, but the doses run from {least:.4g} to "
                    f"{most:.4g}. Name a dose in that range."
                )
        if high == low:
            high = shards.quantile(doses[doses > low if most > low else doses < low], 0.5, "higher")
        return cls(float(low), float(high))

    def label(self, t: float) -> float:
        return int(t) if t == int(t) else float(f"{t:.6g}")

    def encode(self, treatment: Any, n_rows: int) -> np.ndarray:
        """(n,) float64, from a vector or from one value."""
        if is_single(treatment):
            value = treatment.item() if hasattr(treatment, "item") else treatment
            return np.repeat(self.encode([value], 1), n_rows)
        return finite_numbers(as_series(treatment, "treatment", n_rows), "treatment")


def round_quantiles(
    doses: np.ndarray, levels: tuple[float, ...], shards: Shards = ALONE
) -> np.ndarray:
    """Doses that rows got, or round numbers near them where there are many."""
    found = np.array([shards.quantile(doses, level, "nearest") for level in levels])
    if shards.mean(np.isin(doses, found)) > 0.1:
        return found
    rounded = found.round(1 - int(np.floor(np.log10(np.ptp(found)))))
    least, most = shards.ends(doses)
    return np.where((rounded < least) | (rounded > most), found, rounded)


def is_dose(column: pd.Series, kind: str) -> bool:
    return kind == "dose" or (kind == "auto" and _count_numbers(column) > _FEW_VALUES)


def learn_treatment(
    own: pd.Series,
    kind: str = "auto",
    treated: Any = None,
    control: Any = None,
    shards: Shards = ALONE,
) -> tuple[Arms | Dose, list[str]]:
    """Arms or a dose, and a warning for each thing that had to be assumed."""
    column = examples(own, shards)
    who, n_values = subject(column, "treatment"), _count_numbers(column)
    dose = is_dose(column, kind)
    if dose and treated is not None:
        raise InputError(
            f"{who} is taken as a dose, but treated= (--treated) names one of exactly 2 arms. "
            "Check that outcome and treatment are not swapped, or leave treated= out."
        )
    # A dose with two values is two arms, the higher one treated.
    if dose and len(levels := np.unique(finite_numbers(column, "treatment"))) <= 2:
        dose, control = False, levels[0] if control is None else control
    found = Dose.learn(own, control, shards) if dose else Arms.learn(column, treated, control)
    assumed = []
    if kind == "auto" and 2 < n_values <= MOST_ARMS:
        assumed.append(
            f"{who} has {n_values} numbers ({wording.listing(distinct_labels(column))}), which "
            f"were taken as {'a dose' if dose else 'arms'}. Say which is meant with "
            "treatment_kind='arms' or 'dose' (--treatment-kind)."
        )
    if isinstance(found, Arms) and treated is None and control is None:
        assumed += filter(None, [_assumed_control(found, who)])
    return found, assumed


def _count_numbers(column: pd.Series) -> int:
    """How many values the column has, or 0 unless they are numbers."""
    if column.dtype.kind in "fiu":
        return column.nunique()
    keys = [key(label) for label in distinct_labels(column)]
    keys = [name for name in keys if name not in MISSING_NUMBER]
    if len(keys) > MOST_ARMS:  # amounts may carry a unit or separators
        return (
            len(keys)
            if np.mean([name.lstrip("$€£-+ ")[:1].isdigit() for name in keys]) > 0.9
            else 0
        )
    return len(keys) if all(numeric_value(name) is not None for name in keys) else 0


def _assumed_control(arms: Arms, who: str) -> str | None:
    if arms.control == BLANK:
        return (
            f"{who} is {arms.treated!r} or empty, and the empty rows were taken as untreated. If "
            "some of them are unknown, leave those out. Confirm with treated= (--treated)."
        )
    if len(arms.labels) > 2 and usual_control(arms.labels) is None:
        return (
            f"{who} has no value that plainly means no treatment, so the arms are compared with "
            f"{arms.control!r}. Name the arm to compare with in control= (--control)."
        )
    if tuple(map(key, arms.labels)) == ("1", "2"):
        return (
            f"{who} has the values 1 and 2, and 2 was taken as treated. If 1 means yes, every "
            "effect has the wrong sign. Name the treated value with treated= (--treated)."
        )
    return None
