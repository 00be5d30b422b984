"""One fit, from a checked sample to its value, and the same fit again on other rows."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from sklearn.exceptions import ConvergenceWarning

from ppk_torch.data.wording import join
from ppk_torch.errors import InputError, PPKWarning
from ppk_torch.families.link import Link
from ppk_torch.fitted.fit import Fit
from ppk_torch.fitted.local_score import LocalScore
from ppk_torch.fitted.queries import condition, posterior
from ppk_torch.fitting.agreement import require_same_rows
from ppk_torch.fitting.assignment import REGRESSIONS
from ppk_torch.fitting.default.steps import tune_default
from ppk_torch.fitting.family_choice import choose_family
from ppk_torch.fitting.options import Options
from ppk_torch.fitting.other_rows import for_all_rows
from ppk_torch.fitting.paper import tune_paper
from ppk_torch.optimisers.lbfgs import unsettled
from ppk_torch.runtime.autograd import lasting
from ppk_torch.runtime.guards import guarded
from ppk_torch.runtime.memo import remember
from ppk_torch.runtime.reuse import forget
from ppk_torch.runtime.threads import passes_within, thread_count
from ppk_torch.runtime.warning import warn
from ppk_torch.study.preparation import unnamed_kinds
from ppk_torch.study.sample import Sample


def fit_sample(sample: Sample, options: Options, parameters: Mapping[str, Any]) -> Fit:
    """Tune and condition a model. ``options`` were read from the estimator's ``parameters``."""
    thread_count()  # before any tensor work, which could catch another fit changing its own
    if options.propensity is not None:
        sample.treatment.require("propensity")
    if sample.randomized:
        sample.treatment.require("randomized")
        options = replace(options, same_chances=sample.known_scores is None)
    require_same_rows(sample, options)
    kinds = unnamed_kinds(parameters) + ["event="] * (sample.family is not None)
    if options.preset == "paper" and kinds:
        raise InputError(f"The paper's model cannot take {join(kinds)}. Use the default preset.")
    learning = sample.at(sample.in_fit)
    family, reason = choose_family(learning, options)
    scale = (0.0, 1.0)
    if options.standardize_outcome:
        scale = family.standardise(learning.outcomes.modelled, sample.shards)
    tune = tune_paper if options.preset == "paper" else tune_default
    with lasting(), guarded(), passes_within(options.resources.memory_budget):
        tuned, mix, settled = tune(learning, Link(family, *scale), options)
        tuned = for_all_rows(tuned, sample, options)
        conditioned = condition(tuned.model.eval(), options.resources, mix)
    if any(isinstance(part, LocalScore) for part in tuned.input_map.weighting.parts):
        forget(REGRESSIONS)  # which hold the smooth parts alone
    for note in tuned.notes:
        warn(note, PPKWarning)
    if not settled:
        tuned = replace(tuned, notes=(*tuned.notes, unsettled(options.max_iter)))
        warn(tuned.notes[-1], ConvergenceWarning)
    fit = Fit(
        **vars(tuned),
        sample=sample,
        parameters=parameters,
        preset=options.preset,
        mixture=conditioned.mixture,
        family_reason=reason,
        lower_is_better=options.lower_is_better,
        resources=options.resources,
    )
    remember(posterior, fit, conditioned)
    return fit


def refit(fit: Fit, sample: Sample, **changes: Any) -> Fit:
    """The fit's own procedure and family on a ``sample``, in this process, with some changes."""
    asked = fit.parameters["family"]
    is_chosen = isinstance(asked, str) and sample.family is None
    parameters = {
        **fit.parameters,
        "family": fit.link.family.name if is_chosen else asked,
        "device": fit.model.train_targets.device,
        "distributed": False,
        "random_state": copy.deepcopy(fit.parameters["random_state"]),
        **changes,
    }
    return fit_sample(sample, Options.read(parameters), parameters)
