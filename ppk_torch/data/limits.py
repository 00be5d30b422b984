"""How much input the package accepts. docs/reference/command-line.md states the same figures."""

from ppk_torch.errors import InputError, ResourceError

MAX_FILE_COLUMNS = 20_000
MAX_DESIGN_COLUMNS = 5_000
# The default model screens a design matrix of more columns, and chooses at most so many.
WIDE_COLUMNS = 100
MAX_LEVELS = 60
MAX_BYTES = 4 * 10**9
MAX_CELLS = 500 * 10**6

# Real tables compress 3 to 30 times. Small results are let through however well they compress.
MAX_EXPANSION = 200
ALWAYS_ALLOWED = 50 * 10**6

_REMEDY = "Save only the rows and columns that you need, or load the table in Python."


def allowed_size(stored: int) -> int:
    """The most bytes that ``stored`` bytes may become."""
    return min(MAX_BYTES, max(ALWAYS_ALLOWED, MAX_EXPANSION * stored))


def check_size(expanded: int, stored: int) -> None:
    """Refuse ``stored`` bytes that become ``expanded`` bytes, if that is too many."""
    if expanded > MAX_BYTES:
        raise ResourceError(
            f"The data take more than the limit of {MAX_BYTES / 1e9:g} GB. {_REMEDY}"
        )
    if expanded > allowed_size(stored):
        raise ResourceError(
            f"The file's contents expand more than {MAX_EXPANSION} times, which a real table "
            "hardly does. If it is genuine, unpack it or save it as plain CSV."
        )


def check_shape(n_rows: int, n_columns: int) -> None:
    if n_columns > MAX_FILE_COLUMNS:
        raise InputError(
            f"The table has {n_columns:,} columns, and the limit is {MAX_FILE_COLUMNS:,}. It needs "
            "a row for each unit and a column for each variable."
        )
    if n_rows * n_columns > MAX_CELLS:
        raise ResourceError(f"The table has more than the limit of {MAX_CELLS:,} cells. {_REMEDY}")


def check_width(n_columns: int) -> None:
    if n_columns > MAX_DESIGN_COLUMNS:
        raise InputError(
            f"The covariates make {n_columns:,} columns or more, counting each level of a "
            f"category, and the limit is {MAX_DESIGN_COLUMNS:,}. Choose fewer (--covariates)."
        )
