"""The package's own source, for the tests of its design."""

import ast
from functools import cache
from pathlib import Path

import ppk_torch

PACKAGE = Path(ppk_torch.__file__).parent
# A part uses only itself, `errors`, and the rows above its own.
ROWS = [
    ("errors", "runtime"),
    ("data", "datasets"),
    ("io",),
    ("treatments", "families"),
    ("study",),
    ("regions",),
    ("solver",),
    ("gp",),
    ("optimisers",),
    ("fitted",),
    ("fitting",),
    ("inference",),
    ("diagnostics",),
    ("policy",),
    ("storage",),
    ("text",),
    ("regressor",),
    ("estimator",),
    ("report", "sensitivity", "integrations"),
    ("cli",),
]
LEVEL = {part: level for level, row in enumerate(ROWS) for part in row}


def may_use(part, other):
    return other in (part, "errors") or LEVEL[other] < LEVEL[part]


@cache
def modules():
    """Each module's syntax tree, by its dotted name within the package."""
    return {
        ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_bytes())
        for path in sorted(PACKAGE.rglob("*.py"))
    }


def nodes(kind, *, outside=()):
    """Each node of a kind with its module's name, but for the modules that start so."""
    for name, tree in modules().items():
        if not name.startswith(outside):
            yield from ((name, node) for node in ast.walk(tree) if isinstance(node, kind))


def imported(tree):
    """The package's modules that are imported anywhere in a tree, for type checking too."""
    names = []
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, "an import is relative"
            names += [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
    for name in (own.removeprefix("ppk_torch.") for own in names if own.startswith("ppk_torch.")):
        if name in ppk_torch.__all__:
            yield getattr(ppk_torch, name).__module__.removeprefix("ppk_torch.")
        elif name != "__version__":
            parent = name.rpartition(".")[0]
            choices = (name, f"{name}.__init__", parent, f"{parent}.__init__")
            yield next(choice for choice in choices if choice in modules())
