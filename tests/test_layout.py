"""A module imports only from its own part and from the rows above it."""

import ast
import re
import tomllib
from pathlib import Path

import pytest

import ppk_torch

PACKAGE = Path(ppk_torch.__file__).parent
ROWS = [
    ("errors", "runtime"),
    ("data", "datasets"),
    ("treatments", "families"),
    ("regions",),
    ("solver",),
    ("gp",),
    ("optimisers",),
    ("presets",),
    ("analysis", "storage"),
    ("regressor",),
    ("estimator",),
    ("sensitivity", "integrations"),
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


def test_the_solver_knows_no_kernel_and_looks_up_no_class():
    for path in PACKAGE.glob("solver/*.py"):
        source = path.read_text(encoding="utf-8")
        assert not re.search(r"(import|from) gpytorch", source), path
        # An operator must tell the operators of other packages apart.
        assert "isinstance" not in source or path.stem.endswith("operator"), path


def test_the_oldest_versions_are_the_lower_bounds():
    project = tomllib.loads((PACKAGE.parent / "pyproject.toml").read_text())["project"]
    needed = [*project["dependencies"], *project["optional-dependencies"]["botorch"]]
    bounds = {re.sub(r">=([\d.]+).*", r"==\1", line) for line in needed}
    lines = (PACKAGE.parent / "constraints-oldest.txt").read_text().splitlines()
    pinned = {line for line in lines if not line.startswith("#")}
    assert {re.sub(r"(\.0)+$", "", pin) for pin in pinned} == bounds
