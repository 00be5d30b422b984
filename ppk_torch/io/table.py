"""A file's cells, and the options that settle what a file leaves open."""

from dataclasses import dataclass, field

import pandas as pd

from ppk_torch.data.calendar import zone_of
from ppk_torch.data.covariates import readable
from ppk_torch.data.parsing import Conventions, Kind
from ppk_torch.data.sharing import parse_alike
from ppk_torch.runtime.shards import ALONE, Shards


@dataclass(frozen=True)
class ReadOptions:
    """What the user says about a file. None means: work it out.

    Attributes:
        wanted: names that the header should have, which point to the sheet and the header line.
        missing: further values that mean "missing".
        id: a column in which those values are kept.
    """

    wanted: tuple[str, ...] = ()
    sheet: str | None = None
    header_line: int | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    missing: tuple[str, ...] = ()
    id: str | None = None


@dataclass(frozen=True, eq=False)
class Table:
    """A file's data rows. Text stays text until a column is asked for in some role.

    Attributes:
        cells: indexed by line or row number, as the user's editor shows it.
        notes: sentences on what was skipped or assumed.
        conventions: the decimal mark and date order that hold throughout the file.
        codes: the numbers behind a Stata or SPSS file's labelled columns.
    """

    cells: pd.DataFrame
    shards: Shards
    notes: tuple[str, ...] = ()
    conventions: Conventions = field(default_factory=Conventions)
    codes: dict[str, pd.Series] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        return list(self.cells.columns)

    def column(self, name: str, expect: Kind | None = None) -> tuple[pd.Series, str]:
        """The column as numbers, dates or labels, and a remark on how it was read."""
        cells = self.codes[name] if expect == "number" and name in self.codes else self.cells[name]
        if expect == "category":
            return cells, ""
        parsed = parse_alike(cells, self.conventions, expect, self.shards)
        if parsed.kind == "category":
            return cells, parsed.remark
        return pd.Series(readable(cells, parsed), cells.index, name=name), parsed.remark

    def covariate(self, name: str, expect: Kind | None) -> tuple[pd.Series, str]:
        """As `column`, but dates keep the file's time zone, by which their hours are counted."""
        column, remark = self.column(name, expect)
        if expect == "category" or column.dtype.kind != "M":
            return column, remark
        if zone := zone_of(self.cells[name], ALONE):
            column = column.dt.tz_localize("UTC").dt.tz_convert(zone)
        return column, remark
