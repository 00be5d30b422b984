"""The trends' features in named blocks, each with its load, its prior deviations and its place."""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from ppk_torch.gp.basis import AdditiveBasis
from ppk_torch.gp.model import PatchworkGP
from ppk_torch.gp.trend_kernel import TrendKernel

Name = Literal["kernel", "constant", "lines", "ramps", "terms"]


class Block(NamedTuple):
    """A run of one trend's features. ``load`` is that trend's place among a model's."""

    name: Name
    load: int
    trend: TrendKernel
    own: slice  # among the trend's features
    columns: slice  # among the features of all the trends

    @property
    def places(self) -> range:
        return range(self.columns.start, self.columns.stop)

    @property
    def scale(self) -> Tensor:
        """A view of the fixed factors on the prior deviations. 0 switches a feature off."""
        return self.trend.feature_scale[self.own]

    def deviations(self) -> Tensor:
        """Each coefficient's prior standard deviation."""
        return self.trend.scales()[self.own]


class Features:
    """The blocks of these trends, in the order in which the solver has their features."""

    def __init__(self, trends: Sequence[TrendKernel]) -> None:
        self.blocks: list[Block] = []
        self.size = 0
        for load, trend in enumerate(trends):
            start = self.size
            for name, size in _block_sizes(trend).items():
                columns = slice(self.size, self.size + size)
                own = slice(columns.start - start, columns.stop - start)
                self.blocks.append(Block(name, load, trend, own, columns))
                self.size += size

    def __getitem__(self, key: tuple[int, Name]) -> Block:
        """The block with this load and this name."""
        return next(block for block in self.blocks if (block.load, block.name) == key)

    def columns(self, load: int) -> slice:
        """The columns of all of one trend's blocks."""
        own = [block.columns for block in self.blocks if block.load == load]
        return slice(own[0].start, own[-1].stop)

    def mask(self, chosen: Callable[[Block], bool], size: int = 0) -> Tensor:
        """True in the ``chosen`` blocks. It is false from the trends' end up to ``size``."""
        found = self.blocks[0].scale.new_zeros(max(size, self.size), dtype=torch.bool)
        for block in filter(chosen, self.blocks):
            found[block.columns] = True
        return found


def trends_of(model: PatchworkGP) -> list[TrendKernel]:
    """The trends of a `CentredEffectKernel` model: the effect's, the baseline's, then others."""
    kernel = model.covar_module.base_kernel
    return [kernel.effect_kernel, kernel.baseline_kernel, *kernel.further]


def _block_sizes(trend: TrendKernel) -> dict[Name, int]:
    sizes: dict[Name, int] = {"kernel": len(trend.inducing_points), "constant": 1}
    if trend.basis is None:
        return sizes
    basis = trend.basis.features
    assert isinstance(basis, AdditiveBasis)
    n_ramps, n_terms = len(basis.ramps.terms), len(basis.terms.terms)
    n_lines = len(trend.basis.groups) - n_ramps - n_terms
    return sizes | {"lines": n_lines, "ramps": n_ramps, "terms": n_terms}
