"""The training rows as the Gaussian solver takes them, about a present guess at the fit."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ppk_torch.families.link import Link, merged
from ppk_torch.fitting.inducing import even_places
from ppk_torch.gp.columns import InputColumns, with_columns
from ppk_torch.gp.model import PatchworkGP
from ppk_torch.runtime.pieces import joined, pieces
from ppk_torch.runtime.routes import Route
from ppk_torch.runtime.shards import ALONE, Picked, Shards
from ppk_torch.runtime.threads import chunk_rows

# The farthest that one Newton step may move a row on the link's standardised scale.
LONGEST_STEP = 1.5


@dataclass(frozen=True)
class WorkingRows:
    """n pools of identical rows, in float64. A Gaussian outcome does not depend on the guess."""

    link: Link
    inputs: Tensor  # a model's, with a neutral multiplicity and stretch
    n_covariates: int
    outcome: Tensor  # (n,), each pool's mean, in its own units
    counts: Tensor  # (n,)
    scatter: Tensor  # (n,), each pool's sum of squares about its mean
    guess: Tensor  # (n, 2), f and the latent value
    load: Tensor  # (n,), what multiplies θ in the guess, before any stretch
    shards: Shards
    weighted: bool = False  # whether the counts are sums of sampling weights
    counted: bool = False  # whether any count is other than 1
    clustered: bool = False

    def __len__(self) -> int:
        return len(self.outcome)

    def count_rows(self) -> int:
        """How many there are over all the shards."""
        return self.shards.count(self)

    def taking(self, change: Callable[[Tensor], Tensor], shards: Shards) -> "WorkingRows":
        tensors: dict[str, Any] = {
            name: change(part) for name, part in vars(self).items() if torch.is_tensor(part)
        }
        return replace(self, shards=shards, **tensors)

    def __getitem__(self, index: Tensor | slice | Picked) -> "WorkingRows":
        """A sample, which every process then has."""
        return self.taking(index if isinstance(index, Picked) else lambda part: part[index], ALONE)

    def effective_share(self) -> float:
        """Kish's effective number of rows as a share of them all, for the rarest of the loads.

        A row weighs its count times its squared load, so a rare arm or uneven weights lower it.
        """
        columns = self.columns
        assert columns.w is not None
        weights = self.counts[:, None] * torch.column_stack([columns.w, columns.further]).square()
        first, second = (self.shards.sum(part.sum(0)) for part in (weights, weights.square()))
        return float((first.square() / second).nan_to_num(torch.inf).min()) / self.count_rows()

    def thinned(self, most: int) -> "WorkingRows":
        """So many rows, evenly spaced and still on the shards, or all where that saves little.

        Clusters keep them all.
        """
        start, total = self.shards.span(len(self))
        if total <= 2 * most or self.clustered:
            return self
        places = even_places(total, most) - start
        own = places[(places >= 0) & (places < len(self))]
        # In whole chunks, so that sums in float32 round as they do in one process.
        even = Route.evenly(self.shards, len(own), chunk_rows(self.inputs.device))
        return self.taking(lambda part: even.forth(part[own]), self.shards)

    @property
    def columns(self) -> InputColumns:
        return InputColumns.of(self.inputs, None, self.n_covariates)

    @property
    def covariates(self) -> Tensor:
        return self.columns.covariates

    @property
    def regions(self) -> np.ndarray:
        return self.columns.region.cpu().numpy()

    def in_regions(self, regions: np.ndarray) -> "WorkingRows":
        score = self.inputs.new_tensor(regions)
        return replace(self, inputs=with_columns(self.inputs, self.n_covariates, score=score))

    @property
    def latent(self) -> Tensor:
        return self.guess[:, 1]

    @property
    def clusters(self) -> np.ndarray | None:
        numbers = self.columns.cluster if self.clustered else None
        return None if numbers is None else numbers.long().cpu().numpy()

    def heaviest(self) -> Tensor:
        """The most that any pool's noise is divided by."""
        return (self.counts * self.link.working(self.outcome, self.guess, self.load).weight).max()

    def within(self) -> Tensor | None:
        """Each pool's standardised scatter.

        None if pools never differ within: those are copies of a row, and say nothing of the noise.
        """
        scatter = self.scatter / self.link.unit**2
        return scatter if self.weighted or self.shards.sum(scatter.sum()) > 1e-12 else None

    def squares(self, own: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Each pool's ``own`` squared residual with its scatter, and how many rows that is of."""
        if (scatter := self.within()) is None:
            return own, torch.ones_like(own)
        return own + scatter / (noise * self.counts), self.counts

    def data(self) -> tuple[Tensor, Tensor]:
        """A model's inputs and targets."""
        working = self.link.working(self.outcome, self.guess, self.load)
        if self.link.family.is_linear and not self.counted:
            return self.inputs, working.response
        columns = {"multiplicity": self.counts * working.weight}
        if not self.link.plain:
            columns["stretch"] = working.stretch
        return with_columns(self.inputs, self.n_covariates, **columns), working.response

    def pieces(self) -> Iterator[tuple[Tensor, Tensor]]:
        """`data` for runs of the rows, so that the covariates are never all copied."""
        return (self[rows].data() for rows in pieces(len(self)))

    def noise(self, model: PatchworkGP) -> Tensor:
        """(n,), as the ``model`` has it."""
        runs = ([model.likelihood.noise_at(inputs)] for inputs, _ in self.pieces())
        return joined(runs, len(self))[0]

    def about(self, processes: Tensor, loads: Tensor) -> "WorkingRows":
        """About f and the effects (n, 1 + L), under the kernel's ``loads`` (n, L)."""
        processes, load = merged(processes, loads)
        guess = torch.stack([processes[:, 0], self.link.latent(processes, load).value], 1)
        return replace(self, guess=guess, load=load)

    def stepped(self, processes: Tensor, loads: Tensor) -> "WorkingRows":
        """A bounded step towards that, with the noise judged again."""
        if self.link.family.is_linear:
            return self
        moved = self.about(processes, loads)
        share = (LONGEST_STEP / (moved.latent - self.latent).abs()).clamp_max(1)
        guess = torch.lerp(self.guess, moved.guess, share[:, None])
        return replace(moved, guess=guess).with_noise_judged()

    def with_noise_judged(self) -> "WorkingRows":
        """With the link's variance function fitted to the residuals about the guess."""
        squares = self.scatter + self.counts * (self.outcome - self.link.mean(self.latent)).square()
        link = self.link.with_noise_of(squares, self.counts, self.latent, self.shards)
        return replace(self, link=link)
