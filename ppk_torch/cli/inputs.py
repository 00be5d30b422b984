"""From the options that name a file and its columns to the arguments of ``fit``."""

from argparse import Namespace
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ppk_torch.data import wording
from ppk_torch.data.arms import Arms, missing_treatments
from ppk_torch.data.doses import is_dose, learn_treatment
from ppk_torch.data.files import ReadOptions, Table, read_table
from ppk_torch.data.frames import find_column, require_column
from ppk_torch.data.limits import check_width
from ppk_torch.data.text import Labels
from ppk_torch.errors import InputError


@dataclass(frozen=True, eq=False)
class Study:
    """Every data row of a file, by role. ``complete`` marks those that can be fitted on.

    ``groups`` covers the complete rows alone.
    """

    X: pd.DataFrame
    y: pd.Series
    treatment: pd.Series
    treated: object
    control: object
    treatment_kind: str
    beside: dict[str, pd.Series]  # further arguments of ``fit``
    modifiers: list[str]
    categorical: list[str]
    ids: pd.Series | None
    partition: str | list[str]
    groups: pd.Series | None
    complete: np.ndarray
    notes: tuple[str, ...]


def read_data(arguments: Namespace, wanted: tuple[str, ...]) -> Table:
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
    return read_table(arguments.data, options)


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

    def complete(self, **gaps: np.ndarray) -> np.ndarray:
        """The rows with an outcome, and none of these ``gaps`` by role. The rest get a note."""
        gaps = {"outcome": ~np.isfinite(self.numbers["outcome"].to_numpy()), **gaps}
        for role, gap in gaps.items():
            name = self.roles[role]
            if gap.all():
                raise InputError(
                    f"The {role} {name!r} is missing in every row. Check {_flag(role)}."
                )
            if gap.any():
                self.notes.append(
                    f"Left out of the fit: {wording.count(int(gap.sum()), 'row')} where the {role} "
                    f"{name!r} is missing or infinite ({wording.rows(self.X.index, gap)})."
                )
        return ~np.any(list(gaps.values()), axis=0)


def read_columns(arguments: Namespace, wanted: tuple[str, ...]) -> Columns:
    table = read_data(arguments, wanted)
    roles = _roles(arguments, table.names)
    if not len(table.cells):
        raise InputError("The file has a header, but no rows below it.")
    categorical = _listed(arguments.categorical, table.names)
    read = {
        name: table.column(name, "category" if name in categorical else None)
        for name in _covariates(arguments, table.names, roles)
    }
    X = pd.DataFrame({name: column for name, (column, _) in read.items()}, copy=False)
    numeric = {
        role: roles[role] for role in ("outcome", "propensity_score", "weights") if role in roles
    }
    read |= {name: table.column(name, "number") for name in numeric.values()}
    notes = list(table.notes)
    notes += [
        f"Column {name!r} was read as: {remark}." for name, (_, remark) in read.items() if remark
    ]
    numbers: dict[str, pd.Series] = {role: read[name][0] for role, name in numeric.items()}
    return Columns(table, roles, X, numbers, categorical, notes)


def read_study(arguments: Namespace) -> Study:
    columns = read_columns(arguments, (arguments.outcome, arguments.treatment))
    table, X, categorical = columns.table, columns.X, columns.categorical
    treatment = table.cells[columns.roles["treatment"]]
    kind = arguments.treatment_kind
    if arguments.treated is None and is_dose(treatment, kind):
        treatment = table.column(str(treatment.name), "number")[0]
    complete = columns.complete(treatment=missing_treatments(treatment, arguments.control))
    if not complete.any():
        raise InputError("No row has both an outcome and a treatment. Check those two columns.")
    by, numbers = arguments.by, columns.numbers
    beside = {
        "propensity_score": numbers.get("propensity_score"),
        "sample_weight": numbers.get("weights"),
        "cluster": table.cells[columns.roles["cluster"]] if arguments.cluster else None,
    }
    treated, control = _named_arms(table, treatment[complete], arguments)
    return Study(
        X=X,
        y=columns.numbers["outcome"],
        treatment=treatment,
        treated=treated,
        control=control,
        treatment_kind=kind,
        beside={name: column for name, column in beside.items() if column is not None},
        modifiers=_listed(arguments.effect_modifiers, list(X)),
        categorical=[name for name in categorical if name in X],
        ids=columns.ids,
        partition=_partition(arguments.partition, list(X)),
        groups=None if by is None else _groups(table, by, categorical, complete),
        complete=complete,
        notes=tuple(columns.notes),
    )


def _flag(role: str) -> str:
    return "--" + role.replace("_", "-")


def _roles(arguments: Namespace, names: list[str]) -> dict[str, str]:
    roles: dict[str, str] = {}
    for role in ("outcome", "treatment", "propensity_score", "weights", "cluster", "id"):
        if (given := getattr(arguments, role, None)) is not None:
            name = require_column(given, names)
            if (role, name) != ("id", roles.get("cluster")):
                _refuse_second_role(name, role, roles)
            roles[role] = name
    return roles


def _refuse_second_role(name: str, role: str, roles: dict[str, str]) -> None:
    for other, taken in roles.items():
        if taken == name:
            raise InputError(
                f"Column {name!r} is named in both {_flag(other)} and {_flag(role)}. "
                "A column can have only one role."
            )


def _listed(values: list[str], names: list[str]) -> list[str]:
    """The columns in repeated A,B options. A name that has a comma is given on its own."""
    listed = []
    for value in values:
        parts = [value] if find_column(value, names) else value.split(",")
        listed += [require_column(part.strip(), names) for part in parts if part.strip()]
    return listed


def _partition(values: list[str], covariates: list[str]) -> str | list[str]:
    if values in ([], ["auto"], ["propensity"], ["tree"]):
        return values[0] if values else "auto"
    parts = ([value] if find_column(value, covariates) else value.split(",") for value in values)
    return [part.strip() for some in parts for part in some if part.strip()]


def _covariates(arguments: Namespace, names: list[str], roles: dict[str, str]) -> list[str]:
    chosen = _listed(arguments.covariates, names)
    for name in chosen:
        _refuse_second_role(name, "covariates", roles)
    unwanted = {*roles.values(), *_listed(arguments.exclude, names)}
    covariates = [name for name in dict.fromkeys(chosen or names) if name not in unwanted]
    if not covariates:
        raise InputError(
            "No column is left to be a covariate. A fit needs at least one column besides the "
            f"outcome{' and the treatment' * ('treatment' in roles)}."
        )
    check_width(len(covariates))
    return covariates


def _groups(table: Table, given: str, categorical: list[str], rows: np.ndarray) -> pd.Series:
    from ppk_torch.analysis.columns import MAX_GROUPS, MAX_LEVELS

    name = require_column(given, table.names)
    column = table.column(name, "category" if name in categorical else None)[0][rows]
    if name not in categorical and column.dtype.kind in "fiM":
        # Whole numbers would be taken for labels, where many values should be cut at quartiles.
        many = column.dtype.kind == "i" and column.nunique() > MAX_LEVELS
        return column.astype(float) if many else column
    found = Labels(column)
    if len(found.keys) > MAX_GROUPS:
        raise InputError(
            f"--by {name} makes {len(found.keys):,} groups, and the limit is {MAX_GROUPS:,}. "
            "Choose a column with fewer values."
        )
    return pd.Series(found.values(), column.index, name=name)


def _named_arms(table: Table, treatment: pd.Series, arguments: Namespace) -> tuple[object, object]:
    """The treated and the control, where named or told by Stata's codes.

    Checked here so that a wrong column is reported before torch is loaded.
    """
    given = arguments.treated, arguments.control
    try:
        arms = learn_treatment(treatment, arguments.treatment_kind, *given)[0]
    except InputError as error:
        if (codes := table.codes.get(str(treatment.name))) is None:
            raise
        # Stata's labels may say nothing, where the 0 and 1 behind them do.
        codes = codes[treatment.index]
        try:
            return None, treatment[codes == Arms.learn(codes, *given).control].iloc[0]
        except InputError:
            raise error from None
    if arguments.propensity_score and isinstance(arms, Arms) and len(arms.labels) > 2:
        raise InputError(
            "--propensity-score is one column, and cannot be combined with several arms. Leave it "
            "out, or pass each arm's chance to fit(propensity_score=) in Python."
        )
    for end in arguments.contrast or ():
        arms.encode(end, 1)
    return None if given[0] is None else arms.treated, None if given[1] is None else arms.control
