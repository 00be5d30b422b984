"""A learned model whose regions are a tree."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from ppk_torch.fitted.input_map import InputMap
from ppk_torch.fitted.queries import condition
from ppk_torch.fitting.default.learner import Learned
from ppk_torch.fitting.shrinkage import stitching_shortfall
from ppk_torch.gp.features import trends_of
from ppk_torch.gp.model import PatchworkGP
from ppk_torch.regions.partition import Partition
from ppk_torch.runtime.routes import Route
from ppk_torch.runtime.shards import ALONE
from ppk_torch.solver.mixture import Mixture

# The Newton step after one of this size, on the link's scale, would be about its square.
_SETTLED = 0.2
# Starting from the chain's fit, one or two steps are the rule. This only bounds the time.
_NEWTON_STEPS = 5


@dataclass(frozen=True)
class Mapped:
    """``learned`` has the rows in the tree's regions."""

    learned: Learned
    input_map: InputMap
    partition: Partition
    route: Route  # of the rows, to their regions
    notes: tuple[str, ...] = ()

    def model(self, ranks: Sequence[int]) -> PatchworkGP:
        model = self.learned.model_on(self.partition, None, ranks, self.route)
        shortfall = stitching_shortfall(model, self.route.shards)
        kernel = model.covar_module.base_kernel
        for name, trend in kernel.named_children():
            if name.startswith("effect"):
                trend.raw_remainder_scale += shortfall
        return model


def ranks_of(learned: Learned) -> list[int]:
    return [len(trend.inducing_points) for trend in trends_of(learned.model)]


def at_mode(mapped: Mapped, ranks: Sequence[int]) -> Mapped:
    """With the rows about the mode. Sums take a map's remainder for noise, so a step is a fit."""
    structure = mapped.learned.structure
    for _ in range(0 if structure.is_linear or structure.maps is None else _NEWTON_STEPS):
        model, before = mapped.model(ranks), mapped.learned.rows
        posterior = condition(model, structure.options.resources, Mixture.single)
        described = model.covar_module.describe(stitched=False, shards=ALONE)
        inputs = before.data()[0].to(model.train_targets)
        processes = posterior.means(described.processes(inputs)).double()
        rows = before.stepped(processes, described.effect_loads(inputs).double())
        mapped = replace(mapped, learned=replace(mapped.learned, rows=rows))
        if rows.shards.mean((rows.latent - before.latent).square()) < _SETTLED**2:
            break
    return mapped
