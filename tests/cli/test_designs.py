"""Clusters, weights, arms, doses and modifiers, from a file to the effects and the report."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from ppk_torch import load
from tests.designs.studies import DESIGNS, draw, fitted

FIT = "fit study.csv --outcome y --treatment treatment --regions 3 --boundary-points 3"
FIT += " --inducing-points 8 --weights sample_weight --cluster cluster --effect-modifiers age"
OUTPUTS = "--model m.ppk --effects e.csv --outcomes --report r.html"


def write(design):
    data = draw(DESIGNS[design])[0]
    table = data.pop("X").assign(**data)
    table.to_csv("study.csv", index=False)
    table[["age"]].head(5).to_csv("new.csv", index=False)
    return table


def test_several_arms_match_python_and_their_labels_stay_text(ppk):
    table = write("everything")
    result = ppk(f"{FIT} --control none --by town --json {OUTPUTS}")
    assert result.status == 0, result.err
    found, model = json.loads(result.out), fitted("everything")
    assert (found["n_clusters"], found["weighted"], found["effect_modifiers"]) == (
        120,
        True,
        ["age"],
    )
    averages = {arm["treated"]: arm["average_effect"]["all"]["estimate"] for arm in found["arms"]}
    assert averages == pytest.approx(model.average_effect()["estimate"].to_dict(), abs=1e-4)
    effects = pd.read_csv("e.csv")
    assert_allclose(effects[["effect[<b>call]", "effect[=letter]"]], model.effect(table), atol=1e-4)
    assert set(effects["best_arm"]) <= {"none", "<b>call", "'=letter"}
    assert "outcome[none]_lower" in effects
    page = Path("r.html").read_text(encoding="utf-8")
    assert "<b>call" not in page
    assert page.count("Can it be trusted?") == 2
    assert "120 clusters" in page
    between = pd.read_csv(io.StringIO(ppk("predict m.ppk new.csv --contrast =letter <b>call").out))
    assert list(between) == ["effect", "std_error", "lower", "upper"]
    assert_allclose(
        between["effect"], model.effect(table.head(5), T0="=letter", T1="<b>call"), atol=1e-4
    )


def test_a_dose_with_decimal_commas_and_gaps_gives_its_response(ppk):
    table = write("clustered dose")
    table.loc[3, "treatment"] = np.nan
    table.to_csv("study.csv", sep=";", decimal=",", index=False)
    result = ppk(f"{FIT} --contrast 0.5 1.5 --by town --max-iter 3 {OUTPUTS}")
    assert result.status == 0, result.err
    assert "(1.5 against 0.5)" in result.out
    assert "359 rows (1 more left out), taken as a dose" in result.out
    assert "Mean outcome if all had the dose" in result.out
    assert "If every row had the same dose" in Path("r.html").read_text(encoding="utf-8")
    assert_allclose(
        pd.read_csv("e.csv")["effect"], load("m.ppk").effect(table, T0=0.5, T1=1.5), atol=1e-8
    )
    assert len(json.loads(ppk(f"{FIT} --json --max-iter 1").out)["dose_response"]) == 25


@pytest.mark.parametrize(
    ("column", "value", "more", "message"),
    [
        ("cluster", np.nan, "", "cluster is missing in 1 row (line 5)"),
        ("sample_weight", -1.0, "", "negative, but are in line 5"),
        ("treatment", "fax", "", "'fax' is in only 1 row (line 5)"),
        ("y", 0.0, "--paper", "cannot be combined with several arms, cluster"),
        ("y", 0.0, "--propensity-score wealth", "cannot be combined with several arms"),
        ("y", 0.0, "--contrast none fax", "has 'fax'"),
    ],
)
def test_a_mistake_in_the_design_names_its_line(ppk, column, value, more, message):
    table = write("everything").astype({column: object})
    table.loc[3, column] = value
    table.to_csv("study.csv", index=False)
    result = ppk(f"{FIT} {more}")
    assert result.status == 2
    assert message in result.err


def test_a_multiple_of_the_benchmark_is_named_in_the_summary_and_the_report(ppk):
    data = draw(set(), n_rows=200)[0]
    data["X"].assign(y=data["y"], t=data["treatment"]).to_csv("d.csv", index=False)
    fit = "fit d.csv --outcome y --treatment t --max-iter 2 --report r.html"
    assert "3 times as strong" in ppk(f"{fit} --benchmark wealth --times 3").out
    assert "3 times as strong as “wealth”" in Path("r.html").read_text(encoding="utf-8")


def test_the_flags_for_a_decision_give_what_the_saved_model_gives(ppk):
    data = draw(set(), n_rows=200)[0]
    data["X"].assign(y=-data["y"], t=data["treatment"]).to_csv("d.csv", index=False)
    fit = "fit d.csv --outcome y --treatment t --max-iter 2 --json --model m.ppk --lower-is-better"
    found = json.loads(ppk(f"{fit} --cost 0.1 --budget 0.3 --depth 1 --benchmark wealth").out)
    model = load("m.ppk")
    tree, bounds = model.policy_tree(1, 0.1, 0.3), model.confounding_bounds(benchmark="wealth")
    assert [rule["rule"] for rule in found["policy"]["rules"]] == list(tree.leaves.index)
    assert 0.1 < (tree.predict(data["X"]) == model.arms_[1]).mean() <= 0.3
    assert found["confounding_bounds"][0]["bound_lower"] == pytest.approx(bounds.iloc[0, 1])
