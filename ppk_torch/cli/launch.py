"""How a command, and the writing of its effects, is shared among the processes of a launch."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import pandas as pd

from ppk_torch.cli import console, outputs
from ppk_torch.cli.paths import check_paths, is_folder
from ppk_torch.errors import InputError
from ppk_torch.runtime.shards import ALONE, Shards


@dataclass(frozen=True)
class Launch:
    """A folder of data is divided into ``shards``. A file is read by every process."""

    arguments: Namespace
    distributed: bool | str
    shards: Shards

    @property
    def leads(self) -> bool:
        """Whether this process writes and speaks: the first that shares work, or one alone."""
        return not self.distributed or console.leads()

    @property
    def answers(self) -> bool:
        """Whether this process has a part in the results."""
        return self.leads or not self.shards.alone

    def check_paths(self, written: dict[str, str | None], model: str | None = None) -> None:
        """Check the outputs, by option. Every process must make the call."""
        data = self.arguments.data
        # Processes that share nothing else may still share a terminal or a pipe.
        crowded = not self.shards.alone or (console.rank() and not self.distributed)
        if crowded and written.get("--effects") == "-":
            raise InputError(
                f"This is rank {console.rank()} of a launch, and several ranks cannot share "
                f"standard output. Name a {'folder' if is_folder(data) else 'file'} with --effects."
            )
        if self.distributed:
            self._require_same(written)
        if self.leads:
            check_paths(written, data, model, in_parts=is_folder(data))

    def _require_same(self, written: dict[str, str | None]) -> None:
        from ppk_torch.runtime.group import Group

        first = Group.join().gather(written)[0]
        for option, given in written.items():
            if given not in (None, first[option]):
                raise InputError(
                    f"{option} is {given} here, which would not be written: the ranks share one "
                    "result, and rank 0 names it. Give every rank the same options."
                )

    def write_effects(self, effects: pd.DataFrame, ids: pd.Series | None) -> None:
        given = self.arguments.effects
        if is_folder(self.arguments.data) and given != "-":
            outputs.write_parts(effects, ids, given, self.shards)
        elif self.leads:
            outputs.write_effects(effects, ids, given)


@contextmanager
def launch(arguments: Namespace, shared: bool) -> Iterator[Launch]:
    """Join the other processes if the work is ``shared``. An error in one then stops them all."""
    if not shared:
        yield Launch(arguments, False, ALONE)
        return
    from ppk_torch.runtime.group import Group

    group = Group.join(arguments.timeout)
    with group.together(f"ppk {arguments.command}"):
        if is_folder(arguments.data):
            yield Launch(arguments, "shards", Shards.among(group))
        else:
            yield Launch(arguments, True, ALONE)
