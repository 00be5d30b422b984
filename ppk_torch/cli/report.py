"""``ppk report``"""

from argparse import Namespace
from pathlib import Path
from typing import Any

from ppk_torch.cli import by_arm, console
from ppk_torch.cli.arms import asks_for_rule
from ppk_torch.cli.inputs import listed
from ppk_torch.cli.paths import check_paths
from ppk_torch.cli.saved import open_model
from ppk_torch.data.frames import require_column
from ppk_torch.errors import InputError


def run(arguments: Namespace) -> None:
    check_decisions(arguments)
    path = arguments.report or f"{Path(arguments.model).stem}.html"
    check_paths({"--report": path}, model=arguments.model)
    model = open_model(arguments, distributed=False, leads=True)
    if not hasattr(model, "effect"):
        raise InputError(
            "This model is a plain regression, and a report is of effects. Use ppk predict."
        )
    from ppk_torch.estimator import first_fit
    from ppk_torch.report import write_report

    model = model if arguments.outcome is None else model.outcome(arguments.outcome)
    model = model.contrast(*arguments.contrast) if arguments.contrast else model
    require_one_outcome(arguments, len(model.outcomes_), "Name one with --outcome.")
    names = list(first_fit(model).sample.encoder.covariates)
    cost = None if arguments.cost is None else by_arm.read("--cost", arguments.cost, names, str)
    write_report(
        model,
        path,
        by=arguments.by and require_column(arguments.by, names),
        benchmark=listed(arguments.benchmark, names) or None,
        times=arguments.times,
        policy=find_rule(model, arguments, cost, 0.05),
        title=arguments.title,
        labels=dict(arguments.label),
    )
    console.tell(f"wrote {path}")


def check_decisions(arguments: Namespace) -> None:
    if arguments.times <= 0 or (arguments.times != 1 and not arguments.benchmark):
        raise InputError("--times takes a number above 0, by which to multiply a --benchmark.")


def require_one_outcome(arguments: Namespace, n_outcomes: int, remedy: str) -> None:
    if n_outcomes > 1 and asks_for_rule(arguments):
        raise InputError(f"A rule is chosen for one outcome, and there are {n_outcomes}. {remedy}")


def find_rule(model: Any, arguments: Namespace, cost: Any, alpha: float) -> Any:
    """The tree that the options ask for, if any."""
    if not asks_for_rule(arguments):
        return None
    given = {"max_depth": arguments.depth, "budget": arguments.budget, "cost": cost}
    settings = {name: value for name, value in given.items() if value is not None}
    return model.policy_tree(**settings, min_leaf=arguments.min_leaf, alpha=alpha)
