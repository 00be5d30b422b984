"""What the outcome's model sees of a wide table: some columns, and weighted sums of the rest."""

from dataclasses import dataclass, replace

import numpy as np

from ppk_torch.treatments.scores.models import row_dot

# The names of a screen's sums. It has the second only if the effect clearly follows that.
SUMS = ("other columns, baseline", "other columns, effect")


def fingerprints(x: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """(n,) whole numbers, equal for rows that differ only in the ``kept`` columns.

    Unlike a sum of floats, they never round.
    """
    factors = np.random.RandomState(2).randint(0, 2**63, (x.shape[1],), np.int64)
    factors[kept] = 0
    return np.einsum("ij,j->i", (x.astype(np.float32) + 0).view(np.int32), factors)


@dataclass(frozen=True)
class Screen:
    """The ``kept`` columns of the warped design matrix, and then its sums with the ``weights``.

    The weights were fitted to some rows' outcomes. Those rows are known by their ``keys``, and get
    the ``held_out`` sums of weights that did not see them.
    """

    kept: np.ndarray  # (k,), rising
    weights: np.ndarray  # (s, p), zero at the kept columns
    keys: np.ndarray  # (m,), rising `fingerprints`
    held_out: np.ndarray  # (m, s)
    slope_variance: np.ndarray  # (L,), what the other columns may hide of each load's slope

    @property
    def sum_names(self) -> tuple[str, ...]:
        return SUMS[: len(self.weights)]

    @property
    def has_effect_sum(self) -> bool:
        return len(self.weights) == len(SUMS)

    def __call__(self, warped: np.ndarray) -> np.ndarray:
        sums = np.column_stack([row_dot(warped, own) for own in self.weights])
        if len(self.keys):
            keys = fingerprints(warped, self.kept)
            places = self.keys.searchsorted(keys).clip(max=len(self.keys) - 1)
            sums = np.where((self.keys[places] == keys)[:, None], self.held_out[places], sums)
        return np.hstack([warped[:, self.kept], sums])

    def without_rows(self) -> "Screen":
        return replace(self, keys=self.keys[:0], held_out=self.held_out[:0])
