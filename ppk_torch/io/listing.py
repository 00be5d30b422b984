"""Which files under a folder are the parts of its table, and which are skipped."""

import os
import re
from collections import deque
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

from ppk_torch.data import wording
from ppk_torch.errors import InputError, file_errors
from ppk_torch.io.source import first_bytes

_SUFFIXES = (".parquet", ".parq", ".pq")
_MOST_NAMED = 20
# Tables whose files hold deleted and outdated rows too: where each keeps the log that says which.
_LOGS = {
    "a Delta Lake table": ("_delta_log", ""),
    "a Hudi table": (".hoodie", ""),
    "an Iceberg table": ("metadata", r"v?\d.*\.metadata\.json.*|version-hint\.text|snap-.*\.avro"),
    "a Paimon table": ("snapshot", r"snapshot-\d+"),
    "the output of a Spark stream": ("_spark_metadata", ""),
}


@dataclass(frozen=True)
class Listing:
    """What lies under a ``folder``, by paths that start with it. ``parts`` are in order of name."""

    folder: Path
    parts: list[Path] = field(default_factory=list)
    subfolders: list[Path] = field(default_factory=list)
    skipped: dict[str, list[Path]] = field(default_factory=dict)  # by the reason

    def names(self, paths: list[Path]) -> list[str]:
        return [path.relative_to(self.folder).as_posix() for path in paths]

    def notes(self) -> list[str]:
        def listed(paths: list[Path]) -> str:
            # Checksums, of which Spark writes one for each part, must not crowd out the rest.
            names = sorted(self.names(paths), key=lambda name: (name.endswith(".crc"), name))
            total = f" ({len(names):,} in all)" * (len(names) > _MOST_NAMED)
            return wording.listing(names, _MOST_NAMED) + total

        notes = [f"Skipped {listed(paths)} {why}." for why, paths in self.skipped.items()]
        others = [path for path in self.parts if path.suffix.lower() not in _SUFFIXES]
        if 0 < len(others) < len(self.parts):
            notes.append(f"Read {listed(others)} too, which are Parquet under other names.")
        return notes


def list_folder(folder: Path) -> Listing:
    """Find the Parquet files by their content, through any links, and each of them once."""
    _refuse_logged_ancestors(folder)
    found, seen = Listing(folder), set[str]()
    waiting = deque([folder])
    with file_errors("read", folder):
        while waiting:
            path = waiting.popleft()
            if path != folder and (why := _why_skipped(path, seen)):
                found.skipped.setdefault(why, []).append(path)
                continue
            seen.add(os.path.realpath(path))
            if not path.is_dir():
                found.parts.append(path)
                continue
            _refuse_logged(path)
            found.subfolders.append(path)
            for entry in sorted(path.iterdir()):
                # Links wait until last, so that a file is known by its own name if it has one.
                (waiting.append if entry.is_symlink() else waiting.appendleft)(entry)
    found.parts.sort(key=lambda path: path.parts)
    return found


def _why_skipped(path: Path, seen: set[str]) -> str | None:
    if path.name.startswith(".") or (path.name.startswith("_") and "=" not in path.name):
        return "as hidden, by a name that starts with . or _"
    if not path.exists():
        raise InputError(
            f"{str(path)!r} is a link that leads nowhere, so the table may lack a part. Mend the "
            "link, or remove it."
        )
    if os.path.realpath(path) in seen:
        return "as a link to what is read already"
    if path.is_dir():
        return None
    named = path.suffix.lower() in _SUFFIXES
    return None if path.is_file() and (named or first_bytes(path) == b"PAR1") else "as not Parquet"


def _refuse_logged_ancestors(folder: Path) -> None:
    """Refuse one partition of a table with a log, and the folder with an Iceberg table's rows."""
    path, within = folder.resolve(), True
    for inner, outer in pairwise([path, *path.parents]):
        within = within and ("=" in inner.name or inner.name == "data")
        _refuse_logged(outer, common_names=within)


def _refuse_logged(folder: Path, common_names: bool = True) -> None:
    """Refuse a table with a log. One named like "metadata" counts only with ``common_names``."""
    for kind, (name, entries) in _LOGS.items():
        log = folder / name
        if (entries and not common_names) or not log.is_dir():
            continue
        if not entries or any(re.fullmatch(entries, entry.name) for entry in log.iterdir()):
            raise InputError(
                f"{str(folder)!r} is {kind}. Only its log, {name!r}, says which of its files and "
                "rows still count, and ppk does not read that. Export the table to a new folder "
                "as plain Parquet, with the program that wrote it."
            )
