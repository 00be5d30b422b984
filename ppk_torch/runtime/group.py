"""The processes that share one fit. Each holds a run of regions, and only sums travel."""

import atexit
import os
from dataclasses import dataclass

import torch
import torch.distributed as dist

from ppk_torch.errors import ResourceError


def launched() -> bool:
    """Whether ``torchrun``, or a launcher like it, started this process as one of several."""
    return "RANK" in os.environ and int(os.environ.get("WORLD_SIZE", "1")) > 1


@dataclass(frozen=True)
class Group:
    """This process's place among its peers. The default is a process on its own."""

    rank: int = 0
    size: int = 1

    @classmethod
    def join(cls) -> "Group":
        """The default process group, started from the launcher's variables if need be."""
        if not dist.is_initialized():
            if "RANK" not in os.environ:
                raise ResourceError(
                    "distributed=True, but this process has no peers. Start the program with "
                    "torchrun, or call torch.distributed.init_process_group first."
                )
            dist.init_process_group("cpu:gloo,cuda:nccl" if torch.cuda.is_available() else "gloo")
            atexit.register(_leave)
        return cls(dist.get_rank(), dist.get_world_size())

    def own_device(self, device: torch.device) -> torch.device:
        """A plain ``"cuda"`` means the GPU that the launcher gave this process."""
        if self.size > 1 and device.type == "cuda" and device.index is None:
            return torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")))
        return device

    def share(self, n_items: int, rank: int | None = None) -> range:
        """The run of ``n_items`` that this process works on, or that ``rank`` does."""
        rank = self.rank if rank is None else rank
        return range(rank * n_items // self.size, (rank + 1) * n_items // self.size)

    def sum(self, *tensors: torch.Tensor) -> None:
        """Replace each tensor by its sum over the processes."""
        if self.size == 1:
            return
        try:
            for tensor in tensors:
                if tensor.numel():
                    dist.all_reduce(tensor)
        except RuntimeError as error:
            raise ResourceError(
                f"Rank {self.rank} lost contact with the other processes of this fit, so one of "
                "them has probably died. Look at their logs, and start the fit again."
            ) from error

    def agree(self, values: torch.Tensor) -> bool:
        """Whether every process holds the same ``values``, up to rounding."""
        table = values.new_zeros(self.size, *values.shape)
        table[self.rank] = values
        self.sum(table)
        return torch.allclose(table, table[:1], rtol=1e-9, atol=1e-9)


def _leave() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()
