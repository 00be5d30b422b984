"""A file's cells, and the options that settle what a file leaves open."""

from dataclasses import dataclass, field

import pandas as pd

from ppk_torch.data.calendar import zone_of
from ppk_torch.data.covariates import readable
from ppk_torch.data.parsing import Conventions, Kind
from ppk_torch.data.sharing import parse_alike
from ppk_torch.io.coding import Coding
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
        codings: the codes and labels behind a Stata or SPSS file's labelled columns.
    """

    cells: pd.DataFrame
    shards: Shards
    notes: tuple[str, ...] = ()
    conventions: Conventions = field(default_factory=Conventions)
    codings: dict[str, Coding] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        return list(self.cells.columns)

    def column(self, name: str, expect: Kind | None = None) -> tuple[pd.Series, str]:
        """The column as numbers, dates or labels, and a remark on how it was read."""
        cells, coded = self.cells[name], ""
        if (coding := self.codings.get(name)) and expect == "category":
            cells = coding.words()
        elif coding and expect == "number":
            cells, coded = coding.amounts(whole=True)
        return self._parsed(cells, expect, coded)

    def covariate(self, name: str, expect: Kind | None) -> tuple[pd.Series, str]:
        """As `column`, but dates keep the file's time zone, by which their hours are counted."""
        coding = self.codings.get(name)
        if coding and (expect == "number" or (expect is None and not coding.is_category)):
            cells, coded = coding.amounts(whole=False)
            return self._parsed(cells, expect, coded)
        column, remark = self.column(name, expect)
        if expect == "category" or column.dtype.kind != "M":
            return column, remark
        if zone := zone_of(self.cells[name], ALONE):
            column = column.dt.tz_localize("UTC").dt.tz_convert(zone)
        return column, remark

    def _parsed(self, cells: pd.Series, expect: Kind | None, coded: str) -> tuple[pd.Series, str]:
        if expect == "category":
            return cells, ""
        parsed = parse_alike(cells, self.conventions, expect, self.shards)
        if parsed.kind != "category":
            cells = pd.Series(readable(cells, parsed), cells.index, name=cells.name)
        return cells, "; ".join(filter(None, [coded, parsed.remark]))
