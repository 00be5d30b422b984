"""What the summary and the report both state of the groups that a user asked about."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppk_torch.data import rounding
from ppk_torch.data.wording import label
from ppk_torch.errors import DataWarning
from ppk_torch.fitted.gaps import complete_weights
from ppk_torch.inference.averages import average_effect, compare_groups
from ppk_torch.inference.subjects import Request, Subjects
from ppk_torch.inference.thin_arms import FEW_IN_ARM, FewRowsWarning
from ppk_torch.runtime.warning import silenced
from ppk_torch.text import names
from ppk_torch.text.counts import group_counts
from ppk_torch.text.findings import Findings
from ppk_torch.text.units import Unit

_FIGURES = ["estimate", "std_error", "lower", "upper", "p_value", "base_rate"]


@dataclass(frozen=True)
class GroupFindings:
    """`differences` are from the lower of the two groups that differ most clearly. Their
    estimates are those of the groups' rounded figures, so that a reader can check them.

    `pair` is the positions of those two in `table`, the higher first. A group that is too small
    has no figures: its interval would be too short, and it could show one person's outcome.
    """

    table: pd.DataFrame  # of `average_effect`, with the columns of `group_counts`
    pair: tuple[int, int] | None
    differences: pd.DataFrame
    asked: Request
    unit: Unit

    @classmethod
    def of(cls, findings: Findings, by: Any, alpha: float = 0.05) -> "GroupFindings":
        rows, target = Subjects.read(findings.contrast), findings.target
        asked = Request(target, complete_weights(rows.contrast.fit), alpha=alpha)
        counts = group_counts(rows.contrast, rows.groups(by, target), rows.weights(asked.weights))
        thin = _thin(counts)
        # The remarks speak of the groups that are too small.
        with silenced(FewRowsWarning):
            table = average_effect(rows, asked, by)
        table = table.assign(**{name: column.to_numpy() for name, column in counts.items()})
        table = _blanked(table, thin)
        pair = _clearest_pair(table)
        differences, unit = table.iloc[:0], Unit.of(findings.counts).shared(table)
        if pair:
            with silenced(DataWarning):
                differences = compare_groups(rows, asked, by, table.index[pair[1]])
            shown = unit.as_shown(table["estimate"]).to_numpy()
            differences = differences.assign(estimate=np.delete(shown - shown[pair[1]], pair[1]))
            differences = _blanked(differences, np.delete(thin, pair[1]))
        return cls(table, pair, differences, asked, unit)

    def ratios(self, rows: Subjects, by: Any) -> pd.DataFrame:
        """Each group's mean outcome with treatment over that without."""
        with silenced(DataWarning):
            return _blanked(average_effect(rows, self.asked, by, "ratio"), self.thin)

    @property
    def thin(self) -> np.ndarray:
        return _thin(self.table)

    @property
    def name(self) -> str:
        columns = (names.column(name) for name in self.table.index.names if name is not None)
        return ", ".join(columns) or "group"

    @property
    def n_pairs(self) -> int:
        return len(self.table) * (len(self.table) - 1) // 2

    @property
    def gap(self) -> pd.Series:
        """The difference within the `pair`."""
        assert self.pair
        higher, lower = self.pair
        return self.differences.iloc[higher - (higher > lower)]

    @property
    def sides(self) -> list[tuple[str, str]]:
        """The label and the effect of each of the `pair`."""
        rows = (self.table.iloc[position] for position in self.pair or ())
        found = [(label(row.name), self.unit.estimate(row)) for row in rows]
        # A label such as 1, True or "20 to 35" means nothing without its column.
        if all(text[:1].isalpha() and text not in ("True", "False") for text, _ in found):
            return found
        return [(f"{self.name} = {text}", effect) for text, effect in found]

    @property
    def base_rates(self) -> list[str]:
        return list(map(rounding.rate, self.table["base_rate"], self.table["n_base"]))

    @property
    def remarks(self) -> list[str]:
        found = []
        if self.thin.any():
            found.append(
                f"A group with fewer than {FEW_IN_ARM} rows in an arm has no figures. Merge it "
                "with another."
            )
        if self.asked.weights is not None:
            found.append("These are of the complete rows, since gaps would pass for a difference.")
        if self.asked.target == "overlap":
            found.append("Each average is of the group's rows that could have been in either arm.")
        return found


def clearest(groups: list[GroupFindings]) -> int | None:
    """The position of the comparison whose groups differ most clearly, if any has two."""
    paired = [position for position, own in enumerate(groups) if own.pair]
    return min(paired, key=lambda position: groups[position].gap["p_value"], default=None)


def verdict(own: GroupFindings, groups: list[GroupFindings]) -> tuple[bool, str]:
    """Whether `own` groups differ, and the p-value in words.

    Their gap was picked from the pairs of all the `groups`, so Bonferroni's correction applies.
    """
    n_pairs = sum(each.n_pairs for each in groups)
    p_value = np.fmin(1.0, n_pairs * own.gap["p_value"])
    allowance = f", allowing for {n_pairs:,} comparisons" * (n_pairs > 1)
    return bool(p_value < own.asked.alpha), rounding.p_value(p_value) + allowance


def gap_sentences(own: GroupFindings, groups: list[GroupFindings], effect: str) -> str:
    (differs, p_value), ((higher, _), (lower, _)) = verdict(own, groups), own.sides
    return (
        f"{effect} {'differs' if differs else 'does not clearly differ'} by {own.name} "
        f"({p_value}). The {'clearest ' * (own.n_pairs > 1)}difference is {higher} minus {lower}: "
        f"{own.unit.with_interval(own.gap, own.asked.alpha)}."
    )


def _thin(counts: pd.DataFrame) -> np.ndarray:
    return counts["smaller_arm"].to_numpy() < FEW_IN_ARM


def _blanked(table: pd.DataFrame, rows: np.ndarray) -> pd.DataFrame:
    return table.assign(**{name: table[name].mask(rows) for name in _FIGURES if name in table})


def _clearest_pair(table: pd.DataFrame) -> tuple[int, int] | None:
    """The widest gap in standard errors, since the widest outright is often a small group's."""
    mean, error = table["estimate"].to_numpy(), table["std_error"].to_numpy()
    usable = np.flatnonzero(np.isfinite(mean + error))
    if len(usable) < 2:
        return None
    mean, error = mean[usable], error[usable]
    gaps = (mean[:, None] - mean) / np.hypot(error[:, None], error).clip(1e-150)
    np.fill_diagonal(gaps, -np.inf)
    higher, lower = np.unravel_index(gaps.argmax(), gaps.shape)
    return int(usable[higher]), int(usable[lower])
