"""What an instrument, censored times and a panel each do as every other study does."""

import html
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from ppk_torch import load
from ppk_torch.cli import main
from ppk_torch.errors import InputError
from ppk_torch.report import render_report
from tests.kinds.studies import HORIZON, NEW, STUDIES, assert_near, fit, fitted

each_kind = pytest.mark.parametrize("kind", STUDIES)
OWN = {"instrument": "first_stage", "event": "survival_curve", "panel": "event_study"}
CLASSICAL = {
    "instrument": "two-stage least squares",
    "event": "Kaplan-Meier",
    "panel": "Callaway and Sant'Anna",
}
ASSUMED = {
    "instrument": "through the treatment alone",
    "event": "same prospects",
    "panel": "parallel trends",
}


@each_kind
def test_a_saved_model_gives_the_same_answers(kind, tmp_path):
    model = fitted(kind)
    model.save(tmp_path / "model.ppk")
    opened = load(tmp_path / "model.ppk")
    for method in ("average_effect", "effect_table", OWN[kind]):
        assert_frame_equal(getattr(opened, method)(), getattr(model, method)())


@each_kind
def test_an_export_gives_effects_and_refuses_what_needs_the_rows(kind, tmp_path):
    model = fitted(kind)
    model.export(tmp_path / "small.ppk")
    opened = load(tmp_path / "small.ppk")
    if kind == "panel":
        model, opened = (own.contrast(elapsed=1) for own in (model, opened))
    rows = model.effect_table(NEW)
    assert (np.abs(opened.effect(NEW) - rows["effect"]) < 0.2 * rows["std_error"]).all()
    assert_allclose(opened.effect_table(NEW)["std_error"], rows["std_error"], rtol=0.1)
    assert not opened.drift(NEW)["flagged"].any()
    with pytest.raises(InputError, match=f"{OWN[kind]} needs the training rows"):
        getattr(opened, OWN[kind])()


@each_kind
def test_copies_in_a_cluster_count_as_one_row_and_weights_choose_the_population(kind):
    data = STUDIES[kind]()
    older, cluster = data["X"].age > 0, data.get("unit", pd.Series(np.arange(len(data["y"]))))
    twice = {name: pd.concat([own, own], ignore_index=True) for name, own in data.items()}
    if kind == "panel":
        twice["unit"] = pd.concat([cluster, cluster + " again"], ignore_index=True)
    weights = np.where(older, 3.0, 1.0)
    model = fit(twice | {"cluster": np.tile(cluster, 2), "sample_weight": np.tile(weights, 2)})
    found, expected = model.average_effect(), fitted(kind).average_effect(weights=weights)
    assert_near(found, expected["estimate"], errors=0.7)
    assert_allclose(found["std_error"], expected["std_error"], rtol=0.2)
    assert (found["estimate"] > fitted(kind).average_effect()["estimate"]).all()


@each_kind
def test_the_report_has_the_classical_estimate_and_the_designs_assumption(kind):
    for page in (html.unescape(render_report(fitted(kind))), fitted(kind).summary()):
        words = " ".join(page.split())
        assert CLASSICAL[kind] in words
        assert ASSUMED[kind] in words
        assert ("hidden confounding" in words) == (kind == "event")


@each_kind
def test_the_command_gives_pythons_answers_and_checks_or_refuses_new_rows(kind, tmp_path, capsys):
    data = STUDIES[kind]()
    table, model = tmp_path / "rows.csv", tmp_path / "model.ppk"
    pd.concat(data.values(), axis=1).to_csv(table, index=False)
    flags = [
        f"--{name.replace('y', 'outcome')}={own.name}" for name, own in data.items() if name != "X"
    ]
    flags += [f"--horizon={HORIZON}"] * (kind == "event")
    assert main(["fit", str(table), *flags, "--max-iter=15", "--json", f"--model={model}"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert len(found[OWN[kind]]) == len(getattr(fitted(kind), OWN[kind])())
    assert CLASSICAL[kind] in found["classical"]["method"]
    assert_near(
        load(model).average_effect(), fitted(kind).average_effect()["estimate"], errors=0.05
    )
    status = main(
        [
            "check",
            str(model),
            str(table),
            *(
                own
                for own in flags
                if "horizon" not in own and "unit" not in own and "period" not in own
            ),
        ]
    )
    assert (status == 0) == (kind != "panel")
    assert ("cannot be combined with a panel" in capsys.readouterr().err) == (kind == "panel")


@pytest.mark.parametrize("kind", ["instrument", "panel"])
def test_the_command_gives_the_designs_table_by_group(kind, tmp_path, capsys):
    data, table, model = STUDIES[kind](), tmp_path / "rows.csv", tmp_path / "model.ppk"
    older = (data["X"].age > 0).map({True: "old", False: "young"}).rename("band")
    pd.concat([*data.values(), older], axis=1).to_csv(table, index=False)
    flags = [f"--{key.replace('y', 'outcome')}={data[key].name}" for key in data if key != "X"]
    flags += ["--by=band", "--max-iter=3", "--json", f"--model={model}"]
    assert main(["fit", str(table), *flags]) == 0
    found = pd.DataFrame(json.loads(capsys.readouterr().out)[f"{OWN[kind]}_by_group"])
    assert set(found["group"]) == {"old", "young"}
    assert_allclose(found["estimate"], getattr(load(model), OWN[kind])("band")["estimate"])


@each_kind
def test_predict_writes_the_survival_curves_of_each_id_or_refuses(kind, tmp_path, capsys):
    X = STUDIES[kind]()["X"].head(2)
    table, model, curves = (str(tmp_path / name) for name in ("X.csv", "m.ppk", "curves.csv"))
    X.assign(arm=["Ann", "Bo"]).to_csv(table, index=False)
    fitted(kind).save(model)
    status = main(["predict", model, table, "--id=arm", "--curves", curves])
    assert ("fitted with --event" in capsys.readouterr().err) == bool(status) == (kind != "event")
    if not status:
        found = pd.read_csv(curves).query("`arm (id)` == 'Bo'")
        assert_allclose(found["estimate"], fitted(kind).survival_curve(X.tail(1))["estimate"])


@pytest.mark.parametrize("kind", ["instrument", "panel"])
def test_each_of_several_outcomes_has_its_own_answers(kind):
    data = STUDIES[kind]()
    model = fit(data | {"y": pd.DataFrame({"one": data["y"], "two": -2 * data["y"]})})
    alone = fitted(kind).average_effect()["estimate"].item()
    assert_allclose(model.average_effect()["estimate"], [alone, -2 * alone], rtol=0.01)
    assert "two" in render_report(model)


@each_kind
def test_a_study_without_covariates_has_averages_groups_and_a_report(kind):
    data = STUDIES[kind]()
    model = fit(data | {"X": None})
    assert np.diff(model.average_effect(by=data["X"].age > 0)["estimate"]) > 0
    assert CLASSICAL[kind] in html.unescape(render_report(model))


def changed(role, change):
    return lambda data: data | {role: change(data[role])}


def plus(**more):
    return lambda data: (
        data | {name: own(data) if callable(own) else own for name, own in more.items()}
    )


@pytest.mark.parametrize(
    ("kind", "change", "options", "words"),
    [
        ("instrument", changed("instrument", lambda z: 0 * z), {}, "is 0 in every row"),
        (
            "instrument",
            changed("instrument", lambda z: z.mask(z.index == 3)),
            {},
            "'invited' is missing",
        ),
        (
            "instrument",
            changed("treatment", lambda t: pd.Series(list("abc") * 300)),
            {},
            "only one effect",
        ),
        (
            "instrument",
            plus(X=lambda data: data["X"].assign(z=data["instrument"])),
            {},
            "'z' is the instrument",
        ),
        ("instrument", plus(propensity_score=0.5), {}, "propensity_score cannot"),
        ("instrument", plus(event=np.ones(900)), {}, "instrument= and event= cannot"),
        ("instrument", plus(), {"family": "binary"}, "only a Gaussian model"),
        ("instrument", plus(), {"randomized": True}, "randomized=True cannot"),
        ("instrument", plus(), {"preset": "paper"}, "an instrument"),
        ("instrument", plus(), {"horizon": 3}, "horizon is for times"),
        ("event", changed("y", lambda y: y - 0.5), {}, "is negative in rows"),
        (
            "event",
            changed("event", lambda event: event * (1 + event.index % 2)),
            {},
            "Competing events",
        ),
        (
            "event",
            changed("event", lambda event: event.mask(event.index == 3)),
            {},
            "'died' is missing",
        ),
        ("event", changed("event", lambda event: 0 * event), {}, "there are 0 events"),
        ("event", changed("y", lambda y: pd.DataFrame({"a": y, "b": y})), {}, "one outcome"),
        ("event", plus(), {"horizon": -1}, "horizon is -1"),
        ("event", plus(), {"family": "gaussian"}, "family cannot be combined"),
        ("event", plus(), {"preset": "paper"}, "paper's model cannot"),
        ("panel", changed("treatment", lambda t: t * (t.index % 5 < 4)), {}, "switches off"),
        ("panel", changed("period", lambda year: year.clip(upper=2023)), {}, "are repeated"),
        (
            "panel",
            changed("period", lambda year: year.map(dict(enumerate("abcde", 2020)))),
            {},
            "order is not plain",
        ),
        ("panel", changed("treatment", lambda t: t * (t.index % 5)), {}, "more than 2 values"),
        (
            "panel",
            changed("treatment", lambda t: pd.Series(t.index // 5 % 2)),
            {},
            "both before and after",
        ),
        ("panel", plus(cluster=lambda data: data["period"]), {}, "lies in two clusters"),
        ("panel", plus(period=None), {}, "needs both unit= and period="),
        ("panel", plus(), {"family": "nonnegative"}, "modelled by its changes"),
        ("panel", plus(), {"preset": "paper"}, "a panel"),
    ],
)
def test_what_cannot_work_is_refused_before_the_fit(kind, change, options, words, monkeypatch):
    monkeypatch.setattr("ppk_torch.fitting.procedure.tune_default", None)
    with pytest.raises(InputError, match=words):
        fit(change(STUDIES[kind]()), **options)


@each_kind
def test_a_question_without_meaning_is_refused_by_name(kind):
    model, data = fitted(kind), STUDIES[kind]()
    questions = {method: {} for other, method in OWN.items() if other != kind} | {
        "partial_fit": data
    }
    if kind != "event":
        questions |= {
            "confounding_bounds": {},
            "arm_means": {},
            "predict": {"X": NEW, "treatment": 1},
        }
    if kind == "panel":
        questions |= {name: {} for name in ("calibration", "policy_tree", "overlap", "balance")}
    for method, arguments in questions.items():
        with pytest.raises(InputError, match=method):
            getattr(model, method)(**arguments)
