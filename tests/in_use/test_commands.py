import json
from contextlib import chdir
from functools import cache

import pandas as pd
import pytest

from ppk_torch import load
from ppk_torch.cli import main
from tests.in_use.studies import draw


def table(*arguments, **named):
    data = draw(*arguments, **named)
    return data["X"].assign(y=data["y"], mailed=data["treatment"])


@cache
def _fitted_in(folder):
    folder.mkdir()
    later = table(1500, 2, chance=0.8, season=2)
    tables = {
        "past": table(600, 0),
        "later": later.assign(forest=later.a, present=1 * (later.a > 0)),
        "reversed": later.assign(y=later.y - 2 * later.mailed * (1 + later.b)),
        "stuck": later.drop(columns=["y", "mailed"]).assign(town="<b>Porto"),
    }
    with chdir(folder):
        for name, own in tables.items():
            own.to_csv(f"{name}.csv", index=False)
        line = "fit past.csv --outcome y --treatment mailed --max-iter 9 --cost 1"
        assert main([*line.split(), "--model", "m.ppk", "--export", "small.ppk"]) == 0
    return folder


@pytest.fixture
def run(tmp_path_factory, monkeypatch, capsys):
    monkeypatch.chdir(_fitted_in(tmp_path_factory.getbasetemp() / "in_use"))
    capsys.readouterr()
    return lambda line: (main(line.split()), *capsys.readouterr())


@pytest.mark.parametrize("model", ["m.ppk", "small.ppk"])
def test_predict_applies_the_saved_rule_or_one_for_a_cost(run, model):
    assert run(f"predict {model} later.csv --outcomes --effects out.csv")[0] == 0
    rule = pd.read_csv("out.csv")["rule"]
    assert (rule.astype(str) == load(model).policy_.predict(pd.read_csv("later.csv"))).all()
    assert 0.3 < rule.mean() < 0.7
    assert run(f"predict {model} later.csv --cost 2 --effects out.csv")[0] == 0
    found = pd.read_csv("out.csv")
    assert (found["rule"] == (found["effect"] > 2)).all()


@pytest.mark.parametrize("model", ["m.ppk", "small.ppk"])
def test_check_judges_later_outcomes_beside_another_model_and_rule(run, model):
    line = f"check {model} later.csv --against forest --rule present --json --fail-on any"
    status, out, _ = run(line)
    found = json.loads(out)
    assert (status, found["drifted"], found["failed"]) == (0, [], [])
    assert "do not fit" in found["notes"][0]
    other = {own["check"]: own["other"] for own in found["checks"]}
    assert all(other[name][0]["difference_upper"] < 0 for name in ("targeting", "score", "rule"))


def test_a_job_fails_only_on_what_it_is_asked_to(run, tmp_path):
    assert [run(f"check small.ppk stuck.csv {flag}")[0] for flag in ("", "--fail-on drift")] == [
        0,
        3,
    ]
    assert run("check small.ppk reversed.csv --fail-on drift")[0] == 0
    page = tmp_path / "check.html"
    status, out, _ = run(f"check small.ppk reversed.csv --fail-on checks --report {page}")
    assert status == 3
    for text in (out, page.read_text(encoding="utf-8")):
        assert "Failed: average, calibration, targeting and rule." in " ".join(text.split())


def test_a_label_stays_text_on_the_page(run):
    assert "1 column drifted: 'town'" in run("check m.ppk stuck.csv --report check.html")[1]
    with open("check.html", encoding="utf-8") as file:  # noqa: PTH123
        page = file.read()
    assert "&lt;b&gt;Porto" in page
    assert "<b>Porto" not in page


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("check m.ppk later.csv --report m.ppk", "would overwrite the model"),
        ("check m.ppk stuck.csv --fail-on checks", "need outcomes"),
        ("check m.ppk later.csv --against forrest", "Did you mean 'forest'"),
        ("fit past.csv --outcome y --treatment mailed --export past.csv", "overwrite the data"),
        ("fit past.csv --outcome y --treatment mailed --export e.ppk --paper", "use --model"),
    ],
)
def test_a_mistake_is_named(run, line, words):
    status, _, errors = run(line)
    assert status == 2
    assert words in errors
