"""A rule of a few conditions for who gets which arm, and what it is worth."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ppk_torch.data import rounding
from ppk_torch.data.encoder import Encoder
from ppk_torch.data.vectors import is_single
from ppk_torch.diagnostics.validation import HeldOut, Judged, validate
from ppk_torch.errors import InputError
from ppk_torch.fitted.contrast import Contrasts, arm_labels
from ppk_torch.fitted.held_out import leave_one_out
from ppk_torch.inference.estimates import Estimates, critical_value
from ppk_torch.inference.groups import Groups
from ppk_torch.inference.subjects import Request, Subjects
from ppk_torch.policy.costs import read_costs
from ppk_torch.policy.folds import Choosers, all_rows, folds
from ppk_torch.policy.tree_growth import grow_tree
from ppk_torch.policy.tree_search import Node, Path
from ppk_torch.policy.value import rule_value
from ppk_torch.runtime.shards import ALONE

DEEPEST = 5
_LEAST_SHARE, _FEWEST_ROWS = 0.01, 10


class Limits(NamedTuple):
    """What a tree must keep to, as the user gave it."""

    max_depth: Any = 2
    budget: Any = None
    min_leaf: Any = None

    def check(self) -> None:
        max_depth, budget, min_leaf = self
        if not isinstance(max_depth, Integral) or not 1 <= int(max_depth) <= DEEPEST:
            raise InputError(
                f"max_depth is {max_depth!r}, but it must be a whole number from 1 to {DEEPEST}. "
                "For a finer rule, use benefit_probability."
            )
        if budget is not None and (not isinstance(budget, Real) or not 0 <= float(budget) <= 1):
            raise InputError(
                f"budget is {budget!r}, but it must be a share of the rows, from 0 to 1. "
                "Use 0.2 to treat at most a fifth of them, or None for no limit."
            )
        if min_leaf is not None and not (isinstance(min_leaf, Real) and float(min_leaf) >= 0):
            raise InputError(
                f"min_leaf is {min_leaf!r}, but it must be a number of rows, such as 100, or a "
                "share of them, such as 0.05."
            )

    def least_share(self, n_rows: int) -> float:
        """The least share of so many rows that a leaf may hold."""
        if self.min_leaf is not None:
            return self.min_leaf if self.min_leaf < 1 else self.min_leaf / n_rows
        usual = max(_LEAST_SHARE, _FEWEST_ROWS / n_rows)
        return usual if self.budget is None else min(usual, self.budget / 2)


@dataclass(frozen=True, eq=False, repr=False)
class PolicyTree:
    """What `policy_tree` returns.

    Attributes:
        leaves: a row for each rule, indexed by its words. It has the `arm` given and the `share`
            of the training rows. `estimate`, `std_error`, `lower` and `upper` are of the effect
            of the treatment `effect_of`: the one given, or the best one withheld. Unless held-out
            rows were passed, they are of the rows that chose the rule, and flatter it.
        value: the gain per row, net of cost, with the rows and columns of `policy_value`. It is
            measured on outcomes that did not choose the rule that they judge.
        best_single_arm: the treatment that "everybody" gets in `value`.
    """

    leaves: pd.DataFrame
    value: pd.DataFrame
    best_single_arm: Any
    _root: Node
    _treatment: str
    _labels: tuple[Any, ...]
    _encoder: Encoder
    _modifiers: tuple[str, ...] | None
    _costs: tuple[float, ...]  # of each arm beyond the control's, on average
    costs_vary: bool = False  # from row to row
    budget: float | None = None
    is_cross_fitted: bool = False  # whether `value` is that of the procedure

    @property
    def arms(self) -> tuple[Any, ...]:
        """The treatments that it chooses among, the control first."""
        return self._labels

    def is_of(self, contrasts: Contrasts) -> bool:
        """Whether those are the treatments that these contrasts compare."""
        return self._labels == arm_labels(contrasts)

    @property
    def cost(self) -> dict[Any, float]:
        """What each treatment was taken to cost beyond the control, on average over the rows."""
        return dict(zip(self._labels[1:], self._costs, strict=True))

    def predict(self, X: Any) -> np.ndarray:
        """Each row's arm, by its label. A table with names needs only the columns in the rules."""
        used = self._root.columns()
        named = self._encoder.named and hasattr(X, "columns")
        if named and not used:
            arms = np.full(len(X), self._root.arm)
        else:
            enough = tuple(used) if named else self._modifiers
            arms = self._root.arms(self._encoder.transform(X, enough).table)
        return pd.Series(self._labels).to_numpy()[arms]

    def __repr__(self) -> str:
        lines = rule_lines(self, lambda arm: f"{self._treatment} = {arm}")
        was_chosen = self.is_cross_fitted or len(self.leaves) > 1
        opening = "Held-out gain" if was_chosen else "Gain"
        for name, arm in (("nobody", self._labels[0]), ("everybody", self.best_single_arm)):
            row = self.value.loc[f"rule vs {name}"]
            gain = f"{rounding.estimate(row)} ({rounding.interval(row)})"
            lines.append(f"{opening} per row over {self._treatment} = {arm} for all: {gain}")
        return "\n".join(lines)


def rule_lines(policy: PolicyTree, arm_text: Callable[[Any], str]) -> list[str]:
    """A line for each leaf: who gets which arm, and their share of the rows."""
    opening = "If" if len(policy.leaves) > 1 else "For"
    leaves, shares = policy.leaves, rounding.shares(policy.leaves["share"])
    return [
        f"{opening} {rule}: {arm_text(arm)} ({share} of rows)"
        for rule, arm, share in zip(leaves.index, leaves["arm"], shares, strict=True)
    ]


def policy_tree(
    contrasts: Contrasts, limits: Limits, cost: Any, held_out: HeldOut, asked: Request
) -> PolicyTree:
    alpha, clip = asked.alpha, asked.clip
    sample, labels = contrasts[0].sample, arm_labels(contrasts)
    sample.treatment.require("policy_value", what="policy_tree")
    if not contrasts[0].named:
        sample.treatment.require("policy_tree")
    limits.check()
    critical_value(alpha)
    judges = _judges(contrasts, held_out, cost)
    training = Subjects.read(contrasts[0])
    costs = read_costs(contrasts, training, cost) if held_out.is_given else judges.costs
    choosers = all_rows(contrasts, clip, not held_out.is_given)
    weights, table = sample.weights, sample.table
    root, gains = _chosen(contrasts, choosers, costs, limits, np.flatnonzero(weights))

    paths, arms = zip(*root.paths(), strict=True)
    weighed = table.loc[weights > 0, root.columns()]
    rules = pd.Index([_words(path, weighed) for path in paths], name="rule")
    in_training, judged = (Groups(root.leaves(own), rules, ALONE) for own in (table, judges.table))
    offered = np.argmax([in_training.totals(weights * own) for own in gains], axis=0)
    offered = np.where(np.array(arms) > 0, np.array(arms) - 1, offered)
    effects = {j: judges.effects(judged, j, clip).table(alpha) for j in set(offered.tolist())}
    described = {
        "arm": [labels[arm] for arm in arms],
        "share": in_training.totals(weights) / in_training.totals(weights).sum(),
        "effect_of": [labels[j + 1] for j in offered],
    }
    measured = pd.concat([effects[j].iloc[[leaf]] for leaf, j in enumerate(offered)])
    leaves = pd.concat([pd.DataFrame(described, rules), measured], axis=1)

    single, returned = 1 + int(np.argmax(gains @ weights)), root.arms(judges.table)
    # One treatment, for all rows or for none, is hardly a choice that could fit the noise.
    is_cross_fitted = not held_out.is_given and max(len(arms), len(contrasts)) > 1
    given, singles = returned.copy(), np.full(len(returned), single)
    for fold in folds(contrasts, clip) if is_cross_fitted else ():
        tree, seen = _chosen(contrasts, fold.choosers, costs, limits, fold.choosers.rows)
        given[fold.judges] = tree.arms(table)[fold.judges]
        singles[fold.judges] = 1 + np.argmax(seen @ weights)
    value = rule_value(
        judges.judged, given, singles, judges.costs, alpha, clip, standing_for=(returned, single)
    )
    reading = sample.treatment.name, labels, sample.encoder, sample.modifiers
    costs_vary = bool(np.ptp(costs, axis=1).any())
    usual = np.average(costs, axis=1, weights=weights) if costs_vary else costs[:, 0]
    terms = tuple(usual.tolist()), costs_vary, limits.budget, is_cross_fitted
    return PolicyTree(leaves, value, labels[single], root, *reading, *terms)


def _chosen(
    contrasts: Contrasts, choosers: Choosers, costs: np.ndarray, limits: Limits, rows: np.ndarray
) -> tuple[Node, np.ndarray]:
    """The best tree, and the net gains (J, n) that it was chosen for.

    The ``rows`` count towards the budget and the leaves' sizes, and the choosers towards the gain.
    """
    sample, gains = contrasts[0].sample, np.zeros(costs.shape)
    gains[:, choosers.rows] = contrasts[0].fit.sign * choosers.effects - costs[:, choosers.rows]
    kinds = {covariate.name: covariate.kind for covariate, _ in sample.encoder.blocks()}
    categories = [name for name, kind in kinds.items() if kind == "category"]
    table = sample.table[[name for name in kinds if name in (sample.modifiers or kinds)]]
    given = table.iloc[rows].reset_index(drop=True), gains[:, rows], sample.weights[rows]
    fit = contrasts[0].fit
    standing_for = fit.n_rows_learned / sample.n_rows if fit.is_sharded else 1  # in a subsample
    least = limits.least_share(round(standing_for * int(np.count_nonzero(sample.weights))))
    return grow_tree(*given, limits.max_depth, limits.budget, categories, least), gains


def _words(path: Path, table: pd.DataFrame) -> str:
    """A path in words, without the conditions that a later one on the same column implies."""
    met = [step.holds(table) == side for step, side in path]
    needed = [
        step.text(side)
        for k, (step, side) in enumerate(path)
        if not any(
            path[later][0].column == step.column and met[k][met[later]].all()
            for later in range(k + 1, len(path))
        )
    ]
    return " and ".join(needed) or "everybody"


class Judges(NamedTuple):
    """The rows that judge a rule, as each treatment's contrast has them, and their ``costs``."""

    table: pd.DataFrame
    judged: Sequence[Judged]
    costs: np.ndarray

    def effects(self, leaves: Groups, treatment: int, clip: float) -> Estimates:
        """A treatment's effect in each leaf, and NaN where an arm has too few rows to tell."""
        judged = self.judged[treatment]
        observed = judged.observed
        thin = leaves.smaller_arm(observed.side, observed.has_outcome & (observed.weights > 0)) < 2
        return judged.group_effects(leaves, clip).blanked(thin)


def _judges(contrasts: Contrasts, held_out: HeldOut, cost: Any) -> Judges:
    """The user's held-out rows, or else the training rows."""
    judged: Sequence[Judged]
    if held_out.is_given:
        parts = cost.values() if isinstance(cost, Mapping) else [cost]
        if not all(map(is_single, parts)):
            raise InputError(
                "A cost for each row cannot serve both the training rows and the held-out ones. "
                "Give the name of a covariate that holds it, or leave the held-out rows out."
            )
        judged = [validate(contrast, held_out) for contrast in contrasts]
    else:
        judged = [Judged(own, own.sample.x, leave_one_out(own)) for own in contrasts]
    rows = Subjects.read(contrasts[0], held_out.X)
    return Judges(rows.table, judged, read_costs(contrasts, rows, cost))
