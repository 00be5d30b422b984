"""``ppk predict``"""

from argparse import Namespace
from typing import Any

import pandas as pd

from ppk_torch.cli import by_arm, console, outputs
from ppk_torch.cli.inputs import needed_covariates, read_data
from ppk_torch.cli.launch import Launch, launch
from ppk_torch.cli.paths import is_folder
from ppk_torch.cli.regress import prediction_table
from ppk_torch.cli.saved import open_model, read_covariates
from ppk_torch.data.frames import require_column
from ppk_torch.errors import DataWarning, InputError
from ppk_torch.runtime.shards import Shards
from ppk_torch.runtime.warning import silenced


def run(arguments: Namespace) -> None:
    with launch(arguments, console.launched() and is_folder(arguments.data)) as ranks:
        _predict(arguments, ranks)


def _predict(arguments: Namespace, ranks: Launch) -> None:
    written = {"--effects": arguments.effects, "--curves": arguments.curves}
    ranks.check_paths(written, arguments.model)
    model = open_model(arguments, ranks.distributed, ranks.leads)
    regression = not hasattr(model, "effect")
    of_arms = {"--outcomes": arguments.outcomes, "--contrast": arguments.contrast}
    of_arms["--cost"] = arguments.cost is not None
    of_arms["--outcome"] = arguments.outcome
    of_arms["--elapsed"] = arguments.elapsed is not None
    of_arms["--curves"] = arguments.curves
    if regression and (flag := next(filter(of_arms.get, of_arms), None)):
        raise InputError(f"This model is a plain regression, and has no arms. Leave out {flag}.")
    model = model if arguments.outcome is None else model.outcome(arguments.outcome)
    model = model.contrast(*arguments.contrast) if arguments.contrast else model
    model = model if arguments.elapsed is None else model.contrast(elapsed=arguments.elapsed)
    if arguments.cost is not None and len(model.outcomes_) > 1:
        raise InputError("--cost is in the units of one outcome. Name it with --outcome.")
    if arguments.curves and model.horizon_ is None:
        raise InputError("--curves needs a model that was fitted with --event. Leave it out.")
    all_needed = bool(regression or arguments.outcomes or arguments.curves)
    encoder, needed = needed_covariates(model, all_needed=all_needed)

    table = read_data(arguments, needed, ranks.shards)
    outputs.check_room(arguments.effects, len(table.cells))
    ids = None if arguments.id is None else table.cells[require_column(arguments.id, table.names)]
    for note in table.notes if ranks.leads else ():
        console.tell(f"note: {note}")

    X = read_covariates(table, encoder, needed)
    curves = _curves(model, X, ids, arguments.alpha, ranks.shards) if arguments.curves else None
    if regression:
        effects = prediction_table(model, X, arguments.alpha)
    else:
        effects = model.effect_table(X, alpha=arguments.alpha)
    if arguments.outcomes:
        effects = outputs.with_outcomes(effects, model, X, arguments.alpha)
    if not regression and (arguments.cost is not None or model.policy_):
        effects["rule"] = _arms(
            model, X, effects, by_arm.from_table("--cost", arguments.cost, table)
        )
    ranks.write_effects(effects, ids)
    if not ranks.leads:
        return
    if curves is not None:
        outputs.write_effects(*curves, arguments.curves)
    for path in written.values():
        if path not in (None, "-"):
            console.tell(f"wrote {path}")


def _curves(
    model: Any, X: pd.DataFrame, ids: pd.Series | None, alpha: float, shards: Shards
) -> tuple[pd.DataFrame, pd.Series | None]:
    """The survival curves, with the id that each of their rows is about."""
    from ppk_torch.inference.survival import MOST_GROUPS

    if ids is None:
        return model.survival_curve(X, alpha=alpha).reset_index(), None
    if shards.any(ids.nunique() > MOST_GROUPS):
        raise InputError(
            f"--curves gives curves for at most {MOST_GROUPS} values of --id, and {ids.name!r} has "
            "more. Give fewer rows, name a column of groups, or leave out --id."
        )
    table = model.survival_curve(X, by=ids.rename("id"), alpha=alpha).reset_index()
    return table, table.pop("id").rename(ids.name)


def _arms(model: Any, X: pd.DataFrame, effects: pd.DataFrame, cost: Any) -> Any:
    """Each row's arm: the one whose effect most exceeds the ``cost``, or that of the saved rule."""
    from ppk_torch.inference.subjects import Subjects
    from ppk_torch.policy.other_rules import arms_for_cost

    if cost is None:
        with silenced(DataWarning):  # the effects have said whatever is odd about these rows
            return model.policy_.predict(X)
    if not model.contrasts_[0].named and not model.fit_.sample.treatment.allows("policy_tree"):
        raise InputError(
            "A rule chooses among arms, and the treatment is a dose. Name two doses to choose "
            "between with --contrast FROM TO."
        )
    with silenced(DataWarning):
        rows = Subjects.read(model.contrasts_[0], X, allow_empty=True)
    return arms_for_cost(model.contrasts_, rows, effects.filter(regex="^effect").to_numpy(), cost)
