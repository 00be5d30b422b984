"""A rule of a few conditions for who gets which arm, with its worth on held-out rows."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ppk_torch.data import rounding
from ppk_torch.data.encoder import Encoder
from ppk_torch.data.ordering import shuffled_rows
from ppk_torch.data.sampling import turns_by_treatment
from ppk_torch.data.wording import listing
from ppk_torch.diagnostics.validation import MOST_ROWS, HeldOut, Judged, half_fit, validate
from ppk_torch.errors import InputError
from ppk_torch.fitted.contrast import Contrasts, arm_labels
from ppk_torch.fitted.effects import effect_means
from ppk_torch.fitted.fit import Fit
from ppk_torch.fitted.held_out import leave_one_out
from ppk_torch.inference.estimates import Estimates, critical_value
from ppk_torch.inference.groups import Groups
from ppk_torch.inference.subjects import Request, Subjects
from ppk_torch.policy.tree_growth import grow_tree
from ppk_torch.policy.tree_search import Node, Path
from ppk_torch.policy.value import rule_value
from ppk_torch.runtime.shards import ALONE
from ppk_torch.study.levels import as_queried

DEEPEST = 5
# A refit sees at most MOST_ROWS. Beyond this, half of the rows' own signals say more than it does.
MANY_ROWS = 100_000


@dataclass(frozen=True, eq=False, repr=False)
class PolicyTree:
    """What `policy_tree` returns.

    Attributes:
        leaves: a row for each rule, indexed by its words. It has the `arm` given and the `share`
            of the training rows. `estimate`, `std_error`, `lower` and `upper` are of the effect
            of the treatment `effect_of` on held-out rows: the one given, or the best one withheld.
        value: the gain per held-out row, net of cost, with the rows and columns of `policy_value`.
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
    _costs: tuple[float, ...]  # of each arm beyond the control's

    @property
    def arms(self) -> tuple[Any, ...]:
        """The treatments that it chooses among, the control first."""
        return self._labels

    def is_of(self, contrasts: Contrasts) -> bool:
        """Whether those are the treatments that these contrasts compare."""
        return self._labels == arm_labels(contrasts)

    @property
    def cost(self) -> dict[Any, float]:
        """What each treatment was taken to cost, beyond the control."""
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
        for name, arm in (("nobody", self._labels[0]), ("everybody", self.best_single_arm)):
            row = self.value.loc[f"rule vs {name}"]
            gain = f"{rounding.estimate(row)} ({rounding.interval(row)})"
            lines.append(f"Held-out gain per row over {self._treatment} = {arm} for all: {gain}")
        return "\n".join(lines)


def rule_lines(policy: PolicyTree, arm_text: Callable[[Any], str]) -> list[str]:
    """A line for each leaf: who gets which arm, and their share of the rows."""
    opening = "If" if len(policy.leaves) > 1 else "For"
    return [
        f"{opening} {rule}: {arm_text(arm)} ({rounding.share(share)} of rows)"
        for rule, arm, share in policy.leaves[["arm", "share"]].itertuples()
    ]


def policy_tree(
    contrasts: Contrasts, max_depth: int, cost: Any, budget: Any, held_out: HeldOut, asked: Request
) -> PolicyTree:
    alpha, clip = asked.alpha, asked.clip
    fit, sample = contrasts[0].fit, contrasts[0].sample
    if not contrasts[0].named:
        sample.treatment.require("policy_tree")
    labels = arm_labels(contrasts)
    costs = read_costs(cost, labels)
    _check(max_depth, budget)
    critical_value(alpha)
    choosers, judges = divide(contrasts, held_out, clip)
    # All rows count towards the budget, and only the choosers towards the gain.
    gains, weights = np.zeros((len(costs), len(sample.y))), sample.weights
    gains[:, choosers.rows] = fit.sign * choosers.effects - costs[:, None]
    kinds = {covariate.name: covariate.kind for covariate, _ in sample.encoder.blocks()}
    table = sample.table[[name for name in kinds if name in (sample.modifiers or kinds)]]
    categories = [name for name, kind in kinds.items() if kind == "category"]
    counted = weights > 0
    weighed = table[counted].reset_index(drop=True)
    root = grow_tree(weighed, gains[:, counted], weights[counted], max_depth, budget, categories)

    paths, arms = zip(*root.paths(), strict=True)
    rules = pd.Index([_words(path, weighed) for path in paths], name="rule")
    training, judged = (Groups(_leaf_of(paths, own), rules, ALONE) for own in (table, judges.table))
    offered = np.argmax([training.totals(weights * own) for own in gains], axis=0)
    offered = np.where(np.array(arms) > 0, np.array(arms) - 1, offered)
    effects = {j: judges.effects(judged, j, clip).table(alpha) for j in set(offered.tolist())}
    described = {
        "arm": [labels[arm] for arm in arms],
        "share": training.totals(weights) / training.totals(weights).sum(),
        "effect_of": [labels[j + 1] for j in offered],
    }
    measured = pd.concat([effects[j].iloc[[leaf]] for leaf, j in enumerate(offered)])
    leaves = pd.concat([pd.DataFrame(described, rules), measured], axis=1)
    single = 1 + int(np.argmax(gains @ weights))
    value = rule_value(judges.judged, np.array(arms)[judged.codes], single, costs, alpha, clip)
    reading = sample.treatment.name, labels, sample.encoder, sample.modifiers
    return PolicyTree(leaves, value, labels[single], root, *reading, tuple(costs.tolist()))


def _leaf_of(paths: tuple[Path, ...], table: pd.DataFrame) -> np.ndarray:
    holds = {step: step.holds(table) for step in {step for path in paths for step, _ in path}}
    codes = np.zeros(len(table), dtype=int)
    for leaf, path in enumerate(paths):
        codes[np.all([holds[step] == side for step, side in path], axis=0)] = leaf
    return codes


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


def read_costs(cost: Any, labels: tuple[Any, ...]) -> np.ndarray:
    """The cost (J,) of each treatment beyond that of the control."""
    given = dict(cost) if isinstance(cost, Mapping) else dict.fromkeys(labels[1:], cost)
    if unknown := [arm for arm in given if arm not in labels]:
        raise InputError(
            f"cost names {listing(unknown)}, but the arms are {listing(labels)}. Use those labels."
        )
    if not all(isinstance(own, Real) and np.isfinite(float(own)) for own in given.values()):
        raise InputError(
            "cost must be a finite number, or a dict of them by arm, such as "
            f"{{{labels[1]!r}: 2.5}}. For a cost that differs by row, use benefit_probability."
        )
    control, *others = (float(given.get(label, 0)) for label in labels)
    return np.array(others) - control


def _check(max_depth: Any, budget: Any) -> None:
    if not isinstance(max_depth, Integral) or not 1 <= int(max_depth) <= DEEPEST:
        raise InputError(
            f"max_depth is {max_depth!r}, but it must be a whole number from 1 to {DEEPEST}. "
            "For a finer rule, use best_arm or benefit_probability."
        )
    if budget is not None and (not isinstance(budget, Real) or not 0 <= float(budget) <= 1):
        raise InputError(
            f"budget is {budget!r}, but it must be a share of the rows, from 0 to 1. "
            "Use 0.2 to treat at most a fifth of them, or None for no limit."
        )


class Choosers(NamedTuple):
    """The `effects` (J, m) of J treatments at some training `rows` (m,)."""

    rows: np.ndarray
    effects: np.ndarray


class Judges(NamedTuple):
    """Rows whose outcomes did not choose the rule, as each treatment's contrast has them."""

    table: pd.DataFrame
    judged: Sequence[Judged]

    def effects(self, leaves: Groups, treatment: int, clip: float) -> Estimates:
        """A treatment's effect in each leaf, and NaN where an arm has too few rows to tell."""
        judged = self.judged[treatment]
        observed = judged.observed
        thin = leaves.smaller_arm(observed.side, observed.has_outcome & (observed.weights > 0)) < 2
        return judged.group_effects(leaves, clip).blanked(thin)


def divide(contrasts: Contrasts, held_out: HeldOut, clip: float) -> tuple[Choosers, Judges]:
    """The choosers and the judges. The user's held-out rows judge, or half of the fit's."""
    fit, sample = contrasts[0].fit, contrasts[0].sample
    order = shuffled_rows(sample.x, sample.t, sample.y)

    def predicted(by: Fit, x: np.ndarray) -> Choosers:
        """Covariates reveal no outcome, so the judges' rows may be among these."""
        rows = order[sample.weights[order] > 0][:MOST_ROWS]
        effects = [effect_means(by, own.pair, x[rows]) for own in contrasts]
        return Choosers(rows, np.array(effects))

    if held_out.is_given:
        found = [validate(contrast, held_out) for contrast in contrasts]
        return predicted(fit, as_queried(sample)), Judges(
            Subjects.read(contrasts[0], held_out.X).table, found
        )

    units = sample.sampling.units(order)
    if len(order) <= MANY_ROWS:
        half = half_fit(fit)
        choosers, judging = predicted(half.fit, half.x), ~np.isin(units, units[half.learning])
    else:
        judging = turns_by_treatment(units, sample.t) % 2 == 1  # so both halves have each arm
        signals = [leave_one_out(own).signal(clip)[~judging] for own in contrasts]
        choosers = Choosers(np.flatnonzero(~judging), np.array(signals))
    rows, x = np.flatnonzero(judging), sample.x[judging]
    judged = [Judged(own, x, leave_one_out(own).take(rows)) for own in contrasts]
    return choosers, Judges(sample.table.iloc[rows], judged)
