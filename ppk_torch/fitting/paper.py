"""The paper's model: independent regional GPs of amplitude 1, with w = t."""

import itertools
import math
from dataclasses import replace

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ppk_torch.data.sampling import Sampling
from ppk_torch.data.warp import Warp
from ppk_torch.data.wording import join
from ppk_torch.errors import InputError
from ppk_torch.families.link import Link
from ppk_torch.fitted.fit import Mix, Origins, Tuned
from ppk_torch.fitted.input_map import InputMap
from ppk_torch.fitting.assignment import fit_assignment
from ppk_torch.fitting.data_units import with_standardised_kernels
from ppk_torch.fitting.hyperparameters import assign_table, read_hyperparameters, to_table
from ppk_torch.fitting.kernels import named_kernel, own_kernel
from ppk_torch.fitting.options import Options
from ppk_torch.fitting.partitions import axes_on, named_columns, tree_sizes
from ppk_torch.fitting.thinning import fit_on_some
from ppk_torch.gp.columns import covariates_of
from ppk_torch.gp.likelihood import PatchworkLikelihood
from ppk_torch.gp.model import PatchworkGP
from ppk_torch.gp.patchwork_kernel import PatchworkKernel
from ppk_torch.gp.treatment_kernel import TreatmentEffectKernel
from ppk_torch.gp.trend_kernel import log_scale
from ppk_torch.optimisers.grid import grid_lengthscales, search_grid
from ppk_torch.optimisers.lbfgs import Knob, minimise, registered_priors
from ppk_torch.optimisers.objective import Objective
from ppk_torch.regions.assignment import Regions, tie_break_direction
from ppk_torch.regions.cuts import choose_sizes, equal_count_cuts
from ppk_torch.regions.partition import Partition, chain_partition, to_regions, tree_partition
from ppk_torch.runtime.shards import Shards
from ppk_torch.runtime.threads import Workers, workers
from ppk_torch.solver.mixture import Mixture
from ppk_torch.study.sample import Sample
from ppk_torch.treatments.protocol import Regressed
from ppk_torch.treatments.scores.models import LogisticScore, fit_logistic, refit_logistic
from ppk_torch.treatments.scores.thinning import MOST_ROWS

# The likelihood has several peaks, so each region starts from the best of these multiples of √p.
_STARTS = (0.3, 0.9, 2.7)


def tune_paper(sample: Sample, link: Link, options: Options) -> tuple[Tuned, Mix, bool]:
    """The tuned model, how its mixture is weighed, and whether the tuning settled."""
    _check_design(sample)
    options = with_standardised_kernels(options, sample.encoder, Warp.identity(), link.unit)
    targets = (sample.y - link.centre) / link.unit
    assignment, propensities = fit_assignment(
        sample, sample.x, sample.sampling, options, _in_sample_logistic
    )
    known = sample.known_scores is not None
    uncut = Regions(assignment.score, np.zeros(sample.x.shape[1]), np.empty(0), known)
    regions, partition = (_tree if options.may_branch else _chain)(sample, uncut, options)
    input_map = InputMap(Warp.identity(), assignment, regions, logit_scale=None, centred=False)
    shards, inputs, origins = sample.shards, input_map(sample.x, sample.t), None
    route = to_regions(input_map.region(sample.x), partition.n_regions, shards)
    rows, outcomes = (options.tensor(route.forth(part)) for part in (inputs, targets))
    model = paper_model(rows, outcomes, partition, options)
    if not shards.alone:
        pool = route.back(shards.positions(len(model.train_targets)))
        origins = Origins(pool, np.ones(len(pool)))
    labels = {"lengthscale": sample.encoder.names}
    objective = Objective(model, options.resources, sharded=True)
    notes, settled = _outcome_notes(sample, targets), True
    with workers(len(objective.batches), options.device) as pool:
        if options.optimizer == "lbfgs" and options.hyperparameters is None:
            _choose_starts(objective, options, pool)
        if options.hyperparameters is not None:
            assign_table(model, read_hyperparameters(options.hyperparameters), labels)
        if options.optimizer == "lbfgs":
            settled = minimise(
                objective,
                _knobs(model, objective.n_rows),
                lambda: registered_priors(model),
                pool,
                options.max_iter,
                options.resources.verbose,
                tolerance=0.005 * partition.n_regions,
            )
    if options.optimizer == "grid":
        notes += _apply_grid(objective, options)
    tuned = Tuned(
        input_map=input_map,
        propensities=propensities,
        model=model,
        link=link,
        hyperparameters=to_table(model, labels),
        origins=origins,
        notes=notes,
    )
    return tuned, Mixture.single, settled


def _check_design(sample: Sample) -> None:
    used = [
        sample.treatment.nouns.beyond_paper,
        "cluster" * (sample.sampling.clusters is not None),
        "sample_weight" * (sample.sampling.weights is not None),
        "effect_modifiers" * (sample.modifiers is not None),
    ]
    if names := list(filter(None, used)):
        raise InputError(
            f"preset='paper' cannot be combined with {join(names)}: the paper's model is for two "
            "arms of equal, independent rows. Use the default preset."
        )


def _chain(sample: Sample, uncut: Regions, options: Options) -> tuple[Regions, Partition]:
    n_regions, n_points = choose_sizes(sample.n_rows, options.n_regions, options.n_boundary_points)
    cuts = equal_count_cuts(uncut.score(sample.x), n_regions, sample.shards)
    regions = replace(uncut, cuts=cuts)
    points = regions.boundary_points(
        sample.x, sample.encoder.continuous, n_points, spread=False, shards=sample.shards
    )
    return regions, chain_partition(options.tensor(points), len(cuts) + 1, sample.shards)


def _tree(sample: Sample, uncut: Regions, options: Options) -> tuple[Regions, Partition]:
    x, asked = sample.x, options.partition
    columns = named_columns(asked, sample.encoder) if isinstance(asked, tuple) else ()
    sizes = tree_sizes(sample.n_rows, options.n_regions, options.n_boundary_points)
    regions = uncut.on_tree(x, axes_on(columns, sample, x), None, *sizes, sample.shards)
    points, sides = regions.seams(x, sample.encoder.continuous, shards=sample.shards)
    return regions, tree_partition(options.tensor(points), sides, len(regions.cuts) + 1)


def paper_model(
    inputs: Tensor, targets: Tensor, partition: Partition, options: Options
) -> PatchworkGP:
    width = partition.pseudo_inputs.shape[-1]
    kernels = []
    for kernel in options.kernels:
        if isinstance(kernel, Kernel):
            kernels.append(own_kernel(kernel, covariates_of(inputs, width)))
        else:
            kernels.append(named_kernel(kernel or "rbf").to(inputs))
            kernels[-1].raw_lengthscale.data.fill_(math.log(width) / 2)
    likelihood = PatchworkLikelihood(partition, noise_constraint=log_scale())
    likelihood.noise = _spread(targets, options.resources.shards) / 2
    kernel = PatchworkKernel(TreatmentEffectKernel(*kernels), partition)
    return PatchworkGP(inputs, targets, likelihood, kernel)


def _spread(targets: Tensor, shards: Shards) -> float:
    return float(shards.std(targets.double().cpu().numpy())) ** 2 or 1.0


def _lengthscales(model: PatchworkGP) -> list[Tensor]:
    base = model.covar_module.base_kernel
    return [kernel.raw_lengthscale.data for kernel in (base.effect_kernel, base.baseline_kernel)]


def _knobs(model: PatchworkGP, n_rows: int) -> list[Knob]:
    noise = model.likelihood.noise_covar.raw_noise
    rows = n_rows / len(noise)
    kernel = [Knob(p, 0.35) for p in model.covar_module.parameters() if p.requires_grad]
    return [*kernel, Knob(noise, 2 / math.sqrt(rows), reach=12)]


def _choose_starts(objective: Objective, options: Options, pool: Workers) -> None:
    if any(isinstance(kernel, Kernel) for kernel in options.kernels):
        return
    parameters = _lengthscales(objective.model)
    middle = math.log(objective.model.covar_module.n_covariates) / 2
    candidates = list(itertools.product([middle + math.log(x) for x in _STARTS], repeat=2))
    losses = []
    for candidate in candidates:
        for parameter, value in zip(parameters, candidate, strict=True):
            parameter.fill_(value)
        losses.append(objective.by_region(pool))
    chosen = options.tensor(candidates)[torch.stack(losses).argmin(0)]
    for parameter, values in zip(parameters, chosen.mT, strict=True):
        parameter.copy_(values.view_as(parameter))


def _apply_grid(objective: Objective, options: Options) -> tuple[str, ...]:
    model, targets, shards = objective.model, objective.targets, options.resources.shards
    noise_range = (
        math.log(1e-5 * _spread(targets, shards)),
        math.log(10 * float(shards.mean(targets.square()) + 1)),
    )
    best = search_grid(objective, options.grid, noise_range, options.resources)
    for parameter, values in zip(_lengthscales(model), best.mT, strict=False):
        parameter.copy_(values.log().view_as(parameter))
    model.likelihood.noise = best[:, 2]
    edges = grid_lengthscales(options.grid, options.device)[[0, -1]]
    on_edge = int(torch.isclose(best[:, :2, None], edges).flatten(1).any(1).sum())
    if not on_edge:
        return ()
    return (
        f"In {on_edge} of {len(best)} regions a length scale is on the edge of the paper's grid, "
        "so a better one may lie outside it. optimizer='lbfgs' searches a wider range.",
    )


def _outcome_notes(sample: Sample, targets: np.ndarray) -> tuple[str, ...]:
    mean, deviation = sample.shards.mean(targets), sample.shards.std(targets)
    if abs(mean) <= 2 and 0.2 <= deviation <= 5:
        return ()
    return (
        f"The outcome {sample.outcome_name!r} has mean {mean:.3g} and standard deviation "
        f"{deviation:.3g}, but the paper's priors have mean 0 and scale 1, so the outcome's level "
        "can leak into the effect. Set standardize_outcome=True (--standardize-outcome), or use "
        "the default preset.",
    )


def _in_sample_logistic(
    x: np.ndarray, target: np.ndarray, sampling: Sampling, dispersion: None, smooth: bool
) -> Regressed:
    def fit(x: np.ndarray, target: np.ndarray, _: Sampling) -> tuple[LogisticScore, np.ndarray]:
        score = fit_logistic(x, target)
        return score, score(x)

    if sampling.shards.alone:
        return fit(x, target, sampling)
    score, logits = fit_on_some(fit, x, target, sampling, tie_break_direction(x.shape[1]))
    if sampling.shards.count(x) <= MOST_ROWS:
        return score, logits
    score = refit_logistic(score, x, target, sampling.shards)
    return score, score(x)
