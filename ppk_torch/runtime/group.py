"""The processes that share one fit.

All traffic is by all_reduce and all_to_all_single, which gloo and NCCL both have. Before each
exchange the processes compare notes, so that one that has failed, or is at another step, stops
them all.
"""

import atexit
import json
import os
import pickle
import re
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, NoReturn

import numpy as np
import torch
import torch.distributed as dist

from ppk_torch import errors
from ppk_torch.errors import InputError, PPKError, ResourceError

_CALL = ContextVar("call", default="a shared call")
_NETWORK = re.compile(r"connection|timed out|timeout|socket|broken pipe|remote process", re.I)
_LONGEST_MESSAGE = 2000
# Most of what is exchanged is a number or two, which travels with the notes.
_ENCLOSED_BYTES = 496


@dataclass(frozen=True)
class Group:
    """This process's place among its peers. The default is a process on its own."""

    rank: int = 0
    size: int = 1

    @classmethod
    def join(cls, timeout: float | None = None) -> "Group":
        """The default process group, started from the launcher's variables if need be.

        ``timeout`` is then the seconds for which a process waits for the others.
        """
        if not dist.is_initialized():
            if "RANK" not in os.environ:
                raise ResourceError(
                    "distributed is set, but this process has no peers. Start the program with "
                    "torchrun, or call torch.distributed.init_process_group first."
                )
            limit = None if timeout is None else timedelta(seconds=timeout)
            try:
                dist.init_process_group("gloo", timeout=limit)
            except (RuntimeError, ValueError, TimeoutError) as error:
                raise ResourceError(
                    f"Rank {os.environ['RANK']} could not join the other processes. Check that all "
                    "of them started, with the same WORLD_SIZE, MASTER_ADDR and MASTER_PORT, or "
                    f"unset RANK to work alone. torch said: {str(error).splitlines()[0]}"
                ) from error
            atexit.register(_leave)
        return cls(dist.get_rank(), dist.get_world_size())

    def own_device(self, device: torch.device) -> torch.device:
        """The device to work on. A plain ``"cuda"`` is this rank's own among the GPUs it sees.

        That is the current one, or that of its local rank if the first is still current.
        """
        if self.size == 1 or device.type != "cuda" or device.index is not None:
            return device
        current = torch.cuda.current_device() if torch.cuda.is_initialized() else 0
        local_rank = int(os.environ.get("LOCAL_RANK", self.rank))
        return torch.device("cuda", current or local_rank % max(1, torch.cuda.device_count()))

    def share(self, n_items: int, rank: int | None = None) -> range:
        """The run of ``n_items`` that this process works on, or that ``rank`` does."""
        rank = self.rank if rank is None else rank
        return range(*(-(-end * n_items // self.size) for end in (rank, rank + 1)))

    def owners(self, items: np.ndarray, n_items: int) -> np.ndarray:
        """The rank whose `share` holds each of these ``items``."""
        return items * self.size // n_items

    @contextmanager
    def together(self, call: str) -> Iterator[None]:
        """Enclose a ``call`` that every process makes, so that an error in one is raised in all."""
        token = _CALL.set(call)
        try:
            yield
            self._meet("its end")
        except Exception as error:
            if not hasattr(error, "known_to_all"):
                with suppress(PPKError):
                    self._meet("an error", error)
            _known_to_all(error)
            raise
        finally:
            _CALL.reset(token)

    def sum(self, *tensors: torch.Tensor) -> None:
        """Replace each tensor by its sum over the processes."""
        if self.size > 1:
            self._meet(f"a sum of shape {', '.join(str(list(part.shape)) for part in tensors)}")
            for tensor in tensors:
                self._add(tensor)

    def total(self, values: Any) -> Any:
        """The sum of a number, an array or a tensor, as a new one."""
        if isinstance(values, torch.Tensor):
            if values.nbytes <= _ENCLOSED_BYTES:
                return values.new_tensor(self.total(values.detach().cpu().numpy()))
            self.sum(out := values.detach().clone())
            return out
        array = np.array(values, order="C")
        if array.nbytes > _ENCLOSED_BYTES:
            self.sum(torch.from_numpy(array))
            return array
        parts = self._share(f"a {array.dtype} sum of shape {list(array.shape)}", array.tobytes())
        terms = np.frombuffer(b"".join(parts), array.dtype).reshape(self.size, *array.shape)
        return terms.sum(0)

    def gather(self, value: Any) -> list[Any]:
        """Every process's value. They trust one another, as in torch's own all_gather_object."""
        return list(map(pickle.loads, self._share("a gathering", pickle.dumps(value))))

    def exchange(self, rows: Any, sent: Sequence[int], received: Sequence[int]) -> Any:
        """Send runs of ``rows`` to each process in turn, and return what they send here."""
        if isinstance(rows, torch.Tensor):
            arrived = self.exchange(rows.detach().cpu().numpy(), sent, received)
            return torch.from_numpy(arrived).to(rows.device)
        self._meet(f"an exchange of {rows.dtype} rows of shape {list(rows.shape[1:])}")
        out = np.empty((sum(received), *rows.shape[1:]), rows.dtype)
        if width := rows.itemsize * int(np.prod(rows.shape[1:])):
            parts = (np.require(part, requirements=["C", "W"]).reshape(-1) for part in (rows, out))
            source, target = (torch.from_numpy(part.view(np.uint8)) for part in parts)
            sizes = [[width * int(count) for count in counts] for counts in (received, sent)]
            self._run(lambda *both: dist.all_to_all_single(*both, *sizes), target, source)
        return out

    def differing(self, values: Mapping[str, float]) -> list[str]:
        """The names of the values that are not the same in every process, up to rounding."""
        table = torch.tensor(self.gather([*values.values()]), dtype=torch.float64, device="cpu")
        same = torch.isclose(table, table[:1], rtol=1e-11, atol=1e-9).all(0)
        return [name for name, agreed in zip(values, same.tolist(), strict=True) if not agreed]

    def _meet(self, step: str, error: Exception | None = None) -> None:
        if self.size > 1:
            self._share(step, b"", error)

    def _share(self, step: str, content: bytes, error: Exception | None = None) -> list[bytes]:
        """Every process's ``content``, once it is sure that all are at this step."""
        failure = error and [type(error).__name__, str(error)[:_LONGEST_MESSAGE]]
        note = json.dumps([f"{_CALL.get()}, at {step}", failure]).encode()
        marks, found = self._hand_round(zlib.crc32(note), content)
        if (marks != marks[0]).any():
            self._stop(list(map(json.loads, self._hand_round(0, note)[1])))
        return found

    def _hand_round(self, mark: int, content: bytes) -> tuple[np.ndarray, list[bytes]]:
        head = np.array([mark, len(content)], np.int64).tobytes()
        own = np.frombuffer(head + content[:_ENCLOSED_BYTES].ljust(_ENCLOSED_BYTES), np.uint8)
        table = np.empty((self.size, len(own)), np.uint8)
        copies = np.tile(own, (self.size, 1))
        self._run(dist.all_to_all_single, torch.from_numpy(table), torch.from_numpy(copies))
        marks, sizes = table[:, : len(head)].copy().view(np.int64).T
        if sizes.max() <= _ENCLOSED_BYTES:
            enclosed = zip(table[:, len(head) :], sizes, strict=True)
            return marks, [row[:size].tobytes() for row, size in enclosed]
        ends, joined = sizes.cumsum(), np.zeros(sizes.sum(), np.uint8)
        joined[ends[self.rank] - len(content) : ends[self.rank]] = np.frombuffer(content, np.uint8)
        self._add(torch.from_numpy(joined))
        return marks, [part.tobytes() for part in np.split(joined, ends[:-1])]

    def _stop(self, notes: list[tuple[str, tuple[str, str] | None]]) -> NoReturn:
        for rank, (_, failure) in enumerate(notes):
            if failure:
                name, message = failure
                kind = getattr(errors, name, None)
                cause = message if kind else f"{name}: {message}"
                raise _known_to_all((kind or ResourceError)(f"Rank {rank} failed. {cause}"))
        other = next(rank for rank, note in enumerate(notes) if note != notes[self.rank])
        raise _known_to_all(
            InputError(
                f"Rank {self.rank} is in {notes[self.rank][0]}, but rank {other} is in "
                f"{notes[other][0]}. Every rank must make the same calls, in the same order: "
                "fit, effect_table without X, and on a sharded model any method at all."
            )
        )

    def _add(self, tensor: torch.Tensor) -> None:
        if tensor.numel():
            self._run(dist.all_reduce, tensor)

    def _run(
        self, collective: Callable[..., Any], target: torch.Tensor, *more: torch.Tensor
    ) -> None:
        if not dist.is_initialized():
            raise _known_to_all(
                ResourceError(
                    "This model's rows are spread over processes that are not here. Save it "
                    "with save(), on every rank, and open that with ppk_torch.load."
                )
            )
        # The way is the group's to choose, so ranks whose tensors lie on unlike devices still meet.
        has_cpu = "cpu" in dist.get_backend_config()
        device = torch.device("cpu") if has_cpu else self.own_device(torch.device("cuda"))
        tensors = [part.contiguous().to(device) for part in (target, *more)]
        try:
            collective(*tensors)
        except RuntimeError as error:
            problem = "could not add up with the other processes"
            if isinstance(error, dist.DistNetworkError) or _NETWORK.search(str(error)):
                problem = (
                    "lost contact with the other processes. One has died, is cut off, or did not "
                    "make this call in time. Look at their logs, and start again"
                )
            message = f"In {_CALL.get()}, rank {self.rank} {problem}. torch said: {error}"
            raise _known_to_all(ResourceError(message)) from error
        if tensors[0] is not target:
            target.copy_(tensors[0])


def _known_to_all(error: Exception) -> Exception:
    error.known_to_all = True  # type: ignore[attr-defined]
    return error


def _leave() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()
