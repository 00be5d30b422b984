"""A rule and bounds, as the command line prints them."""

import json
from types import SimpleNamespace

import numpy as np
import pytest

from ppk_torch.cli.results import as_json, as_text
from ppk_torch.data import rounding
from tests.designs import studies as designs
from tests.report.studies import yes_no


def study_of(X, groups=None):
    return SimpleNamespace(
        X=X, groups=groups, complete=np.ones(len(X), dtype=bool), n_left_out=0, notes=()
    )


def test_text_is_in_points_and_json_in_plain_units():
    model, (X, y, t) = yes_no()
    tree, bounds = model.policy_tree(1), model.confounding_bounds(benchmark=["age", "city"])
    text, content = (
        show(model, study_of(X, X.city), 0.05, policy=tree, bounds=bounds)
        for show in (as_text, as_json)
    )
    gain, content = tree.value.loc["rule vs nobody"], json.loads(content)
    assert rounding.interval(100 * gain) in text
    assert all(rule in text for rule in tree.leaves.index)
    margin = rounding.supported(100 * (bounds["upper"] - bounds["bound_upper"])["age"])
    ends = (rounding.number(100 * bounds.loc["age", end], margin) for end in ("lower", "upper"))
    assert " to ".join(ends) in text[text.index("Hidden confounding") :]
    assert content["policy"]["value"][0] == {"comparison": "rule vs nobody", **gain}
    assert [rule["rule"] for rule in content["policy"]["rules"]] == list(tree.leaves.index)
    assert content["confounding_bounds"][0] == {"benchmark": "age", **bounds.loc["age"]}
    assert content["base_rate"] == pytest.approx(y[t == 0].mean())
    gaps = [row["estimate"] for row in content["group_differences"]]
    assert gaps == pytest.approx(model.compare_groups("city")["estimate"].tolist())


def test_bounds_for_several_arms_name_each_arm():
    model, study = designs.fitted("arms"), study_of(designs.draw({"arms"})[0]["X"])
    bounds = model.confounding_bounds()
    records = json.loads(as_json(model, study, 0.05, bounds=bounds))["confounding_bounds"]
    assert {row["arm"]: row["lower"] for row in records} == bounds["lower"].to_dict()
    text = as_text(model, study, 0.05, bounds=bounds).split("Hidden confounding")[1]
    assert [line.split()[0] for line in text.splitlines()[1:3]] == list(bounds.index)
