"""A module imports only from its own part and from the rows above it, and never in a circle."""

import ast
import re
import tomllib
from graphlib import TopologicalSorter

import pytest

from ppk_torch import PatchworkKriging, PropensityPatchworkKriging
from tests.source import LEVEL, PACKAGE, imported, may_use, modules, nodes


def test_every_part_has_a_row():
    assert {name.split(".")[0] for name in modules()} == {*LEVEL, "__init__", "__main__"}


@pytest.mark.parametrize("part", LEVEL)
def test_imports_go_one_way(part):
    own = {name: tree for name, tree in modules().items() if name.split(".")[0] == part}
    used = [(name, other) for name, tree in own.items() for other in imported(tree)]
    assert [pair for pair in used if not may_use(part, pair[1].split(".")[0])] == []


def test_an_import_of_a_public_name_counts_as_one_of_its_module():
    assert list(imported(ast.parse("from ppk_torch import load, __version__"))) == ["estimator"]


def test_no_modules_import_one_another_in_a_circle():
    graph = {name: set(imported(tree)) for name, tree in modules().items()}
    assert set(TopologicalSorter(graph).static_order()) == set(modules())


def test_no_module_imports_a_private_name():
    found = [
        (module, alias.name)
        for module, node in nodes(ast.ImportFrom)
        for alias in node.names
        if node.module.startswith("ppk_torch") and re.match("_[^_]", alias.name)
    ]
    assert found == []


@pytest.mark.parametrize("cls", [PropensityPatchworkKriging, PatchworkKriging])
def test_an_estimator_has_its_methods_in_its_own_class(cls):
    assert [base for base in cls.__mro__ if base.__module__.startswith("ppk_torch")] == [cls]


def test_no_other_module_uses_an_estimators_private_methods():
    names = [*vars(PropensityPatchworkKriging), *vars(PatchworkKriging), "_contrasts"]
    private = {name for name in names if re.match("_[^_]", name)}
    found = [
        (module, node.attr)
        for module, node in nodes(ast.Attribute, outside=("estimator", "regressor"))
        if node.attr in private and ast.unparse(node.value) != "self"
    ]
    assert found == []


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
