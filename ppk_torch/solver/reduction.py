"""One pass over the training rows, which leaves all that they say beyond their own regions."""

from torch import Tensor

from ppk_torch.runtime.progress import progress_bar
from ppk_torch.runtime.resources import Resources
from ppk_torch.runtime.threads import workers
from ppk_torch.solver.elimination import Elimination
from ppk_torch.solver.factors import Factors, FactorStore
from ppk_torch.solver.prior import Prior
from ppk_torch.solver.sums import Sums


def reduce_regions(prior: Prior, store: FactorStore, resources: Resources) -> Elimination:
    """Each process sums its own chunks, and offers their factors to the ``store``."""
    stitches, columns, zeros = prior.stitches, prior.rank + 1, prior.points.new_zeros
    shares, gram = zeros(prior.n_regions, stitches.width, stitches.width), zeros(columns, columns)
    coupling = zeros(stitches.n_points + 1, columns)  # the last row collects the padding

    def reduce(chunk: list[int]) -> tuple[Factors, Sums, Tensor]:
        factors = store.factorise(chunk)
        return factors, factors.whitened.sums(), factors.prior.boundary()

    chunks = store.own_chunks
    with (
        workers(len(chunks), gram.device) as pool,
        progress_bar("Fitting", sum(map(len, chunks)), "regions", resources.verbose) as bar,
    ):
        for chunk, (factors, sums, boundary) in zip(chunks, pool.map(reduce, chunks), strict=True):
            start, stop = chunk[0], chunk[-1] + 1
            shares[start:stop] = boundary - sums.cross_gram
            coupling.index_add_(
                0, stitches.slots[start:stop].flatten(), sums.coupling.flatten(0, 1)
            )
            gram += sums.gram
            store.offer(chunk, factors)
            bar.update(len(chunk))
    resources.group.sum(shares, coupling, gram)
    return Elimination(shares, coupling[:-1], prior.shards.sum(gram), stitches)
