"""What a computation may use, and how it is cut into chunks."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch

from ppk_torch.runtime.group import Group
from ppk_torch.runtime.memory import DEFAULT_BUDGET
from ppk_torch.runtime.progress import Verbosity
from ppk_torch.runtime.shards import Shards

# On a CPU a chunk's arrays should stay in the last-level cache. A GPU wants all it can hold.
_CACHE_BYTES = 6_000_000
# Arrays the size of a chunk's factors that are alive while it is worked on, over all threads.
WORKING_COPIES = 16


@dataclass(frozen=True)
class Resources:
    """Half of ``memory_budget`` is for the chunks in flight, and half for factors that are kept."""

    memory_budget: int = DEFAULT_BUDGET
    group: Group = field(default_factory=Group)
    verbose: Verbosity = False
    sharded: bool = False  # whether each of the group has only its own rows

    @property
    def shards(self) -> Shards:
        return Shards.among(self.group) if self.sharded else Shards()

    def alone(self) -> "Resources":
        return replace(self, group=Group(), sharded=False)

    def after_fit(self) -> "Resources":
        """What a fitted model needs. A process that has every row needs the others no more."""
        return self.alone() if self.shards.alone else self

    def __getstate__(self) -> dict[str, Any]:
        """The state to pickle, since a copy may be opened where the other processes are not."""
        return vars(self.after_fit())

    def chunk_bytes(self, device: torch.device) -> int:
        allowed = self.memory_budget // (2 * WORKING_COPIES)
        return min(allowed, _CACHE_BYTES) if device.type == "cpu" else allowed

    def chunks(
        self, items: Sequence[int], item_bytes: int, device: torch.device
    ) -> list[list[int]]:
        """Runs of ``items`` of even length, a whole number of them for each thread."""
        n_threads = torch.get_num_threads() if device.type == "cpu" else 1
        length = max(1, self.chunk_bytes(device) // max(item_bytes, 1))
        n_chunks = min(len(items), n_threads * -(-len(items) // (length * n_threads)))
        return [
            list(items[i * len(items) // n_chunks : (i + 1) * len(items) // n_chunks])
            for i in range(n_chunks)
        ]
