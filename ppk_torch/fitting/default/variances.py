"""The prior variances of the trend's features and of the clusters, by all the rows' evidence."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ppk_torch.fitting.agreement import follow_lead
from ppk_torch.fitting.default.hyperpriors import variance_knobs, variance_penalty
from ppk_torch.fitting.default.sketch import Sketch
from ppk_torch.fitting.default.structure import Structure
from ppk_torch.fitting.default.terms import BASELINE
from ppk_torch.fitting.default.working_rows import WorkingRows
from ppk_torch.gp.features import Features, trends_of
from ppk_torch.optimisers.lbfgs import immaterial_gain, minimise
from ppk_torch.optimisers.objective import flat_gradient
from ppk_torch.runtime.threads import Workers

# The clusters' variances and the trend depend on each other little, so few turns settle both.
_CLUSTER_STEPS = 3
# A gain in log evidence that would not move the fit.
_TOLERANCE = 0.5


def tune_variances(sketch: Sketch, structure: Structure) -> float:
    """Set them in the sketch's model. Returns the log evidence there."""
    model, density = sketch.model, sketch.sums()[0]

    @torch.enable_grad()
    def objective(parameters: Sequence[Tensor], _: Workers) -> tuple[Tensor, Tensor]:
        loss = -density.absorb(sketch.scales).log_value(0)
        return loss.detach(), flat_gradient([loss], parameters)

    before = _baseline_size(sketch)
    knobs = variance_knobs(model, structure)
    minimise(
        objective,
        knobs,
        lambda: variance_penalty(model, structure, sketch.n_rows),
        Workers(),
        structure.options.max_iter,
        tolerance=max(_TOLERANCE, immaterial_gain(knobs)),
    )
    # The sums took the baseline's remainder as given, so they say nothing for a larger one.
    growth = (_baseline_size(sketch) / before).clamp_min(1)
    trends_of(model)[BASELINE].raw_remainder_scale -= 2 * growth.log()
    follow_lead(sketch.shards, model.covar_module.base_kernel)
    return float(density.absorb(sketch.scales).log_value(0))


def _baseline_size(sketch: Sketch) -> Tensor:
    """The prior deviation of the features of the baseline's kernel, kept above 0."""
    block = Features(trends_of(sketch.model))[BASELINE, "kernel"]
    return block.deviations()[0].clamp_min(1e-12)


def tune_clusters(sketch: Sketch, rows: WorkingRows) -> None:
    """Set the deviations of the clusters' own effects, if there are clusters."""
    for _ in range(0 if sketch.clusters is None else _CLUSTER_STEPS):
        sketch.judge_clusters(rows)
        sketch.observe(rows)
