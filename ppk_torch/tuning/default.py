"""Fitting the default model: a shared trend, an exact remainder in each region, and stitching."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ppk_torch.data import Sample
from ppk_torch.data.warp import Warp
from ppk_torch.gp.inputs import InputMap
from ppk_torch.gp.model import PatchworkGP
from ppk_torch.gp.replicas import is_regional
from ppk_torch.regions.assignment import Regions, tie_break_direction
from ppk_torch.regions.curvature import fit_curved
from ppk_torch.regions.cuts import REGION_ROWS, choose_sizes, equal_count_cuts
from ppk_torch.regions.layout import Layout
from ppk_torch.regions.propensity import row_dot
from ppk_torch.runtime.threads import workers
from ppk_torch.tuning import inducing
from ppk_torch.tuning.averaging import Averaging
from ppk_torch.tuning.default_model import Structure, knobs, penalty, trends_of
from ppk_torch.tuning.hyperparameters import to_table
from ppk_torch.tuning.inducing import evenly_spaced
from ppk_torch.tuning.lbfgs import minimise
from ppk_torch.tuning.objective import Objective
from ppk_torch.tuning.options import Options
from ppk_torch.tuning.pooling import Cells
from ppk_torch.tuning.residual import Residual
from ppk_torch.tuning.terms import Term, TermSearch
from ppk_torch.tuning.tuned import Tuned, fit_score

D = dict(
    rows=4000, block=50, bands=25, terms=True, first=20, mix=True, tol=0.2, sure=1, tolrows=1e-4
)


def tune_default(sample: Sample, targets: np.ndarray, options: Options) -> Tuned:
    warp = Warp.fit(sample.x, sample.encoder.continuous)
    warped = warp(sample.x)
    tie_break = tie_break_direction(warped.shape[1])
    score, scores = fit_score(
        sample, warped, options, partial(fit_curved, order_key=row_dot(warped, tie_break))
    )
    logit = score(warped)
    key = logit + row_dot(warped, tie_break)
    cells = Cells.of(warped, sample.t, key)
    n_regions, n_points = choose_sizes(len(targets), options.n_regions, options.n_boundary_points)
    if options.n_regions == "auto":
        n_regions = max(1, round(len(cells.first) / REGION_ROWS))
    cuts = equal_count_cuts(key[cells.first], n_regions)
    regions = Regions(score, tie_break, cuts, sample.known_score is not None)
    informative = options.propensity is None and logit.std() > 1e-6
    scale = (float(logit.mean()), float(logit.std())) if informative else None
    input_map = InputMap(warp, regions, scale, centred=True)
    points = regions.boundary_points(warped[cells.first], sample.encoder.continuous, n_points, True)
    pseudo_inputs = options.tensor(input_map.lift(points))
    inputs = input_map(sample.x[cells.first], sample.t[cells.first], cells.mean(scores))
    if cells.counts.max() > 1:
        inputs = np.column_stack([inputs, cells.counts])
    inputs, means = options.tensor(inputs), options.tensor(cells.mean(targets))
    width, n_regions = pseudo_inputs.shape[-1], len(cuts) + 1
    x = inputs[:, :width]

    rows = evenly_spaced(len(inputs), D["rows"], options.device)
    names = [*sample.encoder.names, "propensity logit"][:width]
    structure = Structure.of(x[rows], names, warped.shape[1], options)
    labels = {
        "lengthscale": names,
        "log_deviation": structure.group_names,
        "noise_slope": [*names, "treatment"],
    }

    n_bands = min(n_regions, D["bands"])
    band_of_region = torch.arange(n_regions, device=options.device) * n_bands // n_regions
    band_of_row = band_of_region[inputs[rows, width].long()]
    sizes = torch.bincount(band_of_row, minlength=n_bands).tolist()
    pieces = [max(1, round(size / D["block"])) for size in sizes]
    bands = torch.tensor(np.repeat(np.arange(n_bands), pieces))
    firsts = np.cumsum([0, *pieces])
    block = np.concatenate(
        [f + np.arange(s) * k // max(s, 1) for f, s, k in zip(firsts, sizes, pieces)]
    )
    small = inputs[rows]
    small[:, width] = options.tensor(block)
    no_points = inputs.new_empty(len(bands) - 1, 0, width)
    scatter = options.tensor(cells.scatter(targets))[rows]
    n_rows = int(cells.counts[rows.cpu().numpy()].sum())

    def small_model(previous, terms, points=None):
        kernels = (
            structure.starting_kernels(x)
            if previous is None
            else [t.base_kernel for t in trends_of(previous)]
        )
        points = points or structure.place(
            x,
            kernels,
            min(inducing.TUNING_RANK, options.n_inducing_points or 10**6, max(1, len(rows) // 2)),
        )
        model = structure.build(small, means[rows], no_points, kernels, points, terms)
        if previous is not None:
            copy_hyperparameters(previous, model, torch.arange(len(bands)))
        return model

    def total_penalty(model):
        value = penalty(model, options)
        if small.shape[1] > width + 2 and scatter.sum() > 1e-12:
            noise = model.likelihood.noise_at(small[:, :-1])
            value = value + ((small[:, -1] - 1) * noise.log() + scatter / noise).sum() / 2
        return value

    def tune(model, max_iter):
        objective = Objective(model, options.resources)
        with workers(len(objective.batches), options.device) as pool, torch.enable_grad():
            return minimise(
                objective,
                knobs(model, options, bands, n_rows),
                lambda: total_penalty(model),
                pool,
                max_iter,
                options.resources.verbose,
                D["tol"] + D["tolrows"] * len(rows),
            )

    model = small_model(None, ())
    settled = tune(model, D["first"])
    search = TermSearch(x[rows].double())
    terms = find_terms(small_model(model, ()), search) if D["terms"] else []
    if not settled or any(t.log_odds > D["sure"] for t in terms):
        model = small_model(model, [t for t in terms if t.log_odds > 0])
        settled = tune(model, options.max_iter)
        terms = find_terms(small_model(model, ()), search) if D["terms"] else []
    kernels = [t.base_kernel for t in trends_of(model)]
    rank = options.n_inducing_points or inducing.automatic_rank(len(inputs))
    final = structure.build(
        inputs, means, pseudo_inputs, kernels, structure.place(x, kernels, rank), terms
    )
    copy_hyperparameters(model, final, torch.tensor(firsts[:-1])[band_of_region])
    return Tuned(
        input_map, scores, final, averaging(final, terms), to_table(final, labels), settled
    )


def copy_hyperparameters(source: PatchworkGP, target: PatchworkGP, regions: Tensor) -> None:
    values = dict(source.named_parameters())
    for name, parameter in target.named_parameters():
        regional = is_regional(target.get_submodule(name.rpartition(".")[0]))
        parameter.data.copy_(values[name][regions] if regional else values[name])


def find_terms(model: PatchworkGP, search: TermSearch) -> list[Term]:
    inputs, prior = model.train_inputs[0], model.covar_module.prior(stitched=False)
    batch = Layout(prior.region(inputs), prior.n_regions).batch()
    regional = prior.select(batch.regions)
    rows = regional.rows(inputs, batch)
    variance = (
        regional.paired_covariance(rows, rows).clamp_min(0)
        + model.likelihood.noise_at(inputs)[batch.rows]
    )
    loads = torch.stack([values.load for values in rows.values], -1)
    columns = regional.features(rows, loads, model.train_targets[batch.rows, None])
    columns = (columns * variance.rsqrt()[..., None])[batch.mask].double()
    return search.run(columns[:, -3:-1], Residual.of(columns[:, :-3], columns[:, -1]))


def averaging(model: PatchworkGP, terms: Sequence[Term]) -> Averaging:
    varying, places, start = [], {}, 0
    for load, trend in enumerate(trends_of(model)):
        size, own = (
            len(trend.feature_scale),
            [i for i, term in enumerate(terms) if term.load == load],
        )
        flags = torch.full_like(trend.feature_scale, load == 0, dtype=torch.bool)
        flags[len(trend.inducing_points)] = False
        flags[size - len(own) :] = False
        places |= dict(zip(own, range(start + size - len(own), start + size), strict=True))
        varying.append(flags)
        start += size
    doubtful = sorted(
        (i for i in places if terms[i].log_odds < 10), key=lambda i: terms[i].log_odds
    )[:9]
    device = varying[0].device
    return Averaging(
        torch.cat(varying),
        torch.tensor([places[i] for i in doubtful], dtype=torch.long, device=device),
        torch.tensor(
            [terms[i].log_prior_odds for i in doubtful], dtype=torch.float64, device=device
        ),
    )
