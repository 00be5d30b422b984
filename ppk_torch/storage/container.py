"""The file itself: named arrays and a JSON manifest, under a format version and a checksum."""

import hashlib
import json
import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy
from safetensors import SafetensorError, safe_open

from ppk_torch.errors import ModelFileError, file_errors
from ppk_torch.runtime.atomic import atomic_write

FORMAT = "ppk-torch"
VERSION = 3
_MANIFEST = "manifest"
# An object in the manifest.
Node = dict[str, Any]


@dataclass(frozen=True)
class Arrays:
    """A file's arrays. The manifest refers to each by its name."""

    named: dict[str, np.ndarray] = field(default_factory=dict)
    takes_rows: bool = True  # whether a model of the treatment may add its own training rows

    def add(self, name: str, values: Any) -> str:
        if name in self.named:
            raise KeyError(f"two arrays are named {name!r}")
        self.named[name] = np.asarray(values, order="C")
        return name

    def add_fields(self, name: str, owner: Any, keys: Iterable[str]) -> Node:
        """Add the ``owner``'s arrays that have these names, unless they are None."""
        parts = {key: getattr(owner, key) for key in keys}
        return {
            key: self.add(f"{name}.{key}", own) for key, own in parts.items() if own is not None
        }

    def fields(self, node: Node, keys: Iterable[str]) -> dict[str, Any]:
        """The arrays that `add_fields` added under these keys."""
        return {key: self[node[key]] for key in keys}

    def __getitem__(self, name: str) -> np.ndarray:
        return self.named[name]


def parts_folder(path: str | os.PathLike[str]) -> Path:
    """Where a sharded model keeps its rows."""
    return Path(f"{os.path.realpath(Path(path).expanduser())}.parts")


def write(path: str | os.PathLike[str], manifest: dict[str, Any], arrays: Arrays) -> None:
    # Not in safetensors' own metadata, which has a size limit that many labels could reach.
    text = json.dumps(manifest, allow_nan=False).encode()
    content = {**arrays.named, _MANIFEST: np.frombuffer(text, np.uint8)}
    metadata = {"format": FORMAT, "version": str(VERSION), "sha256": _checksum(content)}
    with atomic_write(path) as file:
        file.write(safetensors.numpy.save(content, metadata))


def read(path: str | os.PathLike[str]) -> tuple[dict[str, Any], Arrays]:
    """The manifest, with the format's ``version`` added to it, and the arrays."""
    name, source = repr(str(path)), Path(path).expanduser()
    damaged = ModelFileError(
        f"The model file {name} is cut short or was altered after it was saved. Copy it again, or "
        "fit and save the model again."
    )
    foreign = ModelFileError(
        f"{name} is not a saved model. Pass a file that model.save or ppk fit --model wrote."
    )
    with file_errors("read", path), source.open("rb") as stream:
        start = stream.read(256)
    try:
        with safe_open(source, framework="np") as file:
            metadata = file.metadata() or {}
            if metadata.get("format") != FORMAT:
                raise foreign
            _check_version(metadata.get("version", ""), name, damaged)
            content = {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118
    except (SafetensorError, TypeError) as error:
        raise (damaged if FORMAT.encode() in start else foreign) from error
    if _checksum(content) != metadata.get("sha256"):
        raise damaged
    try:
        manifest = json.loads(content.pop(_MANIFEST).tobytes())
        return {**manifest, "version": int(metadata["version"])}, Arrays(content)
    except (KeyError, TypeError, ValueError, RecursionError) as error:
        raise damaged from error


def _check_version(version: str, name: str, damaged: ModelFileError) -> None:
    if not version.isdecimal() or int(version) < 1:
        raise damaged
    if int(version) > VERSION:
        raise ModelFileError(
            f"The model file {name} has format version {version}, and this ppk-torch reads up to "
            f"version {VERSION}. Upgrade ppk-torch to load it."
        )


def _checksum(content: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256()
    for name, values in sorted(content.items()):
        digest.update(f"{name} {values.dtype.name} {list(values.shape)}\n".encode())
        digest.update(values.astype(values.dtype.newbyteorder("<"), copy=False).reshape(-1).data)
    return digest.hexdigest()
