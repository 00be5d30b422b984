"""The user's table of hyperparameters, as far as the default model can use it."""

import pandas as pd

from ppk_torch.errors import PPKWarning
from ppk_torch.fitted.input_map import SCORE_INPUTS
from ppk_torch.fitted.screen import SUMS
from ppk_torch.fitting.default import directions
from ppk_torch.fitting.default.mapping import map_columns
from ppk_torch.fitting.hyperparameters import read_hyperparameters
from ppk_torch.fitting.options import Options
from ppk_torch.runtime.warning import warn

_CENTRING_NOTE = (
    "The centring in hyperparameters was not used. With a dose, or known scores that depend on "
    "more than the covariates, it would bring confounding back. Leave those columns out."
)


def given_table(options: Options, names: list[str], is_linear: bool) -> pd.DataFrame | None:
    """Without the columns for derived inputs that this fit lacks, and for parts that are off."""
    if options.hyperparameters is None:
        return None
    table = read_hyperparameters(options.hyperparameters)
    absent = [name for name in (*SUMS, *directions.NAMES, *SCORE_INPUTS) if name not in names]
    endings = tuple(f"[{name}{part}]" for name in absent for part in ("", ", line", ", ramps"))
    unused = [column for column in table if str(column).endswith(endings)]
    return _without_idle_parts(table.drop(columns=unused), options, is_linear)


def _without_idle_parts(table: pd.DataFrame, options: Options, is_linear: bool) -> pd.DataFrame:
    """Nothing tunes a part that is off, so its starting value would stay."""
    recipe, idle = options.recipe, []
    if not recipe.learned_centring:
        idle.append("centring")
        if not options.optimizer and table.filter(regex="^centring").to_numpy().any():
            warn(_CENTRING_NOTE, PPKWarning)
    if options.optimizer and not (is_linear and recipe.noise_slopes):
        idle.append("noise_slope")
    if options.optimizer and not is_linear:
        idle.append("noise_variance")
    return table.drop(columns=[column for column in table if str(column).split("[")[0] in idle])


def for_chain(table: pd.DataFrame, names: list[str], options: Options) -> pd.DataFrame:
    """A fit on a tree learns its trend on the chain, whose regions are not the table's."""
    if options.partition == "auto" and not (options.may_branch and map_columns(table, names)):
        return table
    if options.partition == "propensity":
        return table
    return table.iloc[:1].filter(regex=r"^(?![a-z_]+_map\b)")
