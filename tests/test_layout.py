"""A module imports only from its own part and from the rows above it."""

import ast
from pathlib import Path

import pytest

import ppk_torch

PACKAGE = Path(ppk_torch.__file__).parent
ROWS = [
    ("errors", "runtime"),
    ("data", "datasets"),
    ("regions",),
    ("linalg",),
    ("gp",),
    ("tuning",),
    ("inference", "storage"),
    ("estimator",),
    ("sensitivity",),
    ("report",),
    ("cli",),
]
LEVEL = {part: level for level, row in enumerate(ROWS) for part in row}


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        names = []
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        yield from (name.split(".")[1] for name in names if name.startswith("ppk_torch."))


def test_every_part_has_a_row():
    found = {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py")}
    assert {name.removesuffix(".py") for name in found} == {*LEVEL, "__init__", "__main__"}


@pytest.mark.parametrize("part", LEVEL)
def test_imports_go_one_way(part):
    allowed = {part, "errors", "__version__", *(p for p in LEVEL if LEVEL[p] < LEVEL[part])}
    for path in [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*.py")]:
        assert set(imported_parts(path)) <= allowed, path
