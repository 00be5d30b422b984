"""One fit, from a checked sample to a frozen state."""

import torch
from sklearn.exceptions import ConvergenceWarning

from ppk_torch.data import Sample
from ppk_torch.data.wording import join
from ppk_torch.errors import InputError, PPKWarning
from ppk_torch.families import Link, choose_family
from ppk_torch.optimisers.lbfgs import unsettled
from ppk_torch.presets.agreement import require_same_rows
from ppk_torch.presets.default.steps import tune_default
from ppk_torch.presets.fitted import condition
from ppk_torch.presets.options import Options
from ppk_torch.presets.paper import tune_paper
from ppk_torch.presets.state import FittedState
from ppk_torch.runtime.threads import thread_count
from ppk_torch.runtime.warning import warn


def fit_state(sample: Sample, options: Options) -> FittedState:
    thread_count()  # before any tensor work, which could catch another fit changing its own
    _check_design(sample, options)
    require_same_rows(sample, options)
    family = choose_family(
        sample.y, sample.outcome_name, options.family, options.preset, sample.shards
    )
    link = Link(family.name, 0.0, 1.0)
    if options.standardize_outcome:
        link = Link(family.name, *link.kind.standardise(sample.y, sample.shards))
    tune = tune_paper if options.preset == "paper" else tune_default
    with torch.inference_mode(False), torch.no_grad():
        tuned = tune(sample, link, options)
        posterior = condition(tuned.model.eval(), options.resources, tuned.mix)
    notes = tuned.notes
    for note in notes:
        warn(note, PPKWarning)
    if not tuned.settled:
        notes += (unsettled(options.max_iter),)
        warn(notes[-1], ConvergenceWarning)
    state = FittedState(
        sample=sample,
        preset=options.preset,
        scores=tuned.scores,
        input_map=tuned.input_map,
        model=tuned.model,
        mixture=posterior.mixture,
        link=tuned.link,
        family_reason=family.reason,
        guess=tuned.guess,
        hyperparameters=tuned.hyperparameters,
        notes=notes,
        resources=options.resources,
        origins=tuned.origins,
        lower_is_better=options.lower_is_better,
    )
    return state.holding(posterior)


def _check_design(sample: Sample, options: Options) -> None:
    used = {
        "several arms": sample.n_arms > 2,
        "a dose": not sample.n_arms,
        "cluster": sample.sampling.clusters is not None,
        "sample_weight": sample.sampling.weights is not None,
        "effect_modifiers": sample.modifiers is not None,
    }
    if options.preset == "paper" and (names := [name for name in used if used[name]]):
        raise InputError(
            f"preset='paper' cannot be combined with {join(names)}: the paper's model is for two "
            "arms of equal, independent rows. Use the default preset."
        )
    if used["a dose"] and options.propensity is not None:
        raise InputError(
            "propensity is a classifier of arms, and cannot be combined with a dose. Leave it "
            "out, or use treatment_kind='arms'."
        )
