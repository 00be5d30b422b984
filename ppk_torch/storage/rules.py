"""A policy tree that travels with its model."""

from typing import Any

from ppk_torch.data.text import plain
from ppk_torch.errors import InputError
from ppk_torch.policy import tree_search
from ppk_torch.policy.conditions import Condition
from ppk_torch.policy.tree import PolicyTree
from ppk_torch.storage.container import Arrays, Node
from ppk_torch.storage.tables import pack_table, unpack_table
from ppk_torch.study.sample import Sample

_CONDITION = ("column", "below", "missing", "gaps", "is_date")


def pack_rule(policy: Any, sample: Sample, arrays: Arrays) -> Node:
    if not isinstance(policy, PolicyTree) or policy._encoder != sample.encoder:
        raise InputError(
            "policy must be a tree of this model's. Pass the result of its policy_tree(), or "
            "leave it out."
        )
    return {
        "tree": _pack_tree(policy._root),
        "arms": list(map(plain, policy._labels)),
        "costs": policy._costs,
        "costs_vary": policy.costs_vary,
        "budget": None if policy.budget is None else float(policy.budget),
        "is_cross_fitted": policy.is_cross_fitted,
        "best_single_arm": plain(policy.best_single_arm),
        "leaves": pack_table(policy.leaves, "rule.leaves", arrays),
        "value": pack_table(policy.value, "rule.value", arrays),
    }


def unpack_rule(node: Node, sample: Sample, arrays: Arrays) -> PolicyTree:
    return PolicyTree(
        unpack_table(node["leaves"], arrays),
        unpack_table(node["value"], arrays),
        node["best_single_arm"],
        _unpack_tree(node["tree"]),
        sample.treatment.name,
        tuple(node["arms"]),
        sample.encoder,
        sample.modifiers,
        tuple(map(float, node["costs"])),
        bool(node.get("costs_vary")),
        node.get("budget"),
        bool(node.get("is_cross_fitted")),
    )


def _pack_tree(tree: tree_search.Node) -> Node:
    if (condition := tree.condition) is None:
        return {"arm": int(tree.arm)}
    return {
        **{key: getattr(condition, key) for key in _CONDITION},
        "missing": bool(condition.missing),
        "levels": list(map(plain, condition.levels)),
        "sides": list(map(_pack_tree, tree.sides)),
    }


def _unpack_tree(node: Node) -> tree_search.Node:
    if "arm" in node:
        return tree_search.Node(int(node["arm"]))
    condition = Condition(levels=tuple(node["levels"]), **{key: node[key] for key in _CONDITION})
    return tree_search.Node(condition=condition, sides=tuple(map(_unpack_tree, node["sides"])))
