"""What only one place in the package may know, as far as its source shows."""

import ast
import re
from functools import cache

import pytest

from tests.source import imported, modules, nodes

MAY_ASK_THE_KIND = ("treatments.", "families.", "storage.treatment_kinds")
KIND_NAMES = {"arms", "dose", "gaussian", "binary", "nonnegative", "censored"}
# Of a treatment's or a family's, what tells its kind when it is tested or compared.
TELLING = re.compile(r"\b(treatment\.labels|arms_|nouns\.kind|family\.name|family_)\b")


@cache
def kind_modules():
    """Those that define a treatment, an assignment or a family, below the protocols."""
    kinds, classes = {"Treatment", "Assignment", "Family"}, list(nodes(ast.ClassDef))
    found = set()
    while subclasses := [
        (module, node.name)
        for module, node in classes
        if node.name not in kinds and kinds & set(map(ast.unparse, node.bases))
    ]:
        found |= {module for module, _ in subclasses}
        kinds |= {name for _, name in subclasses}
    return found


def questions_of_kind(tree):
    found = sorted(set(imported(tree)) & kind_modules())
    for node in ast.walk(tree):
        if isinstance(node, ast.If | ast.IfExp | ast.While | ast.Assert):
            asked = node.test
        elif isinstance(node, ast.Compare | ast.Match):
            asked = getattr(node, "subject", node)
        else:
            continue
        constants = {part.value for part in ast.walk(asked) if isinstance(part, ast.Constant)}
        if constants & KIND_NAMES or TELLING.search(ast.unparse(asked)):
            found.append(ast.unparse(asked))
    return found


def test_each_kind_has_a_file_of_its_own():
    assert kind_modules() == {
        *(f"treatments.{name}" for name in ("arms", "two_arms", "several_arms", "dose")),
        *(f"treatments.{name}" for name in ("instrument", "panel")),
        *(f"families.{name}" for name in ("gaussian", "binary", "nonnegative", "censored")),
    }


def test_no_other_code_asks_what_kind_a_treatment_or_an_outcome_is():
    others = {name: own for name, own in modules().items() if not name.startswith(MAY_ASK_THE_KIND)}
    found = {name: questions_of_kind(tree) for name, tree in others.items()}
    assert {name: asked for name, asked in found.items() if asked} == {}


@pytest.mark.parametrize(
    "planted",
    [
        "from ppk_torch.treatments.dose import Dose",
        "from ppk_torch.families import binary",
        "size = 1 if sample.treatment.labels else 2",
        "two = len(sample.treatment.labels) == 2",
        "if not model.arms_: pass",
        "yes_no = fit.link.family.name == name",
        "amount = kind in ('dose', 'auto')",
    ],
)
def test_a_question_of_kind_is_found(planted):
    assert questions_of_kind(ast.parse(planted))


def test_shards_are_never_defaulted():
    found = [
        (module, node.name)
        for module, node in nodes(ast.FunctionDef)
        if re.search(r"\bshards(: [^,=]+)?=", ast.unparse(node.args))
    ]
    found += [
        (module, node.name)
        for module, node in nodes(ast.ClassDef)
        for field in node.body
        if isinstance(field, ast.AnnAssign) and field.value and "Shards" in ast.unparse(field)
    ]
    assert found == []


def test_no_fit_keeps_results_among_its_fields():
    cached = [
        (module, node.name)
        for module, node in nodes(ast.FunctionDef)
        if module.startswith(("fitted.", "study."))
        and "cached_property" in map(ast.unparse, node.decorator_list)
    ]
    assert cached == []
