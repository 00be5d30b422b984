"""A file's treatment column, and which of its values the options or its labels make the control."""

from argparse import Namespace
from contextlib import suppress

import pandas as pd

from ppk_torch.data.sharing import examples
from ppk_torch.data.text import key
from ppk_torch.errors import DataWarning, InputError
from ppk_torch.io.coding import Coding
from ppk_torch.io.table import Table
from ppk_torch.runtime.warning import warn
from ppk_torch.treatments.labels import label_codes, read_labels
from ppk_torch.treatments.reading import holds_amounts, read_treatment


def read_arms(table: Table, name: str, arguments: Namespace, notes: list[str]) -> pd.Series:
    """The treatment as labels, or as numbers if it is a dose. Its coding is added to the notes."""
    column, remark = table.cells[name], ""
    if coding := table.codings.get(name):
        answers = coding.answers(kept=[arguments.treated, arguments.control])
        worded = answers.is_category or (len(answers.present) == 2 and answers.labelled)
        column, remark = answers.words() if worded else answers.codes, coding.legend(answers)
    seen = examples(column, table.shards)
    if arguments.treated is None and holds_amounts(seen, arguments.treatment_kind):
        column, remark = table.column(name, "number")
    if coding and remark:
        notes.append(f"Column {name!r} was read as: {remark}.")
    return column


def named_arms(
    table: Table, treatment: pd.Series, arguments: Namespace, notes: list[str]
) -> tuple[object, object]:
    """The treated and the control, where named or told by Stata's or SPSS's codes.

    Checked here so that a wrong column is reported before torch is loaded.
    """
    given = arguments.treated, arguments.control
    if coding := table.codings.get(str(treatment.name)):
        coding = Coding(coding.codes[treatment.index], coding.labels)
        given = _arm_named(coding, treatment, given[0]), _arm_named(coding, treatment, given[1])
    try:
        found = read_treatment(treatment, arguments.treatment_kind, *given, table.shards)[0]
    except InputError:
        if coding and given == (None, None):
            with suppress(InputError):
                return None, _coded_control(coding, treatment, notes)
        raise
    if asks_for_rule(arguments) and not found.allows("policy_tree") and not arguments.contrast:
        raise InputError(
            "A rule chooses among arms, and the treatment is a dose. Name two doses to choose "
            "between with --contrast FROM TO."
        )
    for end in arguments.contrast or ():
        found.encode(end, 1)
    control, treated = map(found.decode, found.pairs[0])
    return None if given[0] is None else treated, None if given[1] is None else control


def asks_for_rule(arguments: Namespace) -> bool:
    settings = arguments.cost, arguments.budget, arguments.depth, arguments.min_leaf
    return arguments.policy or any(own is not None for own in settings)


def _arm_named(coding: Coding, treatment: pd.Series, name: str | None) -> object:
    """The arm that an option names by its code. A label, or anything else, stays as it is.

    The estimator would take 1 for "Yes", even where it is the code of "No".
    """
    if name is None or key(name) in map(key, treatment.unique()):
        return name
    for code in coding.present:
        if key(code) == key(name):
            return treatment[coding.codes == code].iloc[0]
    return name


def _coded_control(coding: Coding, treatment: pd.Series, notes: list[str]) -> object:
    """The control among labels that the estimator cannot place, such as "1. Ja" and "2. Nein"."""

    def control_by(column: pd.Series) -> object:
        return treatment[label_codes(column, read_labels(column, None, None)) == 0].iloc[0]

    with suppress(InputError):
        return control_by(coding.words(bare=True))
    if flags := coding.yes_and_no():
        return control_by(coding.codes.map(flags))
    control = control_by(coding.codes)
    if coding.present == [1, 2]:
        notes.append(
            f"The labels of the treatment {treatment.name!r} do not say which is the control, so "
            f"code 1, {control!r}, was taken. If it is the other, every effect has the wrong sign. "
            "Name it with --control."
        )
        warn(notes[-1], DataWarning)
    return control
