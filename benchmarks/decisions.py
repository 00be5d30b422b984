"""Check the bounds on hidden confounding and the policy tree.

peer        the bounds beside DoubleML's on the same predictions, and both standard errors of the
            bounds beside their spread over draws; needs doubleml
confounder  the bounds under a hidden confounder of known strength
trees       the rule beside an exhaustive search and EconML's trees, and under a budget
search      CPU seconds of the search alone, on a million synthetic rows
million     CPU seconds of a fit on a million rows, and of policy_tree; only if named in --parts
"""

import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from importlib.util import find_spec

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import norm
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from benchmarks import command
from benchmarks.cache import Record
from benchmarks.tables import Mean, markdown
from ppk_torch import PropensityPatchworkKriging
from ppk_torch.data.sampling import INDEPENDENT
from ppk_torch.datasets import make_setup
from ppk_torch.diagnostics.confounding import Exposure
from ppk_torch.errors import OverlapWarning
from ppk_torch.fitted.held_out import leave_one_out
from ppk_torch.policy.tree_growth import grow_tree
from ppk_torch.treatments.influence import CLIP, CrossFitted

PARTS = ("peer", "confounder", "trees", "search", "million")
SHARE, BUDGET, TEST_ROWS = 0.1, 0.2, 20_000
# The hidden confounder's pull on the chance of treatment and on the outcome. The effect is 1.
PULL, PUSH = 0.1, 0.5


def main(argv: Sequence[str] | None = None) -> None:
    options = command.parser(__doc__)
    options.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS[:-1])
    options.add_argument("--first-seed", type=int, default=0, help="develop on 10000 and up")
    options.add_argument("--replications", type=command.count, help="for each case")
    args = command.parse(options, argv)
    blocks = ["# Decisions"]

    def run(
        compute: Callable[..., Record], cases: Sequence, n_rows: int, draws: int
    ) -> pd.DataFrame:
        n_rows, draws = (200, 1) if args.quick else (n_rows, draws)
        seeds = range(args.first_seed, args.first_seed + (args.replications or draws))
        records = []
        for seed, case in tqdm([(s, case) for s in seeds for case in cases], disable=None):
            name = f"decisions-{args.key}/{compute.__name__}-{case}-{n_rows}/{seed}"
            with threadpool_limits(1):
                record = args.cache.get(name, partial(compute, case, n_rows, seed))
            records += [{"case": f"{case}, {n_rows:,} rows", **record}] if record else []
        return pd.DataFrame(records)

    if "peer" in args.parts and not find_spec("doubleml"):
        blocks += ["The comparison with DoubleML is left out, as it is not installed."]
    elif "peer" in args.parts:
        gaps = run(beside_doubleml, ["all", "treated"], 1000, 5)
        blocks += ["## Largest gaps from DoubleML", _table(gaps, lambda own: f"{own.max():.1e}")]
        blocks += ["## Standard errors of the bounds", _table(run(spread, ["skewed"], 1000, 10))]
    if "confounder" in args.parts:
        found = run(confounded, ["alone", "twin"], 1000, 20)
        blocks += ["## A hidden confounder, where the effect is 1", _table(found)]
    if "trees" in args.parts:
        found = pd.concat([run(trees, "ABD", 1000, 10), run(trees, "ABD", 4000, 3)])
        values = found.filter(regex="^case|^true|minus|covers")
        limits = found.filter(regex="^case|^most")
        blocks += ["## Gain per fresh row, by the true effects", _table(values)]
        blocks += ["## The worst draw", _table(limits, lambda own: f"{own.max():.4f}")]
    if "search" in args.parts:
        blocks += ["## The search alone", _table(run(time_search, [10, 50], 1_000_000, 1))]
    if "million" in args.parts:
        blocks += ["## A whole fit", _table(run(time_fit, "D", 1_000_000, 1))]
    command.write(args.output / "decisions.md", *blocks)


def beside_doubleml(target: str, n_rows: int, seed: int) -> Record:
    data = make_setup("D", n_rows, random_state=seed)
    model = _fit(data.X, data.y, data.treatment)
    ours = model.confounding_bounds(SHARE, SHARE, target=target).iloc[0]
    theirs = _doubleml(leave_one_out(*model.contrasts_), target)
    return {name: abs(ours[name] - value) for name, value in theirs.items()}


def spread(_: str, n_rows: int, seed: int) -> Record:
    """200 studies with true nuisances. Skewed noise ties the estimate's error to that of σ."""
    rng, ends = np.random.default_rng(seed), []
    for _study in range(200):
        x = rng.uniform(-1, 1, n_rows)
        t = 1.0 * (rng.uniform(size=n_rows) < (score := expit(x)))
        noise = np.where(t, 2 * (rng.exponential(size=n_rows) - 1), rng.normal(size=n_rows))
        observed = CrossFitted(x + t + noise, t, score, x, np.ones(n_rows), INDEPENDENT)
        ends.append(Exposure.of(observed, "all", CLIP).ends(SHARE, SHARE))
    theirs, record = _doubleml(observed, "all"), {}
    for k, side in enumerate(("lower", "upper")):
        record |= {
            f"{side}: spread": np.std([own.mean[k] for own in ends], ddof=1),
            f"{side}: ours": ends[-1].std_error[k],
            f"{side}: DoubleML": abs(theirs[side] - theirs[f"bound_{side}"]) / norm.isf(0.025),
        }
    return record


def confounded(case: str, n_rows: int, seed: int) -> Record:
    """Alone, the confounder is the worst of its strength. Its twin is a measured covariate."""
    rng, twin = np.random.default_rng(seed), case == "twin"
    X = pd.DataFrame({"x": rng.normal(size=n_rows), "z": rng.choice([-1, 1], n_rows)})
    causes = rng.choice([-1, 1], n_rows) + twin * X.z
    t = rng.binomial(1, 0.5 + PULL * causes)
    model = _fit(X, np.sin(X.x) + t + PUSH * causes + rng.normal(size=n_rows), t)
    seen = 0.5 + PULL * twin * np.array([-1, 1])
    every = np.add.outer(seen, [-PULL, PULL])
    left = PUSH**2 * np.mean(1 - PULL**2 / (seen * (1 - seen)))
    shares = (
        left / (1 + left),
        1 - np.mean(1 / seen / (1 - seen)) / np.mean(1 / every / (1 - every)),
    )
    row = model.confounding_bounds(*shares, benchmark="z" if twin else None).iloc[0]
    return {
        **row[["estimate", "bound_lower", "outcome_share", "treatment_share"]],
        "true outcome_share": shares[0],
        "true treatment_share": shares[1],
        "covers": float(row["lower"] <= 1 <= row["upper"]),
    }


def trees(setup: str, n_rows: int, seed: int) -> Record:
    """The cost is the median effect, so that half of the rows are worth treating."""
    from econml.policy import DRPolicyTree, PolicyTree

    data = make_setup(setup, n_rows + TEST_ROWS, random_state=seed)
    X, y, t, fresh = data.X[:n_rows], data.y[:n_rows], data.treatment[:n_rows], data.X[n_rows:]
    cost = float(np.median(data.effect))
    model, truth = _fit(X, y, t), data.effect[n_rows:] - cost
    rule = model.policy_tree(cost=cost, min_leaf=0)
    scores = model.effect(X) - cost
    with warnings.catch_warnings(action="ignore"):
        peer = DRPolicyTree(max_depth=2, random_state=seed).fit(y - cost * t, t, X=X)
    greedy = PolicyTree(max_depth=2, honest=False, random_state=seed)
    greedy.fit(X, np.column_stack([0 * scores, scores]))
    rules = {"ours": rule, "DRPolicyTree": peer, "PolicyTree on our scores": greedy}
    values = {name: np.mean(truth * own.predict(fresh)) for name, own in rules.items()}
    lower, upper = rule.value.loc["rule vs nobody", ["lower", "upper"]]
    record = {
        **{f"true, {name}": value for name, value in values.items()},
        **{f"ours minus {name}": values["ours"] - values[name] for name in list(rules)[1:]},
        "true, the best of any rule": truth.clip(0).mean(),
        "value covers": float(lower <= values["ours"] <= upper),
        f"most treated, of {BUDGET}": model.policy_tree(budget=BUDGET).predict(X).mean(),
    }
    if n_rows <= 1000:
        best = exhaustive(X, scores)
        record["most short of exhaustive"] = 1 - scores @ rule.predict(X) / best if best else 0.0
    return record


def exhaustive(X: np.ndarray, scores: np.ndarray) -> float:
    """The largest sum of treated rows' scores among all trees of depth 2, at every threshold."""
    ranks, best = [np.unique(column, return_inverse=True)[1] for column in X.T], 0.0
    for first in ranks:
        sides = np.zeros((2, first.max() + 1))
        for second in ranks:
            cells = np.zeros((first.max() + 1, second.max() + 1))
            np.add.at(cells, (first, second), scores)
            below = cells.cumsum(0).cumsum(1)
            for side, sums in zip(sides, (below, below[-1] - below), strict=True):
                np.maximum(side, (sums.clip(0) + (sums[:, -1:] - sums).clip(0)).max(1), out=side)
        best = max(best, sides.sum(0).max())
    return best


def time_search(n_columns: int, n_rows: int, seed: int) -> Record:
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.normal(size=(n_rows, n_columns))).add_prefix("x")
    gains = (table.x0 * table.x1).to_numpy() + rng.normal(0, 5, (1, n_rows))
    grow = partial(grow_tree, table, gains, np.ones(n_rows))
    return {"CPU s": _seconds(grow), "with a budget": _seconds(partial(grow, budget=BUDGET))}


def time_fit(setup: str, n_rows: int, seed: int) -> Record:
    data, model = make_setup(setup, n_rows, random_state=seed), PropensityPatchworkKriging()
    steps = {
        "fit": partial(model.fit, data.X, data.y, treatment=data.treatment),
        "policy_tree": model.policy_tree,
        "again, with a budget": partial(model.policy_tree, budget=BUDGET),
        "confounding_bounds": partial(model.confounding_bounds, benchmark=0),
    }
    return {f"{name}, CPU s": _seconds(step) for name, step in steps.items()}


def _doubleml(observed: CrossFitted, target: str) -> dict[str, float]:
    """Its limits are one-sided, so its level 0.975 is our 0.95."""
    from doubleml import DoubleMLData, DoubleMLIRM
    from doubleml.utils import DMLDummyClassifier, DMLDummyRegressor

    data = DoubleMLData.from_arrays(observed.control_outcome[:, None], observed.y, observed.side)
    given = {
        "ml_g0": observed.control_outcome,
        "ml_g1": observed.control_outcome + observed.effect,
        "ml_m": observed.propensity.clip(CLIP, 1 - CLIP),
    }
    score = "ATE" if target == "all" else "ATTE"
    peer = DoubleMLIRM(data, DMLDummyRegressor(), DMLDummyClassifier(), score=score)
    peer.fit(external_predictions={"d": {name: own[:, None] for name, own in given.items()}})
    found = peer.sensitivity_analysis(SHARE, SHARE, level=0.975).sensitivity_params
    return {
        "estimate": peer.coef.item(),
        **{f"bound_{side}": found["theta"][side].item() for side in ("lower", "upper")},
        **{side: found["ci"][side].item() for side in ("lower", "upper")},
        "robustness_value": found["rv"].item(),
    }


def _fit(X: object, y: object, treatment: object) -> PropensityPatchworkKriging:
    with warnings.catch_warnings(action="ignore", category=OverlapWarning):
        return PropensityPatchworkKriging(verbose=False).fit(X, y, treatment=treatment)


def _seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def _table(results: pd.DataFrame, summary: Callable[[pd.Series], object] = Mean.of) -> str:
    def rows() -> Iterator[dict[str, object]]:
        for case, part in results.groupby("case", sort=False) if len(results) else ():
            cells = part.drop(columns="case").dropna(axis=1, how="all")
            yield {"case": case, "draws": len(part), **{k: summary(v) for k, v in cells.items()}}

    return markdown(rows())


if __name__ == "__main__":
    main()
