"""The user's table of hyperparameters, as far as the default model can use it."""

import pandas as pd

from ppk_torch.fitted.input_map import SCORE_INPUTS
from ppk_torch.fitting.default import directions
from ppk_torch.fitting.default.mapping import map_columns
from ppk_torch.fitting.hyperparameters import read_hyperparameters
from ppk_torch.fitting.options import Options


def given_table(options: Options, names: list[str]) -> pd.DataFrame | None:
    """Without the columns for derived inputs that another table earned, and this one has not."""
    if options.hyperparameters is None:
        return None
    table = read_hyperparameters(options.hyperparameters)
    absent = [name for name in (*directions.NAMES, *SCORE_INPUTS) if name not in names]
    endings = tuple(f"[{name}{part}]" for name in absent for part in ("", ", line", ", ramps"))
    unused = [column for column in table if str(column).endswith(endings)]
    return table.drop(columns=unused)


def for_chain(table: pd.DataFrame, names: list[str], options: Options) -> pd.DataFrame:
    """A fit on a tree learns its trend on the chain, whose regions are not the table's."""
    if options.partition == "auto" and not (options.may_branch and map_columns(table, names)):
        return table
    if options.partition == "propensity":
        return table
    return table.iloc[:1].filter(regex=r"^(?![a-z_]+_map\b)")
