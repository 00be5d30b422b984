"""The terms that a search looks at: every single factor, and the most promising products.

Scoring only orders the candidates, so it runs in float32.
"""

import torch
from torch import Tensor

from ppk_torch.fitting.default.dictionary import Dictionary
from ppk_torch.fitting.default.residual import Residual, supported
from ppk_torch.gp.basis import COLUMN, HIGH, SHIFT, UNIT_FACTOR, ramp_products

# A product of more would rest on too few rows to be found.
MAX_FACTORS = 3
# These bound a proposer's time: the products that it offers, and the factors that it pairs.
_OFFERED, _PAIRED = 40, 64


class Candidates:
    """c terms with their columns (n, c), and what each would still add to a growing trend.

    ``beyond`` (c,) is the part of each score that the n rows do not hold.
    """

    def __init__(
        self, factors: Tensor, values: Tensor, load: int, loads: Tensor, beyond: Tensor
    ) -> None:
        self.factors, self.load, self._beyond = factors, load, beyond
        self._load = loads[:, load]
        self._columns = (values - values.mean(0)).mul_(loads[:, load, None].float())
        squares = self._columns.square()
        self._size = squares.sum(0)
        self._information, self._n_seen = self._size.clone(), 0
        self.open = supported(squares)
        self._highest = torch.zeros_like(self._size, dtype=torch.float64)

    def z_squared(self, residual: Residual) -> Tensor:
        fresh = residual.rough_basis[self._n_seen :]
        self._information -= (fresh @ self._columns).square().sum(0)
        self._n_seen = residual.basis.shape[1]
        information = torch.maximum(self._information, 1e-4 * self._size + 1e-12)
        information += residual.missed(self._load)
        scores = residual.values.float() @ self._columns + self._beyond
        z_squared = (scores.square() / information * self.open).double()
        self._highest = torch.maximum(self._highest, z_squared)
        return z_squared

    def likeliest(self, count: int) -> Tensor:
        """The factors of those that looked best at any time in the search."""
        order = self._highest.argsort(descending=True, stable=True)[:count]
        return self.factors[order[self._highest[order] > 0]]


class Proposer:
    """Proposes terms for one of the ``loads`` (n, L), whose fitted function has this ``shape``.

    Products are only of the ``allowed`` covariates.
    """

    def __init__(
        self,
        x: Tensor,
        dictionary: Dictionary,
        loads: Tensor,
        load: int,
        shape: Tensor,
        allowed: Tensor,
    ) -> None:
        self._x, self._dictionary, self._loads, self._load = x.float(), dictionary, loads, load
        values, self._weight = dictionary.values, loads[:, load, None].square().float()
        self._squares, self._usable = values.square(), allowed[dictionary.factors[:, COLUMN].long()]
        # Pairs grow as the square, so they are drawn from the factors nearest the fit itself.
        pull = shape.float() * self._weight[:, 0]
        strength = (pull @ values).square() / (self._weight[:, 0] @ self._squares + 1e-12)
        strength = strength.where(self._usable, -1)
        # An interaction need not show in either covariate alone, so the lines join in.
        lines = dictionary.lines[strength[dictionary.lines].argsort(descending=True)]
        paired = torch.cat([strength.argsort(descending=True)[:_PAIRED], lines[:_PAIRED]]).unique()
        self.paired = paired = paired[self._usable[paired]]
        self._paired_factors, self._paired = dictionary.factors[paired], values[:, paired]
        self._pair_sizes = (self._squares[:, paired] * self._weight).mT @ self._squares[:, paired]

    def singles(self, beyond: Tensor) -> Candidates:
        factors, values = padded(self._dictionary.factors), self._dictionary.values
        return Candidates(factors, values, self._load, self._loads, beyond)

    def products(
        self, residual: Residual, parents: Tensor, beyond: Tensor, beyond_pairs: Tensor
    ) -> Candidates:
        """Pairs, the q ``parents`` under this load, and those times one more factor.

        ``beyond`` (q, 1 + C) is for the parents and their products, as in `Candidates`.
        """
        dictionary, paired = self._dictionary, self._paired
        pull = (residual.values * self._loads[:, self._load]).float()[:, None]
        i, j = _best(((paired * pull).mT @ paired + beyond_pairs).triu(), self._pair_sizes)
        factors = [padded(self._paired_factors[i], self._paired_factors[j])]
        values, others = [paired[:, i] * paired[:, j]], [beyond_pairs[i, j]]
        if len(parents):
            own, n_used = ramp_products(self._x, parents), parents[..., HIGH].isfinite().sum(1)
            scores = (own * pull).mT @ dictionary.values + beyond[:, 1:]
            scores *= (n_used < MAX_FACTORS)[:, None] * self._usable
            i, j = _best(scores, (own.square() * self._weight).mT @ self._squares)
            children = parents[i]
            children[torch.arange(len(i), device=i.device), n_used[i]] = dictionary.factors[j]
            factors += [parents, children]
            values += [own, own[:, i] * dictionary.values[:, j]]
            others += [beyond[:, 0], beyond[i, 1 + j]]
        return Candidates(
            torch.cat(factors), torch.cat(values, 1), self._load, self._loads, torch.cat(others)
        )


def corners(terms: list[Tensor]) -> list[Tensor]:
    """For each product of two factors, its four forms that are zero outside one corner."""
    found: list[Tensor] = []
    for factors in terms:
        if factors[:, HIGH].isfinite().sum() == 2:
            sided = factors.repeat(4, 1, 1)
            sided[:, :2, SHIFT] = factors.new_tensor([(0, 0), (0, 1), (1, 0), (1, 1)])
            found += sided.unbind()
    return found


def padded(*factors: Tensor) -> Tensor:
    unit = factors[0].new_tensor(UNIT_FACTOR).expand_as(factors[0])
    return torch.stack([*factors, *[unit] * (MAX_FACTORS - len(factors))], 1)


def _best(scores: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
    """The products that correlate most with the residual, before the trend is allowed for."""
    z_squared = (scores.square() / (sizes + 1e-9)).flatten()
    values, best = z_squared.topk(min(_OFFERED, len(z_squared)))
    best = best[values > 0]
    return best // scores.shape[1], best % scores.shape[1]
