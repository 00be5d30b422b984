"""Value labels: the words that a Stata or SPSS file attaches to a column's codes."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import pandas as pd

from ppk_torch.data import wording
from ppk_torch.io.table import Table
from ppk_torch.runtime.shards import ALONE


def with_labels(
    cells: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]], notes: list[str]
) -> Table:
    """The table, in which a column takes its value labels if every value has one."""
    cells = cells.set_axis(pd.RangeIndex(1, len(cells) + 1))
    codes, notes = {}, list(notes)
    for name, known in labels.items():
        present = sorted(cells[name].dropna().unique())
        uses = Counter(known[code] for code in present if code in known)
        # The inner points of a scale are often all labelled "." or " ", and are not one answer.
        names = [label for label, n in uses.items() if n == 1 or label.strip(" .-_")]
        if not names:
            continue
        if sum(uses[label] for label in names) < len(present):
            notes.append(
                f"Column {name!r} labels only some values ({wording.listing(names)}), and was "
                "read without labels. If those stand for missing, pass their codes to --missing."
            )
            continue
        codes[name] = cells[name]
        place = {label: i for i, label in enumerate(names)}
        places = cells[name].map({code: place[known[code]] for code in present}).fillna(-1)
        cells[name] = pd.Categorical.from_codes(places.astype(int), names, ordered=True)
        if shared := [label for label in names if uses[label] > 1]:
            notes.append(
                f"In column {name!r}, codes with the same label ({wording.listing(shared)}) were "
                "read as one value."
            )
    return Table(cells, ALONE, tuple(notes), codes=codes)
