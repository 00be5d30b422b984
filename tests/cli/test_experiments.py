"""Trials from a file: several outcomes, no covariates, strata, costs and ``ppk report``."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ppk_torch import load
from tests.experiments.trials import ab_test, difference_in_means, outcomes
from tests.report.pages import Page

BRIEF = "--max-iter 1 --regions 1 --inducing-points 8"


def page(name):
    return Page(Path(name).read_text(encoding="utf-8")).text


def test_an_ab_test_runs_in_one_command(ppk):
    table = ab_test()
    table.to_csv("ab.csv", index=False)
    fit = f"fit ab.csv --outcome spend --outcome bought --treatment new --randomized {BRIEF}"
    result = ppk(f"{fit} --exclude segment --by segment --json --model ab.ppk --effects e.csv")
    found = json.loads(result.out)
    first, last = found.pop("outcomes")
    assert (first["outcome"], last["outcome"]) == ("spend", "bought")
    assert found == last  # where 0.1.0 wrote the last outcome's keys
    average = found["average_effect"]["all"]
    expected = difference_in_means(table.bought, table.new)
    assert (average["estimate"], average["std_error"]) == pytest.approx(expected, rel=0.005)
    assert found["p_adjusted"] > average["p_value"]
    assert len(pd.read_csv("e.csv")["effect[bought]"]) == 600


def test_chances_come_by_arm_or_from_the_strata(ppk):
    t = np.r_[np.tile([0, 1, 2], 20), np.tile([0, 0, 1, 2], 15)]
    table = pd.DataFrame({"t": t, "site": np.repeat(["a", "b"], 60), "y": np.sin(np.arange(120))})
    table.assign(p0=np.repeat([1 / 3, 0.5], 60), p=np.repeat([1 / 3, 0.25], 60)).to_csv(
        "s.csv", index=False
    )
    fit = f"fit s.csv --outcome y --treatment t --treatment-kind arms {BRIEF} --model"
    assert ppk(f"{fit} a.ppk --randomized --propensity-score 0=p0,1=p,2=p").status == 0
    assert ppk(f"{fit} b.ppk --strata site --covariates site").status == 0
    declared, counted = (load(name).fit_.sample for name in ("a.ppk", "b.ppk"))
    np.testing.assert_allclose(declared.known_scores, counted.known_scores)
    assert (declared.encoder.covariates, counted.randomized) == (("site",), True)


def test_a_rule_takes_its_costs_from_a_column(ppk):
    table = pd.read_csv("trial.csv")
    table.assign(price=np.where(table.age < 50, 0, 9)).to_csv("d.csv", index=False)
    fit = f"fit d.csv --outcome y --treatment t --exclude price {BRIEF} --model m.ppk"
    result = ppk(f"{fit} --cost price --depth 1 --min-leaf 20")
    assert "If age < 50: 1" in result.out
    assert "on average, and each row its own" in " ".join(result.out.split())
    arms = pd.read_csv(io.StringIO(ppk("predict m.ppk d.csv --cost 1=price").out))["rule"]
    assert not arms[table.age >= 50].any()
    assert arms.any()


def test_a_saved_model_of_several_outcomes_is_reported_applied_and_checked(ppk):
    X, y, t = outcomes()
    pd.concat([X, y, t], axis=1).to_csv("d.csv", index=False)
    fit = f"fit d.csv --outcome sales,visits --exclude high --treatment coached {BRIEF}"
    more = "--family visits=gaussian --lower-is-better-for visits --benchmark age --model m.ppk"
    assert "Lower visits is better" in ppk(f"{fit} {more}").out
    assert ppk("report m.ppk --title Coaching --label sales=Revenue").status == 0
    assert "raises Revenue" in page("m.html")
    assert ppk("report m.ppk --outcome sales --cost 2 --by City --report s.html").status == 0
    assert "to cost 2, counted in sales" in page("s.html")
    effects = pd.read_csv(io.StringIO(ppk("predict m.ppk d.csv --outcomes").out))
    np.testing.assert_allclose(
        effects[["effect[sales]", "effect[visits]"]], load("m.ppk").effect(X)
    )
    assert "treated_upper[visits]" in effects
    assert "on visits, checked on 160 rows" in ppk("check m.ppk d.csv --outcome visits").out
    for line in ("check m.ppk d.csv", "report m.ppk --policy", "predict m.ppk d.csv --cost 1"):
        result = ppk(line)
        assert (result.status, "--outcome" in result.err) == (2, True)
    assert "would overwrite the model" in ppk("report m.ppk --report m.ppk").err


def test_an_export_without_covariates_is_applied_and_checked_but_has_no_report(ppk):
    ab_test().to_csv("ab.csv", index=False)
    fit = f"fit ab.csv --outcome bought --treatment new --no-covariates {BRIEF} --export m.ppk"
    assert "Nothing is adjusted for" in ppk(fit).out
    assert len(pd.read_csv(io.StringIO(ppk("predict m.ppk ab.csv").out))) == 600
    assert "No check failed" in ppk("check m.ppk ab.csv --report c.html").out
    assert "needs the training rows" in ppk("report m.ppk").err
