"""Labelled files, from the command line to a saved model and its predictions."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ppk_torch
from ppk_torch.cli.inputs import read_study
from ppk_torch.cli.parser import build_parser
from ppk_torch.errors import DataWarning
from ppk_torch.io import readstat
from ppk_torch.runtime.shards import ALONE
from ppk_torch.treatments.labels import read_labels
from tests.io.writers import dta, sav

ROWS = np.arange(60)
FRAME = pd.DataFrame(
    {"age": 20 + ROWS % 7, "city": 1 + ROWS % 3, "t": ROWS % 2, "y": ROWS * 7 % 11}
)
LABELS = {"city": {1: "Porto", 2: "Lyon", 3: "Bern"}, "age": {k: str(k) for k in range(20, 30)}}
FIT = "fit d --outcome y --treatment t --paper --optimizer lbfgs --max-iter 1"


@pytest.fixture(autouse=True)
def without_a_rehearsal(monkeypatch, ppk):
    monkeypatch.setattr(readstat, "rehearse", lambda *arguments: None)


def study_of(content, *options):
    Path("d").write_bytes(content)
    return read_study(build_parser().parse_args([*FIT.split(), *options]), ALONE)


@pytest.mark.parametrize(
    ("labels", "options", "control"),
    [
        ({1: "Ja", 2: "Nein"}, [], "Nein"),
        ({1: "1. Treatment", 2: "2. Control"}, [], "2. Control"),
        ({1: "Insured", 2: "Uninsured"}, [], "Uninsured"),
        ({1: "Ja", 2: "Nein"}, ["--treated", "2"], "Ja"),
        ({1: "No", 2: "Yes"}, ["--control", "1"], "No"),
        ({1: "No", 2: "Yes"}, ["--treated", "1"], "Yes"),
        ({1: "2", 2: "Other"}, ["--control", "2"], "2"),
    ],
)
def test_labels_say_which_arm_is_the_control_and_no_answer_is_no_arm(labels, options, control):
    frame = FRAME.assign(t=np.where(ROWS < 5, 9, 1 + ROWS % 2))
    study = study_of(sav(frame, variable_value_labels={"t": {**labels, 9: "Don't know"}}), *options)
    named = study.options["treated"], study.options["control"]
    assert read_labels(study.treatment[study.complete], *named)[0] == control
    assert_array_equal(study.complete, ROWS >= 5)
    assert f"1 is {labels[1]!r}, 2 is {labels[2]!r}" in " ".join(study.notes)


@pytest.mark.parametrize("code", [1, 2])
def test_one_label_is_enough_to_say_which_of_two_codes_is_treated(code):
    study = study_of(dta(FRAME.assign(t=FRAME.t + 1), {"t": {code: "Yes"}}))
    assert read_labels(study.treatment, None, study.options["control"])[1] == "Yes"


def test_a_control_that_only_the_codes_suggest_gets_a_warning():
    content = dta(FRAME.assign(t=FRAME.t + 1), {"t": {1: "Drug", 2: "Usual care"}})
    with pytest.warns(DataWarning, match="code 1, 'Drug', was taken"):
        study_of(content)


@pytest.mark.parametrize("control", ["none", "mail", "placebo"])
def test_an_arm_called_none_keeps_its_rows_whichever_is_the_control(control):
    arms = np.resize(["None", "mail", "placebo"], 60)
    study = study_of(FRAME.assign(t=arms).to_csv(index=False).encode(), "--control", control)
    assert study.complete.all()


def test_none_is_no_third_arm_where_both_arms_are_named():
    arms = np.resize(["None", "drug", "placebo"], 60)
    content = FRAME.assign(t=arms).to_csv(index=False).encode()
    study = study_of(content, "--treated", "drug", "--control", "placebo")
    assert_array_equal(study.complete, arms != "None")


@pytest.mark.parametrize("write", [sav, dta])
def test_a_labelled_file_gives_what_its_words_give_and_one_new_code_costs_one_row(ppk, write):
    answers = FRAME.assign(y=1 + FRAME.y % 2)
    labels = {**LABELS, "y": {1: "Yes", 2: "No"}}
    words = answers.assign(**{name: answers[name].map(own) for name, own in labels.items()})
    words.to_csv("d", index=False)
    ppk(f"{FIT} --effects words.csv")
    Path("d").write_bytes(write(answers, variable_value_labels=labels))
    printed = " ".join(ppk(f"{FIT} --effects codes.csv --model m.ppk").out.split())
    assert "'Yes' (code 1) as 1, 'No' (code 2) as 0" in printed
    assert_allclose(pd.read_csv("codes.csv"), pd.read_csv("words.csv"))
    model = ppk_torch.load("m.ppk")
    assert list(model.average_effect(by="city").index) == ["Porto", "Lyon", "Bern"]

    Path("new").write_bytes(write(FRAME[:3].assign(city=[4, 2, 5]), variable_value_labels=LABELS))
    result = ppk("predict m.ppk new")
    assert "'4', '5' in rows 1, 3," in result.err
    assert_allclose(pd.read_csv(io.StringIO(result.out)).effect[1], model.effect(words[1:2]))


def test_a_model_of_plain_codes_reads_a_labelled_file_in_its_own_terms(ppk):
    frame = FRAME.assign(owner=ROWS // 2 % 2, member=1 + ROWS // 4 % 2)
    frame.to_csv("d", index=False)
    ppk(f"{FIT} --categorical city,member --model m.ppk")
    labels = {**LABELS, "owner": {1: "Yes", 2: "No"}, "member": {1: "No", 2: "Yes"}}
    Path("new").write_bytes(sav(frame.assign(owner=2 - frame.owner), variable_value_labels=labels))
    found = pd.read_csv(io.StringIO(ppk("predict m.ppk new").out))
    assert_allclose(found.effect, ppk_torch.load("m.ppk").effect(frame))


def test_rows_with_no_end_get_a_note_a_group_and_a_report(ppk):
    ends = np.where(ROWS % 5 < 2, np.datetime64("9999-12-31"), np.datetime64("2020-01-01") + ROWS)
    FRAME[["t", "y"]].assign(ends=ends.astype(str)).to_csv("d", index=False)
    assert "(missing)" in ppk(f"{FIT} --by ends --report r.html").out
    assert "in 24 rows, which was read as no end" in Path("r.html").read_text(encoding="utf-8")


def test_no_end_may_be_the_last_second_of_9999_in_a_zone_east_of_utc(ppk):
    last, hours = np.datetime64("9999-12-31T23:59:59", "us"), np.timedelta64(31, "h") * ROWS
    ends = pd.Series(np.where(ROWS % 5 < 2, last, np.datetime64("2020-01-01") + hours))
    zoned = ends.dt.tz_localize("UTC").dt.tz_convert("Europe/Paris")
    FRAME.assign(ends=zoned, open=zoned.take([0] * len(ROWS)).array).to_parquet("d")
    assert ppk(f"{FIT} --effects out.csv --model m.ppk").status == 0
    found = pd.read_csv(io.StringIO(ppk("predict m.ppk d").out))
    assert_allclose(found.effect, pd.read_csv("out.csv").effect)
    assert_allclose(ppk_torch.load("m.ppk").effect(pd.read_parquet("d")), found.effect)


def test_a_saved_models_rows_join_the_file_as_pandas_reads_it(ppk):
    FRAME.assign(t=FRAME.t.mask(ROWS == 3)).to_csv("d", index=False)
    ppk(f"{FIT} --effects out.csv --model m.ppk")
    saved = ppk_torch.load("m.ppk").effect_table().effect.rename("saved")
    joined = pd.read_csv("out.csv").join(saved).drop(3)
    assert_allclose(joined.effect, joined.saved)
