"""From the options that name a file and its columns to the arguments of ``fit``."""

from argparse import Namespace
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppk_torch.cli import by_arm
from ppk_torch.cli.arms import named_arms, read_arms
from ppk_torch.cli.chances import declared_chances, shares_in_strata
from ppk_torch.data import dates, wording
from ppk_torch.data.encoder import Encoder
from ppk_torch.data.frames import find_column, require_column
from ppk_torch.data.limits import check_width
from ppk_torch.data.sharing import examples
from ppk_torch.data.text import Labels
from ppk_torch.errors import InputError
from ppk_torch.io.reader import read_table
from ppk_torch.io.table import ReadOptions, Table
from ppk_torch.runtime.shards import ALONE, Shards
from ppk_torch.treatments.labels import missing_treatments
from ppk_torch.treatments.reading import read_treatment

KIND_ROLES = ("instrument", "event", "unit", "period")


@dataclass(frozen=True, eq=False)
class Study:
    """Every data row of a file, by role. ``complete`` marks those that can be fitted on.

    ``beside``, ``groups`` and ``cost`` cover the complete rows alone.
    """

    X: pd.DataFrame
    y: pd.DataFrame
    treatment: pd.Series
    beside: dict[str, Any]  # further arguments of ``fit``
    options: dict[str, Any]  # the estimator's arguments that depend on the file
    ids: pd.Series | None
    groups: pd.Series | None
    benchmark: list[str]
    cost: Any
    complete: np.ndarray
    n_left_out: int
    notes: tuple[str, ...]


def read_data(arguments: Namespace, wanted: tuple[str, ...], shards: Shards) -> Table:
    options = ReadOptions(
        wanted=wanted,
        id=arguments.id,
        sheet=arguments.sheet,
        header_line=arguments.header_line,
        encoding=arguments.encoding,
        delimiter=arguments.delimiter,
        decimal=arguments.decimal,
        date_order=arguments.date_order,
        missing=tuple(value for values in arguments.missing for value in values.split(",")),
    )
    return read_table(arguments.data, options, shards=shards)


@dataclass(frozen=True, eq=False)
class Columns:
    """A file's covariates and numbers, as read."""

    table: Table
    roles: dict[str, str]
    X: pd.DataFrame
    numbers: dict[str, pd.Series]  # by role
    categorical: list[str]
    notes: list[str]

    @property
    def ids(self) -> pd.Series | None:
        return self.table.cells[self.roles["id"]] if "id" in self.roles else None

    def model_options(self, arguments: Namespace) -> dict[str, Any]:
        """The arguments that the estimator and the regressor both take. None means the default."""
        return {
            "n_regions": arguments.regions,
            "n_boundary_points": arguments.boundary_points,
            "n_inducing_points": arguments.inducing_points,
            "max_iter": arguments.max_iter,
            "categorical": [name for name in self.categorical if name in self.X] or None,
            "dtype": arguments.dtype,
            "device": arguments.device,
            "memory_budget": arguments.memory_budget,
        }

    def complete(self, **gaps: np.ndarray) -> np.ndarray:
        """The rows with none of these ``gaps`` by role. The rest get a note."""
        for role, gap in gaps.items():
            name, shards = self.roles[role], self.table.shards
            if shards.all(gap):
                raise InputError(
                    f"The {_kind(role)} {name!r} is missing in every row. Check {_flag(role)}."
                )
            if count := int(shards.sum(gap.sum())):
                first = shards.joined(self.X.index[gap][:6].to_series()).index
                self.notes.append(
                    f"Left out of the fit: {wording.count(count, 'row')} where the {_kind(role)} "
                    f"{name!r} is missing or infinite ({wording.rows(first, first.notna())})."
                )
        return ~np.any(list(gaps.values()), axis=0)


def read_columns(arguments: Namespace, wanted: tuple[str, ...], shards: Shards) -> Columns:
    table = read_data(arguments, wanted, shards)
    roles = _roles(arguments, table.names)
    if not shards.count(table.cells):
        raise InputError("The file has a header, but no rows below it.")
    categorical = listed(arguments.categorical, table.names)
    read = {
        name: table.covariate(name, "category" if name in categorical else None)
        for name in _covariates(arguments, table.names, roles)
    }
    cells = {name: column for name, (column, _) in read.items()}
    X = pd.DataFrame(cells, None if cells else table.cells.index, copy=False)
    numeric = {
        role: name
        for role, name in roles.items()
        if _kind(role) in ("outcome", "propensity_score", "weights", "instrument", "event")
    }
    read |= {name: table.column(name, "number") for name in numeric.values()}
    notes = list(table.notes)
    notes += [
        f"Column {name!r} was read as: {remark}." for name, (_, remark) in read.items() if remark
    ]
    numbers: dict[str, pd.Series] = {role: read[name][0] for role, name in numeric.items()}
    return Columns(table, roles, X, numbers, categorical, notes)


def read_study(arguments: Namespace, shards: Shards) -> Study:
    # A list of outcomes may be written with commas, so the treatment may have to find the header.
    named = (name for name in arguments.outcome if "," not in name)
    columns = read_columns(arguments, (*named, arguments.treatment), shards)
    table, X, categorical = columns.table, columns.X, columns.categorical
    treatment = read_arms(table, columns.roles["treatment"], arguments, columns.notes)
    outcomes = {role: own for role, own in columns.numbers.items() if _kind(role) == "outcome"}
    y = pd.DataFrame({columns.roles[role]: own for role, own in outcomes.items()})
    arms, seen = (arguments.control, arguments.treated), examples(treatment, shards)
    gaps = {"treatment": missing_treatments(treatment, *arms, seen)}
    if len(outcomes) == 1:
        gaps = {"outcome": np.isinf(y.to_numpy()[:, 0]), **gaps}
    else:
        y = _without_infinities(y, columns.notes, shards)
    kinds = _kind_columns(columns)
    gaps |= {role: own.isna().to_numpy() for role, own in kinds.items()}
    if "event" in gaps:  # a row without a time needs none
        gaps["event"] = gaps["event"] & y.notna().any(axis=1).to_numpy()
    complete = columns.complete(**gaps)
    if not shards.any(complete & y.notna().any(axis=1).to_numpy()):
        raise InputError("No row has both an outcome and a treatment. Check those two columns.")
    treated, control = named_arms(table, treatment[complete], arguments, columns.notes)
    beside = {
        "sample_weight": columns.numbers.get("weights"),
        "cluster": table.cells[columns.roles["cluster"]] if arguments.cluster else None,
        **kinds,
    }
    beside = {name: column[complete] for name, column in beside.items() if column is not None}
    if arguments.propensity_score and arguments.strata:
        raise InputError("--strata and --propensity-score both give the chances. Keep one.")
    if arguments.propensity_score or arguments.strata:
        had = treatment[complete]
        found = read_treatment(had, arguments.treatment_kind, treated, control, shards)[0]
        if names := listed(arguments.strata, table.names):
            strata = [table.covariate(name, "category")[0][complete] for name in names]
            chances = shares_in_strata(strata, found, had, beside.get("sample_weight"), table)
        else:
            chances = declared_chances(arguments, table, found)[complete]
        beside["propensity_score"] = chances
    options = columns.model_options(arguments) | {
        "treated": treated,
        "control": control,
        "treatment_kind": arguments.treatment_kind,
        "effect_modifiers": listed(arguments.effect_modifiers, list(X)) or None,
        "partition": _partition(arguments.partition, list(X)),
        "family": _family(arguments.family or [], list(y)),
        "lower_is_better": arguments.lower_is_better
        or listed(arguments.lower_is_better_for, list(y))
        or False,
        "horizon": arguments.horizon,
        "randomized": arguments.randomized or bool(arguments.strata),
    }
    by = arguments.by
    return Study(
        X=X,
        y=y,
        treatment=treatment,
        beside=beside,
        options=options,
        ids=columns.ids,
        groups=None if by is None else _groups(table, by, categorical, complete),
        benchmark=listed(arguments.benchmark, list(X)),
        cost=by_arm.from_table("--cost", arguments.cost, table, complete),
        complete=complete,
        n_left_out=int(shards.sum(np.sum(~complete))),
        notes=tuple(columns.notes),
    )


def _kind_columns(columns: Columns) -> dict[str, pd.Series]:
    """Those of an instrument, of events or of a panel, by their arguments."""
    table, roles = columns.table, columns.roles
    found = {role: columns.numbers[role] for role in KIND_ROLES if role in columns.numbers}
    if "unit" in roles:
        found["unit"] = table.cells[roles["unit"]].replace("", None)
    if "period" in roles:
        found["period"] = table.covariate(roles["period"], None)[0]
    return found


def _without_infinities(y: pd.DataFrame, notes: list[str], shards: Shards) -> pd.DataFrame:
    """An infinite value costs one of several outcomes a row, and not the others."""
    for name, column in y.items():
        if count := int(shards.sum(np.isinf(column).sum())):
            rows = wording.count(count, "row")
            notes.append(f"The outcome {name!r} is infinite in {rows}, and was taken as missing.")
    return y.mask(np.isinf(y))


def _family(given: list[tuple[str, str]], outcomes: list[str]) -> str | dict[str, str]:
    by_name = dict(given)
    usual = by_name.pop("", "auto")
    named = {require_column(name, outcomes): family for name, family in by_name.items()}
    return dict.fromkeys(outcomes, usual) | named if named else usual


def needed_covariates(model: Any, all_needed: bool) -> tuple[Encoder, tuple[str, ...]]:
    """How a saved model reads a file, and the columns that its effects, or all answers, need."""
    from ppk_torch.estimator import each_outcome

    views = each_outcome(model) if hasattr(model, "effect") else [model]
    samples = [view.fit_.sample for view in views]
    needed = ((not all_needed and own.modifiers) or own.encoder.used for own in samples)
    widest = max((own.encoder for own in samples), key=lambda encoder: len(encoder.used))
    return widest, tuple(dict.fromkeys(name for names in needed for name in names))


def _kind(role: str) -> str:
    """The role of a column. After an option's first, its further columns are numbered."""
    return role.partition(" ")[0]


def _flag(role: str) -> str:
    return "--" + _kind(role).replace("_", "-")


def _roles(arguments: Namespace, names: list[str]) -> dict[str, str]:
    roles: dict[str, str] = {}
    for role in (
        "outcome",
        "treatment",
        "propensity_score",
        "weights",
        *KIND_ROLES,
        "cluster",
        "id",
    ):
        given = getattr(arguments, role, None)
        if role == "propensity_score":
            columns = by_arm.columns_in(given, names)
        elif isinstance(given, list):
            columns = listed(given, names) or [require_column(given[0], names)]
        else:
            columns = [] if given is None else [require_column(given, names)]
        for number, name in enumerate(dict.fromkeys(columns)):
            is_unit = role in ("cluster", "id") and name in map(roles.get, ("unit", "cluster"))
            is_assigned = (role, name) == ("instrument", roles.get("treatment"))
            if not (is_unit or is_assigned):
                _refuse_second_role(name, role, roles)
            roles[f"{role} {number}" if number else role] = name
    return roles


def _refuse_second_role(name: str, role: str, roles: dict[str, str]) -> None:
    for other, taken in roles.items():
        if taken == name:
            raise InputError(
                f"Column {name!r} is named in both {_flag(other)} and {_flag(role)}. "
                "A column can have only one role."
            )


def _split(values: list[str], names: list[str]) -> list[str]:
    """The entries of repeated A,B options. A column whose name has a comma is given on its own."""
    parts = ([value] if find_column(value, names) else value.split(",") for value in values)
    return [part.strip() for some in parts for part in some if part.strip()]


def listed(values: list[str], names: list[str]) -> list[str]:
    return [require_column(entry, names) for entry in _split(values, names)]


def _partition(values: list[str], covariates: list[str]) -> str | list[str]:
    if values in ([], ["auto"], ["propensity"], ["tree"]):
        return values[0] if values else "auto"
    return _split(values, covariates)


def _covariates(arguments: Namespace, names: list[str], roles: dict[str, str]) -> list[str]:
    chosen = listed(arguments.covariates, names)
    for name in chosen:
        _refuse_second_role(name, "covariates", roles)
    if getattr(arguments, "no_covariates", False):
        if chosen:
            raise InputError("--covariates names some, and --no-covariates none. Keep one.")
        return []
    unwanted = {*roles.values(), *listed(arguments.exclude, names)}
    covariates = [name for name in dict.fromkeys(chosen or names) if name not in unwanted]
    if not covariates and "treatment" not in roles:
        raise InputError(
            "No column is left to be a covariate. A fit needs at least one column besides the "
            "outcome."
        )
    check_width(len(covariates))
    return covariates


def _groups(table: Table, given: str, categorical: list[str], rows: np.ndarray) -> pd.Series:
    from ppk_torch.inference.groups import MAX_GROUPS, is_continuous

    name = require_column(given, table.names)
    column = table.covariate(name, "category" if name in categorical else None)[0][rows]
    shards = table.shards
    if column.dtype.kind == "M":
        column = column.mask(dates.are_placeholders(dates.to_days(dates.as_datetimes(column))))
    if name not in categorical and shards.all(column.dtype.kind in "fiM" or not len(column)):
        # Whole numbers would be taken for labels, where many values should be cut at quartiles.
        many = is_continuous(column, shards) and column.dtype.kind == "i"
        return column.astype(float) if many else column
    found = Labels(column, ALONE)
    if not shards.alone and len(found.keys) <= MAX_GROUPS:
        found = Labels(column, shards)
    if len(found.keys) > MAX_GROUPS:
        raise InputError(
            f"--by {name} makes {len(found.keys):,} groups, and the limit is {MAX_GROUPS:,}. "
            "Choose a column with fewer values."
        )
    return pd.Series(found.values(), column.index, name=name)
