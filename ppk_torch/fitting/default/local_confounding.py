"""The baseline's map where the treatment is local too, so that shrinking it would leave bias."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ppk_torch.fitted.input_map import InputMap
from ppk_torch.fitted.local_score import LocalScore
from ppk_torch.fitted.queries import condition
from ppk_torch.fitting.default.map_tuner import Map, Process, Unexplained
from ppk_torch.fitting.default.mapped import Mapped, ranks_of
from ppk_torch.runtime.shards import ALONE, Shards
from ppk_torch.solver.mixture import Mixture
from ppk_torch.treatments.protocol import Lazy

# Multiples of the variance that predicts best, for the baseline's map. The last is only a probe,
# since it makes the rows' effects noisy.
_RICHER = (1.0, 4.0, 16.0)
# A bias of this many standard errors takes a 95% interval's coverage only to 92%.
_HARMLESS = 0.5
# Rows enough to average the effect over, when two such averages are compared.
_AVERAGED_ROWS = 2000
_BIAS_NOTE = (
    "Bias may remain. Both the treatment and the outcome vary over short distances in the "
    "covariates, and a richer adjustment for that still moved the average effect by {:.1f} "
    "standard errors. The intervals do not allow for confounding finer than the rows can show."
)


def borrowed_map(
    input_map: InputMap, warped: Lazy, left: Unexplained, shards: Shards
) -> Map | None:
    """The propensity's map, if it shows confounding that the outcome alone did not.

    The bias of an average is about Σ (e − ê)(f − f̂) / Σ w². The propensity's short-range part
    estimates the first factor, and the residual the second.
    """
    if input_map.local is None:
        return None
    x = warped()
    smooth, local = (
        model.mean_loads(x, model.score(x), None)[:, 0]
        for model in (input_map.assignment, input_map.local)
    )
    bias = shards.sum(left.x.new_tensor(local - smooth) @ (left.residual * left.precision))
    if bias.abs() < _HARMLESS * shards.sum(left.precision @ left.w.square()).sqrt():
        return None
    score = next(part for part in input_map.local.parts if isinstance(part, LocalScore))
    model = score.model
    lengths, variance = Process.of(model.covar_module.base_kernel.base_kernel)
    # The same ratio of signal to noise makes the two regressions equally flexible.
    signal = variance * float((1 / model.likelihood.noise_at(model.train_inputs[0])).mean())
    columns = tuple(np.searchsorted(input_map.kept, score.columns).tolist())
    return Map(columns, Process(lengths, signal / float(shards.mean(left.precision))))


def enriched(with_map: Callable[[Map], Mapped], found: Map) -> Mapped:
    """With the least variance for the baseline's map beyond which the average stays put.

    The variance that predicts best shrinks the baseline, and where treatment is local too,
    what it leaves passes for an effect. The choice is by Lepski's method.
    """
    lengths, variance = found.baseline
    *candidates, probe = (
        with_map(replace(found, baseline=Process(lengths, factor * variance))) for factor in _RICHER
    )
    target, error = _average_effect(probe)
    for candidate in candidates:
        if (move := abs(_average_effect(candidate)[0] - target) / error) < _HARMLESS:
            return candidate
    return replace(candidates[-1], notes=(_BIAS_NOTE.format(move),))


def _average_effect(mapped: Mapped) -> tuple[float, float]:
    """The posterior mean and deviation of θ's average over some of the rows."""
    learned, model = mapped.learned, mapped.model(ranks_of(mapped.learned))
    posterior = condition(model, learned.structure.options.resources, Mixture.single)
    some = learned.rows.shards.every(len(learned.rows), _AVERAGED_ROWS)
    inputs = learned.rows.inputs[some.own].to(model.train_targets)
    effect = model.covar_module.describe(stitched=False, shards=ALONE).processes(inputs)[1]
    weights = inputs.new_ones(len(inputs), 1, 1) / learned.rows.shards.count(inputs)
    mean, variance = posterior.weighted_sums([effect], weights)
    return float(mean), float(variance.sqrt())
