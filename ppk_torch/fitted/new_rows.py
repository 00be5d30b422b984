"""A new table as a fit reads it, with a warning of each column that has drifted far."""

from typing import Any

from ppk_torch.data.covariates import Category
from ppk_torch.data.encoder import Design
from ppk_torch.errors import DriftWarning
from ppk_torch.fitted.fit import Fit
from ppk_torch.runtime.warning import warn
from ppk_torch.study.profile import CROWDED_ROWS, Distribution, Profile, profile_of

# By covariate, the cell that holds far too many of a table's rows.
Crowding = dict[str, int]


def profile(fit: Fit) -> Profile:
    return fit.digest.profile if fit.digest else profile_of(fit.sample)


def read_rows(fit: Fit, X: Any, enough: tuple[str, ...] | None = None) -> tuple[Design, Crowding]:
    """As `Encoder.transform`. Only the covariates that are ``enough`` are compared."""
    design, shards = fit.sample.encoder.transform(X, enough), fit.sample.shards
    crowding: Crowding = {}
    if shards.count(design.x) < CROWDED_ROWS:
        return design, crowding
    compared = [own for own in profile(fit) if enough is None or own.name in enough]
    for own in compared:
        if (found := own.crowded_cell(design.table, len(compared), shards)) is None:
            continue
        crowding[own.name], difference = found
        if advice := _advice(own, crowding[own.name]):
            warn(f"Column {own.name!r} is {difference}. {advice}", DriftWarning)
    return design, crowding


def _advice(own: Distribution, cell: int) -> str | None:
    """None for gaps and levels that no training row had, of which the encoder has warned."""
    covariate, is_gap = own.cells.covariate, cell == len(own.cells) - 1
    if own.cells.is_beyond(cell):
        return "The answers there are extrapolated. Check its units, or fit on rows like these."
    if is_gap and covariate.n_missing:
        return "The model takes a gap to mean what it did then. Check that it is still recorded."
    if is_gap or (isinstance(covariate, Category) and not own.counts[cell]):
        return None
    return "Unless the rows were chosen so, check its units, and that it is not stuck."
