"""Room for the effect to bend in the tails of the covariates on which it depends.

Steps and kernels level off where the rows run out, and would be sure of it.
"""

import math

from torch import Tensor

from ppk_torch.fitting.default.candidates import MAX_FACTORS
from ppk_torch.fitting.default.learner import Learned
from ppk_torch.fitting.default.terms import Term
from ppk_torch.gp.basis import UNIT_FACTOR

# The share of the rows that lies beyond each hinge, and its slope over the usual one.
_TAILS, _MOST_COVARIATES = {0.2: 0.5, 0.05: 2.0}, 6
# A larger table keeps as many rows in its tails as one of this size. Where more rows lie, the
# search would find a bend, and a hinge would only add noise.
_LARGE = 10_000
# A covariate counts from this signal to noise, summed over the rows.
_VISIBLE = 4.0


def tail_terms(learned: Learned, slopes: Tensor, load: int) -> list[Term]:
    """Hinges in each tail of the covariates with the largest ``slopes``, about as steep."""
    x, information = learned.structure.sample, learned.information(load)
    reach, found = min(1.0, _LARGE / learned.rows.count_rows()), []
    for j in slopes.argsort(descending=True, stable=True)[:_MOST_COVARIATES].tolist():
        if slopes[j].square() * information < _VISIBLE or j not in learned.structure.knots:
            continue
        for (start, stop, shift), steepness in _hinges(x[:, j], reach).items():
            factors = x.new_tensor([(j, start, stop, shift), *[UNIT_FACTOR] * (MAX_FACTORS - 1)])
            deviation = steepness * float(slopes[j]) * (stop - start)
            found.append(Term(factors, load, 0.0, deviation, 0.0, math.inf))
    return found


def _hinges(column: Tensor, reach: float) -> dict[tuple[float, float, int], float]:
    """Ramps from a quantile to the end of the ``column``, which are 0 over most of it."""
    least, most = (float(end) for end in column.aminmax())
    ramps: dict[tuple[float, float, int], float] = {}
    for share, steepness in _TAILS.items():
        low, high = (float(column.quantile(q)) for q in (share * reach, 1 - share * reach))
        ramps |= {(least, low, 1): steepness, (high, most, 0): steepness}
    return {ramp: ramps[ramp] for ramp in sorted(ramps) if ramp[1] - ramp[0] > 0.1}
