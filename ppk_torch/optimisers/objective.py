"""−log p(y) at B = 0 and its gradient, over chunks of regions, threads and processes."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ppk_torch.gp.model import PatchworkGP
from ppk_torch.regions.layout import Batch
from ppk_torch.runtime.resources import Resources
from ppk_torch.runtime.shards import ALONE
from ppk_torch.runtime.threads import Workers
from ppk_torch.solver.correlations import Points
from ppk_torch.solver.density import Density
from ppk_torch.solver.factors import plan_chunks, training_blocks
from ppk_torch.solver.prior import Prior
from ppk_torch.solver.rows import Observations
from ppk_torch.solver.sums import Sums, region_sums


class Objective:
    """The negative log likelihood of ``model``'s training rows, with δ left out as in the paper.

    Each process takes its share of the regions. In a ``sharded`` model it has only their rows.
    """

    def __init__(self, model: PatchworkGP, resources: Resources, sharded: bool = False) -> None:
        self.model, self.group, self.n_calls = model, resources.group, 0
        self.inputs, self.targets = model.train_inputs[0], model.train_targets
        self.n_rows = resources.shards.count(self.targets) if sharded else len(self.targets)
        with torch.no_grad():
            prior, data = self.present()
        self.n_regions, layout = prior.n_regions, prior.layout(data.rows)
        chunks = plan_chunks(prior, layout, self.group.share(prior.n_regions), resources)
        self.batches = [layout.batch(chunk) for chunk in chunks]
        # Distances and basis features are kept between steps, for the chunks that the budget holds.
        size = max(layout.sizes)
        n_kept = resources.memory_budget // (2 * prior.region_bytes(size))
        self._points = {
            id(batch): Points(data.rows.covariates[batch.rows])
            for batch, chunk in zip(self.batches, chunks, strict=True)
            if chunk[-1] - chunks[0][0] < n_kept
        }

    def present(self) -> tuple[Prior, Observations]:
        """The prior and the rows, at the model's present hyperparameters."""
        described = self.model.covar_module.describe(stitched=False, shards=ALONE)
        noise = self.model.likelihood.noise_at(self.inputs)
        return described.prior, described.observations(self.inputs, self.targets, noise)

    def _blocks(self, prior: Prior, data: Observations, batch: Batch) -> tuple[Tensor, ...]:
        regional = prior.select(batch.regions)
        rows = regional.evaluate(data.rows, batch, self._points.get(id(batch)))
        return training_blocks(regional, rows, batch, data, scaled=False)

    @torch.no_grad()
    def density(self, columns: Tensor | None = None) -> Density:
        """The density of any further ``columns`` (n, q), then of the targets."""
        prior, data = self.present()
        columns = self.targets.new_empty(len(self.targets), 0) if columns is None else columns
        size = prior.n_features + columns.shape[1] + 1
        gram = self.targets.new_zeros(size, size, dtype=torch.float64)
        log_determinant = gram.new_zeros(())
        for batch in self.batches:
            local, cross, shared = self._blocks(prior, data, batch)
            shared = torch.cat([shared[..., :-1], batch.gather(columns), shared[..., -1:]], -1)
            sums = region_sums(local, cross, shared)
            gram += sums.gram
            log_determinant += sums.log_determinant.sum()
        self.group.sum(log_determinant, gram)
        return Density(gram, log_determinant).absorb(prior.scales)

    def value(self) -> float:
        """The negative log likelihood, without its gradient."""
        return -float(self.density().log_value(self.n_rows))

    @torch.no_grad()
    def by_region(self, pool: Workers) -> Tensor:
        """(K,) losses of a model without a trend, whose regions are independent."""
        prior, data = self.present()

        def loss(batch: Batch) -> Tensor:
            local, empty, targets = self._blocks(prior, data, batch)
            sums = region_sums(local, targets, empty.to(local.dtype))
            n_rows = batch.mask.sum(1).double()
            return -Density(sums.cross_gram, sums.log_determinant).log_value(n_rows)

        losses = self.targets.new_zeros(self.n_regions, dtype=torch.float64)
        for batch, values in zip(self.batches, pool.map(loss, self.batches), strict=True):
            losses[batch.regions] = values
        self.group.sum(losses)
        return losses

    @torch.enable_grad()
    def __call__(self, parameters: Sequence[Tensor], pool: Workers) -> tuple[Tensor, Tensor]:
        """The loss, and its gradient in ``parameters`` as one vector, both in float64."""
        self.n_calls += 1
        prior, data = self.present()
        size = prior.n_features + 1
        gram = self.targets.new_zeros(size, size, dtype=torch.float64)
        log_determinant = gram.new_zeros(())
        gradient = gram.new_zeros(sum(parameter.numel() for parameter in parameters))

        def forward(batch: Batch) -> Sums:
            local, cross, shared = self._blocks(prior, data, batch)
            return region_sums(local, cross, shared, rough=prior.n_features > 0)

        def backward(sums: Sums, d_gram: Tensor) -> Tensor:
            outputs = (sums.log_determinant, sums.gram)
            return flat_gradient(outputs, parameters, (torch.full_like(outputs[0], 0.5), d_gram))

        def both(batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
            sums = forward(batch)
            part = backward(sums, torch.full_like(sums.gram, 0.5))
            return sums.log_determinant.detach().sum(), sums.gram.detach(), part

        if prior.n_features:
            # The trend couples the chunks, so each waits for the sums before it differentiates.
            waiting = list(pool.map(forward, self.batches))
            for sums in waiting:
                log_determinant += sums.log_determinant.detach().sum()
                gram += sums.gram.detach()
            self.group.sum(log_determinant, gram)
            # Scaling r × r sums is cheaper than scaling N × r features.
            loss = self._loss(Density(gram.requires_grad_(), log_determinant), prior)
            sizes = [len(gradient), gram.numel()]
            direct, d_gram = flat_gradient([loss], [*parameters, gram]).split(sizes)
            for part in pool.map(lambda sums: backward(sums, d_gram.view_as(gram)), waiting):
                gradient += part
            self.group.sum(gradient)
            gradient += direct
        else:
            for parts in pool.map(both, self.batches):
                for total, part in zip((log_determinant, gram, gradient), parts, strict=True):
                    total += part
            self.group.sum(log_determinant, gram, gradient)
            loss = self._loss(Density(gram, log_determinant), prior)
        return loss.detach(), gradient

    def _loss(self, density: Density, prior: Prior) -> Tensor:
        return -density.absorb(prior.scales).log_value(self.n_rows)


def flat_gradient(
    outputs: Sequence[Tensor], parameters: Sequence[Tensor], seeds: Sequence[Tensor] | None = None
) -> Tensor:
    """The gradient as one vector. The graph is kept, since other chunks share its first steps."""
    parts = torch.autograd.grad(
        outputs, parameters, seeds, retain_graph=True, materialize_grads=True
    )
    return torch.cat([part.flatten().double() for part in parts])
