"""The terms that a search looks at: every single factor, and the most promising products.

Screening only orders the candidates, so it runs in float32.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ppk_torch.presets.default.basis import HIGH, UNIT_FACTOR, ramp_products
from ppk_torch.presets.default.dictionary import Dictionary
from ppk_torch.presets.default.residual import Residual, supported

MAX_FACTORS = 3
_SCREENED, _PAIRED_FACTORS = 40, 300


class Candidates:
    """c terms with their columns (n, c), and what each would still add to a growing trend."""

    def __init__(self, factors: Tensor, values: Tensor, load: int, loads: Tensor) -> None:
        self.factors, self.load = factors, load
        self._columns = (values - values.mean(0)).mul_(loads[:, load, None].float())
        squares = self._columns.square()
        self._size = squares.sum(0)
        self._information, self._n_seen = self._size.clone(), 0
        self.open = supported(squares)

    def z_squared(self, residual: Residual) -> Tensor:
        fresh = residual.basis[:, self._n_seen :].float()
        self._information -= (fresh.mT @ self._columns).square().sum(0)
        self._n_seen = residual.basis.shape[1]
        information = torch.maximum(self._information, 1e-4 * self._size + 1e-12)
        return (
            (residual.values.float() @ self._columns).square() / information * self.open
        ).double()


class Screen:
    """Proposes terms for one of the ``loads`` (n, L)."""

    def __init__(
        self, x: Tensor, dictionary: Dictionary, loads: Tensor, load: int, targets: Tensor
    ) -> None:
        self._x, self._dictionary, self._loads, self._load = x.float(), dictionary, loads, load
        values, self._weight = dictionary.values, loads[:, load, None].square().float()
        self.singles = Candidates(_padded(dictionary.factors), values, load, loads)
        self._squares = values.square()
        # Pairs grow as the square, so they are drawn from the factors nearest the outcome itself.
        pull = (targets * loads[:, load]).float()
        strength = (pull @ values).square() / (self._weight[:, 0] @ self._squares + 1e-12)
        paired = strength.topk(min(_PAIRED_FACTORS, len(strength))).indices
        self._paired_factors, self._paired = dictionary.factors[paired], values[:, paired]
        self._pair_sizes = (self._squares[:, paired] * self._weight).mT @ self._squares[:, paired]

    def products(self, residual: Residual, taken: Sequence[Tensor]) -> Candidates:
        """Pairs, the ``taken`` terms under this load, and those times one more factor."""
        dictionary, paired = self._dictionary, self._paired
        pull = (residual.values * self._loads[:, self._load]).float()[:, None]
        i, j = _best(((paired * pull).mT @ paired).triu(), self._pair_sizes)
        factors = [_padded(self._paired_factors[i], self._paired_factors[j])]
        values = [paired[:, i] * paired[:, j]]
        if taken:
            parents = torch.stack(list(taken))
            own, n_used = ramp_products(self._x, parents), parents[..., HIGH].isfinite().sum(1)
            scores = (own * pull).mT @ dictionary.values * (n_used < MAX_FACTORS)[:, None]
            i, j = _best(scores, (own.square() * self._weight).mT @ self._squares)
            children = parents[i]
            children[torch.arange(len(i), device=i.device), n_used[i]] = dictionary.factors[j]
            factors += [parents, children]
            values += [own, own[:, i] * dictionary.values[:, j]]
        return Candidates(torch.cat(factors), torch.cat(values, 1), self._load, self._loads)


def _padded(*factors: Tensor) -> Tensor:
    unit = factors[0].new_tensor(UNIT_FACTOR).expand_as(factors[0])
    return torch.stack([*factors, *[unit] * (MAX_FACTORS - len(factors))], 1)


def _best(scores: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
    """The products that correlate most with the residual, before the trend is allowed for."""
    z_squared = (scores.square() / (sizes + 1e-9)).flatten()
    values, best = z_squared.topk(min(_SCREENED, len(z_squared)))
    best = best[values > 0]
    return best // scores.shape[1], best % scores.shape[1]
