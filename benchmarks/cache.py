"""Results kept on disk, one small file each, so that an interrupted run resumes."""

import ast
import hashlib
import json
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

Record = dict[str, Any]
# The parts of the package that cannot move a benchmark's numbers. A new part is in the key.
OUTSIDE_THE_ENGINE = ("cli", "integrations", "report", "storage")


@dataclass(frozen=True)
class Cache:
    """A folder of JSON records. If `read_only`, what is missing stays missing."""

    folder: Path
    read_only: bool = False

    def get(self, name: str, compute: Callable[[], Record]) -> Record | None:
        """The record called `name`, computed and stored if it is not there yet."""
        path = self.folder / f"{name}.json"
        if not path.exists():
            if self.read_only:
                return None
            text = json.dumps(compute())
            path.parent.mkdir(parents=True, exist_ok=True)
            # A rename is atomic, so neither Ctrl-C nor a second process leaves half a record.
            partial = path.with_suffix(f".{os.getpid()}.partial")
            partial.write_text(text)
            partial.replace(path)
        return json.loads(path.read_text())


def engine_key(package: Path | None = None) -> str:
    """A hash of the code that decides this package's numbers."""
    if package is None:
        spec = find_spec("ppk_torch")
        assert spec is not None
        package = Path(str(spec.origin)).parent
    paths = sorted(package.rglob("*.py"))
    return source_key(p for p in paths if p.relative_to(package).parts[0] not in OUTSIDE_THE_ENGINE)


def source_key(paths: Iterable[Path]) -> str:
    """A hash of Python files that comments, docstrings and layout do not change."""
    digest = hashlib.sha256()
    for path in paths:
        tree = ast.parse(path.read_text(encoding="utf-8"))
        digest.update(ast.unparse(_WithoutDocstrings().visit(tree)).encode())
    return digest.hexdigest()[:12]


class _WithoutDocstrings(ast.NodeTransformer):
    def visit_Expr(self, node: ast.Expr) -> ast.Expr | None:
        return None if isinstance(node.value, ast.Constant) else node
