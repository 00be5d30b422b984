"""How a command, and the writing of its effects, is shared among the processes of a launch."""

import re
import secrets
import shutil
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from ppk_torch.cli import console, outputs
from ppk_torch.errors import InputError
from ppk_torch.runtime.shards import ALONE, Shards

_FORMATS = (".csv.gz", ".tsv.gz", ".csv", ".tsv", ".xlsx", ".parquet")
_PART = re.compile(r"part-\d{5,}\.[a-z.]+")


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
        if given.effects and is_folder(given.data):
            check_folder(given.effects, given.data, self.shards)
            written = {**written, "--effects": None}
        if console.leads():
            outputs.check_paths(written, inputs)

    def write_effects(self, effects: pd.DataFrame, ids: pd.Series | None) -> None:
        if is_folder(self.arguments.data):
            write_parts(effects, ids, self.arguments.effects, self.shards)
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
        if is_folder(arguments.data):
            yield Launch(arguments, "shards", Shards.among(group))
        else:
            yield Launch(arguments, True, ALONE)


def is_folder(data: str) -> bool:
    return data != "-" and Path(data).expanduser().is_dir()


def check_folder(given: str, data: str, shards: Shards) -> None:
    """Refuse a folder for the effects unless it is new, or holds only earlier parts."""
    path, source = (Path(name).expanduser().resolve() for name in (given, data))
    if given == "-":
        if not shards.alone:
            raise InputError(
                "Several ranks cannot share standard output. Name a folder with --effects."
            )
    elif path.is_relative_to(source) or source.is_relative_to(path):
        raise InputError(f"--effects {given} would be mixed with the data. Choose another folder.")
    elif path.is_file() or not all(_PART.fullmatch(entry.name) for entry in path.glob("*")):
        raise InputError(
            f"The data are a folder, so --effects names one too, but {given!r} holds something "
            "other than earlier effects. Choose another name."
        )
    else:
        outputs.check_writable("--effects", given, path)


def write_parts(effects: pd.DataFrame, ids: pd.Series | None, given: str, shards: Shards) -> None:
    """Write parts in the format of the folder's suffix, or Parquet. They all appear at once."""
    if given == "-":
        return outputs.write_effects(effects, ids, given)
    path, mark = Path(given).expanduser().resolve(), shards.gather(secrets.token_hex(4))[0]
    suffix = next((end for end in _FORMATS if path.name.lower().endswith(end)), ".parquet")
    partial, earlier = (
        path.with_name(f".{path.name[:50]}.{mark}.{end}") for end in ("partial", "earlier")
    )
    try:
        partial.mkdir(exist_ok=True)
        if len(effects):
            outputs.write_effects(effects, ids, str(partial / f"part-{shards.rank:05}{suffix}"))
        n_parts = shards.sum(int(len(effects) > 0))
        with shards.together("writing the effects"):
            if not shards.rank:
                if len(list(partial.iterdir())) < n_parts:
                    raise InputError(
                        f"Rank 0 cannot see the other ranks' parts of {given!r}. Write to one "
                        "folder that every machine shares."
                    )
                if path.exists():
                    path.rename(earlier)
                partial.rename(path)
                shutil.rmtree(earlier, ignore_errors=True)
    finally:
        if not shards.rank:  # another rank could empty the folder just as this one renames it
            shutil.rmtree(partial, ignore_errors=True)
