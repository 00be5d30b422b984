"""``ppk check``"""

import json
import warnings
from argparse import Namespace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ppk_torch.cli import by_arm, console
from ppk_torch.cli.arms import read_arms
from ppk_torch.cli.chances import declared_chances
from ppk_torch.cli.inputs import listed, read_data
from ppk_torch.cli.paths import check_paths
from ppk_torch.cli.saved import open_model, read_covariates
from ppk_torch.data import wording
from ppk_torch.data.frames import find_column, require_column
from ppk_torch.data.sharing import examples
from ppk_torch.errors import DataWarning, InputError, PPKWarning
from ppk_torch.io.table import Table
from ppk_torch.runtime.atomic import atomic_write
from ppk_torch.runtime.shards import ALONE
from ppk_torch.runtime.warning import warn
from ppk_torch.treatments.labels import missing_treatments

if TYPE_CHECKING:
    from ppk_torch.policy.checkup import Checkup
    from ppk_torch.study.sample import Sample

# The exit status when --fail-on is met. An error has 1 or 2.
FAILED = 3
_FOR_OUTCOMES = ("outcome", "treatment", "rule", "against")


def run(arguments: Namespace) -> int:
    check_paths({"--report": arguments.report}, arguments.data, arguments.model)
    model = open_model(arguments, distributed=False, leads=True)
    if not hasattr(model, "effect"):
        raise InputError(
            "This model is a plain regression, and ppk check judges effects. Compare the "
            "predictions of ppk predict with the outcomes instead."
        )
    if len(names := model.outcomes_) > 1:
        if arguments.outcome is None:
            raise InputError(
                f"ppk check judges one outcome, and this model has {wording.listing(names)}. Name "
                "one with --outcome."
            )
        model = model.outcome(arguments.outcome)
        # It has named the model's outcome, which the data need not have.
        arguments.outcome = None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", PPKWarning)
        checkup = _check_up(model, arguments)
    notes = list(
        dict.fromkeys(str(own.message) for own in caught if issubclass(own.category, PPKWarning))
    )
    for note in notes:
        console.tell(f"warning: {note}")
    if arguments.report:
        from ppk_torch.report.check_page import render_check

        with atomic_write(arguments.report) as file:
            file.write(render_check(checkup, notes).encode("utf-8", errors="replace"))
        console.tell(f"wrote {arguments.report}")
    from ppk_torch.text.checkup import checkup_lines

    text = _as_json(checkup, notes) if arguments.json else "\n".join(checkup_lines(checkup))
    print(console.printable(text))
    found = {"drift": checkup.drifted, "checks": checkup.failed}
    return FAILED * any(own for name, own in found.items() if arguments.fail_on in (name, "any"))


def _check_up(model: Any, arguments: Namespace) -> "Checkup":
    from ppk_torch.diagnostics.validation import HeldOut
    from ppk_torch.policy.checkup import check_up

    sample, policy = model.fit_.sample, model.policy_ if arguments.cost is None else None
    if arguments.contrast:
        model = model.contrast(*arguments.contrast)
    elif policy and not policy.is_of(model.contrasts_) and len(policy.arms) == 2:
        model = model.contrast(*policy.arms)
    policy = policy if policy and policy.is_of(model.contrasts_) else None
    table = read_data(arguments, sample.modifiers or sample.encoder.used, ALONE)
    for note in table.notes:
        console.tell(f"note: {note}")
    given = _observed(table, sample, arguments)
    needed = sample.encoder.used if given or not sample.modifiers else sample.modifiers
    X = read_covariates(table, sample.encoder, needed)
    if not given:
        return check_up(model.contrasts_, X, None, None, 0, None)
    treatment = given["treatment"]
    if (gaps := missing_treatments(treatment, None, None, examples(treatment, ALONE))).any():
        count = wording.count(int(gaps.sum()), "row")
        warn(f"Left out of the checks: {count} without a treatment.", DataWarning)
    given = {name: column[~gaps] for name, column in given.items()}
    rule = given.pop("rule", None)
    held_out = HeldOut(X[~gaps], **given)
    cost = by_arm.from_table("--cost", arguments.cost, table, ~gaps)
    return check_up(model.contrasts_, X, held_out, policy, 0 if cost is None else cost, rule)


def _observed(table: Table, sample: "Sample", arguments: Namespace) -> dict[str, Any]:
    """The columns that judge the model, by their arguments' names. Empty without outcomes."""

    def numbers(name: str) -> pd.Series:
        return table.column(require_column(name, table.names), "number")[0]

    def arms(name: str) -> pd.Series:
        reading = Namespace(treated=None, control=None, treatment_kind=sample.treatment.nouns.kind)
        return read_arms(table, require_column(name, table.names), reading, [])

    outcome = arguments.outcome or sample.outcome_name
    treatment = arguments.treatment or sample.treatment.name
    if find_column(outcome, table.names) is None or np.isnan(numbers(outcome)).all():
        if arguments.fail_on == "checks" or any(getattr(arguments, own) for own in _FOR_OUTCOMES):
            raise InputError(
                f"These options need outcomes, and the data have none in a column {outcome!r}. "
                "Name that column with --outcome, or check the drift alone."
            )
        return {}
    asks = arguments.fail_on == "checks" or any(getattr(arguments, own) for own in _FOR_OUTCOMES)
    if not (sample.treatment.allows("calibration") or asks):
        warn("A panel cannot be checked against outcomes, so this is the drift alone.", DataWarning)
        return {}
    sample.treatment.require("calibration", what="A check against outcomes")
    if arguments.treatment is None and find_column(treatment, table.names) is None:
        raise InputError(
            f"The data have outcomes, but no treatment {treatment!r}. Name its column with "
            "--treatment."
        )
    given: dict[str, Any] = {"y": numbers(outcome), "treatment": arms(treatment)}
    if (chances := declared_chances(arguments, table, sample.treatment)) is not None:
        given["propensity_score"] = chances
    if instrument := arguments.instrument or sample.treatment.roles.get("instrument"):
        given["instrument"] = numbers(instrument)
    if arguments.event:
        given["event"] = numbers(arguments.event)
    if arguments.weights:
        given["sample_weight"] = numbers(arguments.weights)
    if arguments.cluster:
        given["cluster"] = table.cells[require_column(arguments.cluster, table.names)]
    if names := listed(arguments.against, table.names):
        given["effects"] = pd.concat(map(numbers, names), axis=1).squeeze(axis=1)
    if arguments.rule:
        given["rule"] = arms(arguments.rule)
    return given


def _as_json(checkup: "Checkup", notes: list[str]) -> str:
    from ppk_torch.cli.results import records

    def rows(table: pd.DataFrame | None) -> Any:
        return None if table is None else records(table.reset_index(names="name"))

    checks = [
        {"check": own.name, "arm": own.arm, "failed": own.failed}
        | {"estimates": rows(own.table), "other": rows(own.other)}
        for own in checkup.results
    ]
    content = {
        "n_rows": checkup.n_rows,
        "has_outcomes": checkup.has_outcomes,
        "drifted": checkup.drifted,
        "failed": list(dict.fromkeys(own.name for own in checkup.failed)),
        "drift": records(checkup.drift.reset_index()),
        "checks": checks,
        "notes": notes,
    }
    return json.dumps(content, indent=2, allow_nan=False)
