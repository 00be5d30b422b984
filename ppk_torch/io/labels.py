"""Value labels: the words that a Stata or SPSS file attaches to a column's codes."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import pandas as pd

from ppk_torch.data import wording
from ppk_torch.io.coding import Coding
from ppk_torch.io.table import Table
from ppk_torch.runtime.shards import ALONE


def with_labels(
    cells: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]], notes: list[str]
) -> Table:
    """The table, in which a column takes its value labels if those make it a category."""
    cells = cells.set_axis(pd.RangeIndex(1, len(cells) + 1))
    codings, notes = {}, list(notes)
    for name, known in labels.items():
        coding = Coding.of(cells[name], known)
        if cells[name].dtype.kind == "M" or not coding.labelled:
            continue
        codings[name] = coding
        uses = Counter(coding.labels[code] for code in coding.labelled)
        if not coding.is_category:
            advice = " If any stands for no answer, pass its code to --missing."
            notes.append(
                f"Column {name!r} labels only some values ({wording.listing(list(uses))})."
                + advice * bool(coding.answers().labelled)
            )
            continue
        cells[name] = coding.words()
        if shared := [label for label, n in uses.items() if n > 1]:
            notes.append(
                f"In column {name!r}, codes with the same label ({wording.listing(shared)}) were "
                "read as one value."
            )
    return Table(cells, ALONE, tuple(notes), codings=codings)
