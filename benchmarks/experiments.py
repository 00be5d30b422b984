"""Check several outcomes, A/B tests, the rule's earnings and the report's cost.

errors     how often any adjusted p-value of eight correlated null outcomes is below 0.05
outcomes   CPU seconds of five outcomes in one fit and in five, and how far their answers differ
cookies    the command on Cookie Cats, beside the differences in means; needs --data
starbucks  the tree's profit on the test rows, beside effect > cost and EconML's; needs --data
coverage   how often the interval of a tree's value holds that tree's true value
report     CPU seconds of the report over those of the fit, on 200,000 rows of a campaign
pages      the reports of four public trials, to be read; needs --data
"""

import contextlib
import io
import json
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from benchmarks import command, public_data
from benchmarks.cache import Record
from benchmarks.field_cases import campaign
from benchmarks.tables import Mean, markdown
from ppk_torch import PropensityPatchworkKriging
from ppk_torch.cli import main as ppk
from ppk_torch.datasets import make_setup
from ppk_torch.report import render_report

PARTS = ("errors", "outcomes", "cookies", "starbucks", "coverage", "report", "pages")
PRICE, PROMOTION = 10.0, 0.15
FRESH_ROWS = 20_000
COOKIES = "--outcome sum_gamerounds,retention_1,retention_7 --treatment version --treated gate_40"
PAGES = {
    "cookie_cats": f"{COOKIES} --randomized",
    "starbucks": "--outcome purchase --treatment Promotion --exclude is_test --randomized "
    "--cost 0.015",
    "surv_actg175": "--outcome cd420 --treatment arms --treatment-kind arms --randomized "
    "--covariates age,wtkg,hemo,homo,drugs,karnof,preanti,race,gender,symptom,cd40,cd80",
    "iv_oregon": "--outcome doc_num_mod_inp --treatment treatment --strata numhh_list "
    "--cluster household_id --weights weight_total_inp --covariates "
    "numhh_list,age_inp,gender_inp,edu_inp,hispanic_inp,dep_dx_pre_lottery,dia_dx_pre_lottery",
}


def main(argv: Sequence[str] | None = None) -> None:
    options = command.parser(__doc__)
    options.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    options.add_argument("--first-seed", type=int, default=0, help="develop on 10000 and up")
    options.add_argument("--replications", type=command.count, help="for each case")
    args = command.parse(options, argv)
    blocks = ["# Experiments"]

    def run(compute: Callable[..., Record], n_rows: int, draws: int, *given: Any) -> pd.DataFrame:
        n_rows, draws = (min(n_rows, 300), 1) if args.quick else (n_rows, draws)
        seeds = range(args.first_seed, args.first_seed + (args.replications or draws))
        records = []
        for seed in tqdm(seeds, disable=None):
            name = f"experiments-{args.key}/{compute.__name__}-{n_rows}/{seed}"
            with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
                records.append(args.cache.get(name, partial(compute, n_rows, seed, *given)))
        return pd.DataFrame(filter(None, records))

    sections: dict[str, Callable[[], str]] = {
        "errors": lambda: _means(run(null_outcomes, 200, 400)),
        "outcomes": lambda: _means(run(five_outcomes, 5000, 1)),
        "cookies": lambda: cookie_cats(args.data),
        "starbucks": lambda: _means(run(starbucks, 50_000, 10, args.data)),
        "coverage": lambda: _means(run(value_coverage, 300, 200)),
        "report": lambda: _means(run(report_cost, 200_000, 1)),
        "pages": lambda: pages(args.data, args.output),
    }
    for part in args.parts:
        try:
            blocks += [f"## {part.capitalize()}", sections[part]()]
        except public_data.MissingDataError as error:
            blocks += [f"The part {part} is left out: {error}"]
    command.write(args.output / "experiments.md", *blocks)


def null_outcomes(n_rows: int, seed: int) -> Record:
    """Four measurements, two yes/no outcomes and two counts, whose latent correlation is 0.6.

    There are no covariates, so the averages hardly depend on the model, and the cheapest serves.
    """
    rng = np.random.default_rng(seed)
    z = 0.6**0.5 * rng.normal(size=(n_rows, 1)) + 0.4**0.5 * rng.normal(size=(n_rows, 8))
    y = np.column_stack([z[:, :4], z[:, 4] > 0, z[:, 5] > 0.8, np.floor(np.exp(z[:, 6:] / 2 + 1))])
    model = _model(randomized=True, preset="paper", optimizer=None, n_regions=1)
    table = model.fit(None, y, treatment=rng.integers(2, size=n_rows)).average_effect()
    return {
        "any p_adjusted below 0.05": float(table["p_adjusted"].min() < 0.05),
        "any p_value below 0.05": float(table["p_value"].min() < 0.05),
        "any below 0.05 / 8 (Bonferroni)": float(table["p_value"].min() < 0.05 / 8),
    }


def five_outcomes(n_rows: int, seed: int) -> Record:
    data, rng = make_setup("D", n_rows, random_state=seed), np.random.default_rng(seed)
    y = data.y[:, None] + rng.normal(size=(n_rows, 5))
    y[:, 4] = y[:, 4] > np.median(y[:, 4])
    _model().fit(data.X[:200], y[:200, 0], treatment=data.treatment[:200])  # loads the libraries
    fit = partial(_timed, lambda own: _model().fit(data.X, own, treatment=data.treatment))
    together, seconds = fit(y)
    apart, each = zip(*map(fit, y.T), strict=True)
    effects = np.column_stack([model.effect(data.X[:500]) for model in apart])
    return {
        "one fit, s": seconds,
        "five fits, s": sum(each),
        "ratio": seconds / sum(each),
        "largest gap in an effect": float(np.abs(together.effect(data.X[:500]) - effects).max()),
    }


def cookie_cats(data_dir: Path | None) -> str:
    table = public_data.read(data_dir, "cookie_cats.parquet")
    line = ["fit", f"{data_dir}/cookie_cats.parquet", *COOKIES.split(), "--randomized", "--json"]
    rows = []
    for found in json.loads(_printed(line))["outcomes"]:
        by_arm = table[found["outcome"]].astype(float).groupby(table["version"])
        plain = by_arm.mean().diff().iloc[1], np.sqrt((by_arm.var() / by_arm.size()).sum())
        ours = found["average_effect"]["all"]
        rows.append(
            {
                "outcome": found["outcome"],
                "estimate": f"{ours['estimate']:.6f}",
                "difference in means": f"{plain[0]:.6f}",
                "std_error": f"{ours['std_error']:.6f}",
                "its standard error": f"{plain[1]:.6f}",
                "p_adjusted": found["p_adjusted"],
            }
        )
    return markdown(rows)


def starbucks(n_rows: int, seed: int, data_dir: Path | None) -> Record:
    """Among the test rows that a rule picks: the promoted rows' profit, less the others'."""
    table = public_data.read(data_dir, "starbucks.parquet")
    from econml.policy import DRPolicyTree
    from sklearn.dummy import DummyClassifier
    from sklearn.linear_model import LinearRegression

    table["promoted"] = 1 * (table["Promotion"] == "Yes")
    train, test = (
        table[~table["is_test"]].sample(n_rows, random_state=seed),
        table[table["is_test"]],
    )
    X, fresh = (own.filter(regex="^V") for own in (train, test))
    y, t, cost = train["purchase"], train["promoted"], PROMOTION / PRICE
    model = _model(randomized=True).fit(X, y, treatment=t)
    # The peer too is told that the promotion was randomised.
    nuisances = {"model_regression": LinearRegression(), "model_propensity": DummyClassifier()}
    peer = DRPolicyTree(max_depth=2, random_state=seed, **nuisances).fit(y - cost * t, t, X=X)
    rules = {
        "policy_tree": model.policy_tree(cost=cost).predict(fresh),
        "effect > cost": model.effect(fresh) > cost,
        "DRPolicyTree": peer.predict(fresh),
    }
    earned = PRICE * test["purchase"] * (2 * test["promoted"] - 1) - PROMOTION * test["promoted"]
    profits = {name: float(earned @ np.asarray(picked, float)) for name, picked in rules.items()}
    return profits | {"ours less DRPolicyTree": profits["policy_tree"] - profits["DRPolicyTree"]}


def value_coverage(n_rows: int, seed: int) -> Record:
    """Trials in which the effect less its cost is in turn nil, a step, a slope and a corner.

    To keep 200 draws of three fits cheap, there are two covariates and tuning stops at 5 steps.
    """
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n_rows + FRESH_ROWS, 2))
    shapes = 0 * X[:, 0], np.sign(X[:, 0]) / 2, X[:, 0] / 4, (X.min(1) > -0.5) - 0.5
    net, t = shapes[seed % 4], rng.integers(2, size=n_rows)
    y = X[:n_rows, 1] + t * (net[:n_rows] + 1) + rng.normal(size=n_rows)
    rule = _model(randomized=True, max_iter=5).fit(X[:n_rows], y, treatment=t).policy_tree(cost=1)
    treated, net = rule.predict(X[n_rows:]), net[n_rows:]
    truths = {"nobody": np.mean(net * treated), "everybody": np.mean(net * (treated - 1))}
    record = {"has conditions": float(len(rule.leaves) > 1)}
    for name, truth in truths.items():
        row = rule.value.loc[f"rule vs {name}"]
        record[f"covers, vs {name}"] = float(row["lower"] <= truth <= row["upper"])
        record[f"bias, vs {name}"] = row["estimate"] - truth
    return record


def report_cost(n_rows: int, seed: int) -> Record:
    data = campaign(n_rows, np.random.default_rng(seed))
    model, fit = _timed(lambda y: _model().fit(data.X, y, treatment=data.treatment), data.y)
    average = _timed(type(model).average_effect, model)[1]
    rest = _timed(render_report, model)[1]
    return {
        "fit, s": fit,
        "the average effect, s": average,
        "the rest of the report, s": rest,
        "report over fit": (average + rest) / fit,
    }


def pages(data_dir: Path | None, output: Path) -> str:
    for name, flags in PAGES.items():
        public_data.read(data_dir, f"{name}.parquet")
        report = str(output / f"{name}.html")
        _printed(["fit", f"{data_dir}/{name}.parquet", *flags.split(), "--report", report])
    return "\n".join(f"- [{name}]({name}.html)" for name in PAGES)


def _model(**options: Any) -> PropensityPatchworkKriging:
    return PropensityPatchworkKriging(verbose=False, **options)


def _timed(work: Callable[[Any], Any], given: Any) -> tuple[Any, float]:
    start = time.process_time()
    return work(given), time.process_time() - start


def _printed(line: list[str]) -> str:
    with contextlib.redirect_stdout(io.StringIO()) as out:
        if status := ppk(line):
            raise RuntimeError(f"ppk {' '.join(line)} ended with status {status}")
    return out.getvalue()


def _means(results: pd.DataFrame) -> str:
    means = {name: Mean.of(column) for name, column in results.items()}
    return markdown([{"draws": len(results), **means}])


if __name__ == "__main__":
    main()
