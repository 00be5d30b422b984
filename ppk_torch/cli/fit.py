"""``ppk fit``"""

import sys
from argparse import Namespace
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ppk_torch.cli import console, outputs
from ppk_torch.cli.arms import asks_for_rule
from ppk_torch.cli.inputs import Study, read_study
from ppk_torch.cli.launch import Launch, launch
from ppk_torch.cli.report import check_decisions, find_rule, require_one_outcome
from ppk_torch.errors import DriftWarning, InputError
from ppk_torch.runtime.warning import silenced

if TYPE_CHECKING:
    from ppk_torch.estimator import PropensityPatchworkKriging


def run(arguments: Namespace) -> None:
    if arguments.json and arguments.effects == "-":
        raise InputError("--json and --effects - both need standard output. Name an effects file.")
    if arguments.outcomes and not arguments.effects:
        raise InputError("--outcomes adds columns to the effects file. Name one with --effects.")
    if (arguments.title or arguments.label) and not arguments.report:
        raise InputError("--title and --label are for the report. Name one with --report.")
    check_decisions(arguments)
    if arguments.export and arguments.paper:
        raise InputError("--paper predicts from the training rows, so use --model, not --export.")
    names = ("effects", "model", "report", "export")
    written = {f"--{name}": getattr(arguments, name) for name in names}
    with launch(arguments, arguments.distributed or console.launched()) as ranks:
        ranks.check_paths(written)
        study = read_study(arguments, ranks.shards)
        outputs.check_room(arguments.effects, len(study.X))
        _check_study(study, ranks)
        model = _fit(study, arguments, ranks.distributed)
        if arguments.model and ranks.answers:
            # The fit is what took the time, so it is saved before anything else can fail.
            _by_position(model, study).save(arguments.model)
        view = model.contrast(*arguments.contrast) if arguments.contrast else model
        fitted = view.effect_table(alpha=arguments.alpha) if arguments.effects else None
        if not ranks.shards.alone:
            _answer(model, view, fitted, study, ranks)
    # One process can do the rest, and the others need not wait for it.
    if ranks.shards.alone and console.leads():
        _answer(model, view, fitted, study, ranks)
    for path in written.values():
        if path not in (None, "-") and console.leads():
            console.tell(f"wrote {path}")


def _check_study(study: Study, ranks: Launch) -> None:
    """Refuse before the fit what could not be done after it."""
    arguments, n_outcomes = ranks.arguments, study.y.shape[1]
    remedy = "Save the model, and run ppk report MODEL --outcome NAME --policy."
    require_one_outcome(arguments, n_outcomes, remedy)
    if asks_for_rule(arguments) and not study.X.shape[1]:
        raise InputError("A rule chooses rows by their covariates, and there are none. Keep some.")
    kind = next((f"--{role}" for role in ("instrument", "unit") if role in study.beside), None)
    asked = {
        "--outcomes": arguments.outcomes,
        "--benchmark": study.benchmark,
        "A rule": kind == "--unit" and asks_for_rule(arguments),
    }
    if kind and (refused := [name for name, own in asked.items() if own]):
        raise InputError(f"{refused[0]} cannot be combined with {kind}. Leave it out.")
    if n_outcomes > 1 and arguments.model and not ranks.shards.alone:
        raise InputError(
            "A model that is saved in parts holds one outcome, and --outcome names several. Use "
            "--export, or fit each on its own."
        )


def _answer(
    whole: "PropensityPatchworkKriging",
    model: "PropensityPatchworkKriging",
    fitted: pd.DataFrame | None,
    study: Study,
    ranks: Launch,
) -> None:
    """``model`` is the ``whole`` one, or its contrast that was asked for."""
    arguments = ranks.arguments
    if fitted is not None:
        effects = _for_every_row(model, fitted, study, arguments.alpha)
        if arguments.outcomes:
            effects = outputs.with_outcomes(effects, model, study.X, arguments.alpha)
        ranks.write_effects(effects, study.ids)
    decisions: dict[str, Any] = {"policy": find_rule(model, arguments, study.cost, arguments.alpha)}
    if arguments.model and decisions["policy"]:
        _by_position(whole, study).save(arguments.model, policy=decisions["policy"])
    if study.benchmark:
        decisions["bounds"] = model.confounding_bounds(
            benchmark=study.benchmark, alpha=arguments.alpha, times=arguments.times
        )
    if arguments.report:
        from ppk_torch.report import write_report

        # The page keeps its 95% intervals.
        policy = decisions["policy"]
        policy = (
            policy if arguments.alpha == 0.05 else find_rule(model, arguments, study.cost, 0.05)
        )
        write_report(
            model,
            arguments.report,
            by=study.groups,
            notes=study.notes,
            left_out=study.n_left_out,
            benchmark=study.benchmark or None,
            times=arguments.times,
            policy=policy,
            title=arguments.title,
            labels=dict(arguments.label),
        )

    from ppk_torch.cli.results import as_json, as_text

    if arguments.json:
        summary = as_json(model, study, arguments.alpha, **decisions)
    else:
        summary = as_text(model, study, arguments.alpha, times=arguments.times, **decisions)
    if console.leads():
        print(summary, file=sys.stderr if arguments.effects == "-" else sys.stdout)
    if arguments.export:  # last, since a model may turn out to need its rows
        model.export(arguments.export, policy=decisions["policy"])


def _fit(
    study: Study, arguments: Namespace, distributed: bool | str
) -> "PropensityPatchworkKriging":
    # Imported late, so that a mistake in the file or the options is reported at once.
    from ppk_torch.estimator import PropensityPatchworkKriging

    options: dict[str, Any] = study.options | {
        "preset": "paper" if arguments.paper else "default",
        "optimizer": arguments.optimizer or ("grid" if arguments.paper else "lbfgs"),
        "grid": arguments.grid,
        "standardize_outcome": arguments.standardize_outcome,
        "random_state": arguments.seed,
        "distributed": distributed,
        "verbose": arguments.verbose if console.leads() else False,
    }
    model = PropensityPatchworkKriging(**{k: v for k, v in options.items() if v is not None})
    rows = slice(None) if study.complete.all() else study.complete
    X, y, treatment = (each.iloc[rows] for each in (study.X, study.y, study.treatment))
    return model.fit(X if X.shape[1] else None, y, treatment=treatment, **study.beside)


def _by_position(model: "PropensityPatchworkKriging", study: Study) -> "PropensityPatchworkKriging":
    """The model with its rows numbered from 0, as pandas reads the file, and no longer by line."""
    from ppk_torch.estimator import first_fit, with_fits

    sample = first_fit(model).sample
    places = sample.shards.positions(len(study.X))
    # An empty shard has no index of its own.
    index = pd.Index(
        places[study.X.index.get_indexer(sample.index)] if len(sample.y) else places[:0]
    )
    return with_fits(model, lambda fit: replace(fit, sample=replace(fit.sample, index=index)))


def _for_every_row(
    model: "PropensityPatchworkKriging", fitted: pd.DataFrame, study: Study, alpha: float
) -> pd.DataFrame:
    """A row that was left out of the fit still has covariates, and so an effect."""
    if not study.n_left_out:
        return fitted
    with silenced(DriftWarning):
        others = model.effect_table(study.X[~study.complete], alpha=alpha)
    positions = np.concatenate([np.flatnonzero(study.complete), np.flatnonzero(~study.complete)])
    return pd.concat([fitted, others]).iloc[np.argsort(positions)]
