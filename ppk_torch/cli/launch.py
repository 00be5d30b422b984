"""How a command is shared among the processes that ``torchrun`` started."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import pandas as pd

from ppk_torch.cli import console, outputs, parts
from ppk_torch.runtime.shards import ALONE, Shards


@dataclass(frozen=True)
class Launch:
    """A folder of data is divided into ``shards``. A file is read by every process."""

    arguments: Namespace
    distributed: bool | str
    shards: Shards

    @property
    def answers(self) -> bool:
        """Whether this process has a part in the results."""
        return console.leads() or not self.shards.alone

    def check_paths(self, written: dict[str, str | None], inputs: dict[str, str]) -> None:
        given = self.arguments
        if given.effects and parts.is_folder(given.data):
            parts.check_folder(given.effects, given.data, self.shards)
            written = {**written, "--effects": None}
        if console.leads():
            outputs.check_paths(written, inputs)

    def write_effects(self, effects: pd.DataFrame, ids: pd.Series | None) -> None:
        if parts.is_folder(self.arguments.data):
            parts.write_effects(effects, ids, self.arguments.effects, self.shards)
        elif console.leads():
            outputs.write_effects(effects, ids, self.arguments.effects)


@contextmanager
def launch(arguments: Namespace, shared: bool) -> Iterator[Launch]:
    """Join the other processes if the work is ``shared``. An error in one then stops them all."""
    if not shared:
        yield Launch(arguments, False, ALONE)
        return
    from ppk_torch.runtime.group import Group

    group = Group.join(arguments.timeout)
    with group.together(f"ppk {arguments.command}"):
        if parts.is_folder(arguments.data):
            yield Launch(arguments, "shards", Shards.among(group))
        else:
            yield Launch(arguments, True, ALONE)
