"""The bounded share of a table's rows that a model of a chance is fitted on."""

from typing import NamedTuple

import numpy as np

from ppk_torch.runtime.pieces import by_pieces
from ppk_torch.runtime.routes import places
from ppk_torch.runtime.shards import Picked, Shards
from ppk_torch.treatments.protocol import Score
from ppk_torch.treatments.scores.models import row_dot

MOST_ROWS = 100_000


class Thinned(NamedTuple):
    """``some`` of the rows ``x``, which every process gets."""

    x: np.ndarray
    some: Picked

    @classmethod
    def of(cls, x: np.ndarray, target: np.ndarray, order: np.ndarray, shards: Shards) -> "Thinned":
        """All of a small table. Of a large one, rows at even steps along the ``target``, and along
        ``order`` where that ties. The other way round, steps could meet one arm of matched rows.
        """
        if (total := shards.count(x)) <= MOST_ROWS:
            return cls(x, shards.at(len(x), np.arange(total)))
        wanted = np.arange(MOST_ROWS) * total // MOST_ROWS
        return cls(x, shards.placed(places(shards, row_dot(x, order), target), wanted))

    def logits(self, score: Score, held_out: np.ndarray) -> np.ndarray:
        """Each row's logit without that row: ``held_out`` for the chosen, and else the score's."""
        start, total = self.some.shards.span(len(self.x))
        used = self.some(start + np.arange(len(self.x))) - start
        own = (used >= 0) & (used < len(self.x))
        logits = by_pieces(score, self.x) if total > len(used) else np.empty(len(self.x))
        logits[used[own]] = held_out[own]
        return logits
