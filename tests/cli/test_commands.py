import csv
import io
import json
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ppk_torch
from ppk_torch import PropensityPatchworkKriging
from ppk_torch.cli.console import plain_warnings
from ppk_torch.data import rounding
from ppk_torch.errors import DataWarning
from tests.tables import file_table

FRAME = file_table(120)
FIT = "fit trial.csv --outcome y --treatment t"
COLUMNS = ["effect", "std_error", "lower", "upper", "propensity", "region"]


@pytest.fixture(scope="module")
def model():
    X = FRAME[["age", "income", "city"]]
    return PropensityPatchworkKriging().fit(X, FRAME.y, treatment=FRAME.t)


def test_fit_writes_what_python_gives(ppk, model):
    result = ppk(f"{FIT} --effects out.csv --model out.ppk --report out.html --by city")
    assert result.status == 0
    written = pd.read_csv("out.csv")
    assert list(written.columns) == COLUMNS
    assert_allclose(written, model.effect_table(), rtol=1e-9)
    assert_allclose(ppk_torch.load("out.ppk").effect(FRAME), written.effect, rtol=1e-9)
    assert "Köln" in Path("out.html").read_text(encoding="utf-8")
    opening, rest = model.summary().split("\n\n", 1)
    assert result.out.startswith(f"{opening}\n\nThe effect ")
    assert result.out.index("Average effect by city") < result.out.index(rest)
    assert "wrote out.csv" in result.err


def test_json_is_all_that_standard_output_holds(ppk, model):
    content = json.loads(ppk(f"{FIT} --json --by age --alpha 0.1 --verbose").out)
    expected = model.average_effect(alpha=0.1).iloc[0]
    assert content["average_effect"]["all"] == pytest.approx(expected.to_dict())
    assert [group["n_rows"] > 20 for group in content["groups"]] == [True] * 4
    assert [column["read_as"] for column in content["columns"]] == ["number", "number", "category"]


def test_a_spreadsheets_export_gives_the_same_effects_and_says_how_it_was_read(ppk, model):
    messy = FRAME.assign(t=FRAME.t.map({1: "Yes", 0: "no "}), city=" " + FRAME.city)
    messy = messy.rename(columns={"y": " Y ", "t": "T"})
    text = "Trial 2024\n\n" + messy.to_csv(sep=";", decimal=",")
    Path("trial.csv").write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    result = ppk(f"{FIT} --effects -")
    assert_allclose(pd.read_csv(io.StringIO(result.out)), model.effect_table(), rtol=1e-9)
    assert "'income' was read as: decimal commas" in result.err
    assert "Skipped line 1 above the header" in result.err


@pytest.mark.usefixtures("brief_tuning")
def test_a_row_without_an_outcome_stays_one_without_a_treatment_goes_and_both_get_an_effect(ppk):
    holed = FRAME.assign(y=FRAME.y.mask(FRAME.index == 3), t=FRAME.t.mask(FRAME.index == 0))
    holed.to_csv("trial.csv", index=False, na_rep="NA")
    out = " ".join(ppk(f"{FIT} --effects out.csv --model out.ppk").out.split())
    assert "119 rows (1 more left out)" in out
    assert "The outcome is missing in 1 row" in out
    assert "outcome 'y' is missing or infinite" not in out
    assert "treatment 't' is missing or infinite (line 2)" in out
    assert_allclose(pd.read_csv("out.csv").effect, ppk_torch.load("out.ppk").effect(FRAME))


@pytest.mark.usefixtures("brief_tuning")
def test_options_reach_the_estimator(ppk):
    FRAME.assign(t=FRAME.t.map({1: "A", 0: "B"}), p=0.5, store=FRAME.index % 3).to_csv("trial.csv")
    result = ppk(
        f"{FIT} --model m.ppk --paper --optimizer lbfgs --regions 2 --boundary-points 3 "
        "--treated a "
        "--covariates AGE,store --covariates income,city --exclude city --categorical store "
        "--propensity-score p --dtype float32 --standardize-outcome --memory-budget 50MB --seed 4"
    )
    assert result.status == 0
    model = ppk_torch.load("m.ppk")
    expected = {"preset": "paper", "n_regions": 2, "n_boundary_points": 3, "treated": "A"}
    expected |= {"dtype": "float32", "standardize_outcome": True, "random_state": 4}
    assert {name: model.get_params()[name] for name in expected} == expected
    sample = model.fit_.sample
    assert sample.encoder.names == ("age", "store=0", "store=1", "store=2", "income")
    assert (sample.known_scores == 0.5).all()


@pytest.mark.usefixtures("brief_tuning")
def test_statas_codes_say_which_label_is_treated(ppk, model):
    labels = {"t": {0: "smoker", 1: "quitter"}}
    FRAME.to_stata("trial.csv", write_index=False, value_labels=labels)
    assert json.loads(ppk(f"{FIT} --json").out)["treated"] == "quitter"


def test_predict_matches_columns_by_name_and_reads_standard_input(ppk, model, monkeypatch):
    model.save("m.ppk")
    text = FRAME.iloc[:5, ::-1].rename(columns=str.upper).to_csv(sep="\t", decimal=",")
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    written = pd.read_csv(io.StringIO(ppk("predict m.ppk - --alpha 0.2").out))
    assert_allclose(written, model.effect_table(FRAME[:5], alpha=0.2), rtol=1e-9)


def test_predict_on_no_rows_writes_a_header(ppk, model):
    model.save("m.ppk")
    Path("new.csv").write_text("age,income,city\n")
    assert ppk("predict m.ppk new.csv").out == ",".join(COLUMNS) + "\n"


def test_predict_warns_in_a_sentence_that_names_the_line(ppk, model):
    model.save("m.ppk")
    Path("new.csv").write_text("age,income,city\n30,100,Lyon\n30,100,Rome\n")
    assert ppk("predict m.ppk new.csv").err.startswith(
        "ppk: warning: Column 'city' has 'Rome' in line 3"
    )


def test_predict_names_a_new_value_in_a_column_that_was_constant(ppk):
    FRAME.assign(year=2020).to_csv("d.csv", index=False)
    ppk("fit d.csv --outcome y --treatment t --max-iter 2 --model m.ppk")
    FRAME[:2].assign(year=[2020, 2021]).to_csv("new.csv", index=False)
    warning = "'year' was 2020 in every training row, but is not in line 3"
    assert warning in " ".join(ppk("predict m.ppk new.csv").err.split())


def test_a_dependencys_deprecation_is_not_passed_on(capsys):
    with plain_warnings():
        warnings.warn("an old function", FutureWarning, stacklevel=1)
        warnings.warn("an odd column", DataWarning, stacklevel=1)
    assert capsys.readouterr().err == "ppk: warning: an odd column\n"


IDS = ["=1+1", "+SUM(A1)", "@x", "-2+3", "007", "-5", "a;=1+1", "12345678901234567890", "Zoë"]


@pytest.fixture
def predict_ids(ppk, model):
    model.save("m.ppk")
    FRAME[: len(IDS)].assign(**{"=ref": IDS}).to_csv("new.csv", index=False)
    return lambda name: ppk(f"predict m.ppk new.csv --id =ref --effects {name}")


def test_an_id_stays_text_in_a_csv_file(predict_ids):
    predict_ids("out.csv")
    lines = Path("out.csv").read_text(encoding="utf-8").splitlines()
    assert [row[0] for row in csv.reader(lines)] == ["'=ref", *("'" + i for i in IDS[:4]), *IDS[4:]]
    assert all(line.startswith('"') for line in lines)


def test_an_id_stays_text_in_a_workbook(predict_ids):
    predict_ids("out.xlsx")
    cells = openpyxl.load_workbook("out.xlsx").active["A"]
    assert [(cell.value, cell.data_type) for cell in cells] == [(i, "s") for i in ["=ref", *IDS]]


@pytest.mark.parametrize(
    ("name", "read"),
    [("out.parquet", pd.read_parquet), ("out.tsv.gz", pd.read_table), ("out.xlsx", pd.read_excel)],
)
def test_the_effects_file_has_the_format_of_its_name(predict_ids, model, name, read):
    predict_ids(name)
    assert_allclose(read(name)[COLUMNS], model.effect_table(FRAME[: len(IDS)]), rtol=1e-9)


def test_demo_compares_with_the_truth_and_writes_a_report(ppk):
    result = ppk("demo --rows 300")
    assert result.status == 0
    assert "root mean square error" in result.out
    assert "<html" in Path("ppk-demo.html").read_text(encoding="utf-8")


def test_two_ranks_print_and_write_once_and_agree_with_one_process(ppk):
    launch = [sys.executable, "-m", "torch.distributed.run", "--standalone"]
    launch += ["--local-addr", "127.0.0.1", "--nproc-per-node", "2", "-m", "ppk_torch"]
    line = f"{FIT} --regions 4 --json --effects"
    shared = subprocess.run(
        [*launch, *line.split(), "two.csv"],
        capture_output=True,
        text=True,
        timeout=300,
        check=False,
    )
    assert shared.returncode == 0, shared.stderr
    assert json.loads(shared.stdout)["n_regions"] == 4
    assert shared.stderr.count("wrote two.csv") == 1
    ppk(f"{line} one.csv")
    one, two = pd.read_csv("one.csv"), pd.read_csv("two.csv")
    assert np.max(np.abs(one.effect - two.effect) / one.std_error) < 1 / 20


@pytest.mark.usefixtures("brief_tuning")
def test_a_yes_no_outcome_gives_its_family_ratios_and_expected_outcomes(ppk):
    frame = FRAME.assign(y=np.where(FRAME.y > 3, "yes", "no"), t=FRAME.t.map({1: "B", 0: "A"}))
    frame.to_csv("trial.csv", index=False)
    result = ppk(f"{FIT} --treated B --by city --effects out.csv --outcomes --model out.ppk")
    model, written = ppk_torch.load("out.ppk"), pd.read_csv("out.csv")
    assert "Family: binary, as every value is 0 or 1" in result.out
    by_city = model.average_effect(by="city", scale="ratio").loc["Köln"]
    assert rounding.ratio(by_city) in result.out
    assert_allclose(written.treated - written.control, written.effect, atol=1e-12)
    assert_allclose(written.control_upper, model.predict_interval(frame, treatment="A")[1])
    again = pd.read_csv(io.StringIO(ppk("predict out.ppk trial.csv --outcomes").out))
    # The scores of the training rows are those that leave each row out.
    assert_allclose(written.pop("propensity"), model.fit_.propensities)
    assert_allclose(again.pop("propensity"), model.propensity_score(frame))
    assert_allclose(again, written, atol=1e-9)

    content = json.loads(ppk(f"{FIT} --treated B --family gaussian --json").out)
    assert (content["family"], content["family_reason"]) == ("gaussian", "as asked")
    assert content["ratio"]["lower"] < content["ratio"]["estimate"] < content["ratio"]["upper"]


@pytest.mark.parametrize(
    ("options", "message"),
    [("--family binary", "other than 0 and 1"), ("--outcomes", "Name one with --effects")],
)
def test_a_wrong_family_or_outcomes_without_a_file_is_refused(ppk, options, message):
    result = ppk(f"{FIT} {options}")
    assert result.status == 2
    assert message in " ".join(result.err.split())


@pytest.mark.usefixtures("brief_tuning")
def test_a_partition_is_named_by_its_columns(ppk):
    table = pd.DataFrame(np.random.default_rng(0).random((150, 3)), columns=["lon", "lat", "y"])
    table.assign(t=np.arange(150) % 2).to_csv("map.csv", index=False)
    line = "fit map.csv --outcome y --treatment t --regions 4 --partition"
    assert "a tree, cut on lon and lat" in ppk(f"{line} lon,lat").out
    assert json.loads(ppk(f"{line} lon,prognosis --json").out)["partition"] == ["lon", "prognosis"]
    mistake = ppk(f"{line} lon,latt")
    assert (mistake.status, "'lat'" in mistake.err) == (2, True)


def test_a_regression_fills_the_gaps_and_its_model_predicts_the_same(ppk):
    table = pd.DataFrame(np.random.default_rng(0).random((150, 2)), columns=["lon", "lat"])
    truth = np.sin(4 * table["lon"]) * table["lat"]
    table.assign(zinc=truth.where(table.index >= 10)).to_csv("soil.csv", index=False)
    result = ppk("regress soil.csv --outcome zinc --regions 3 --predictions a.csv --model m.ppk")
    assert "140 rows in 3 regions" in result.out
    filled = pd.read_csv("a.csv")
    assert list(filled) == ["prediction", "std", "lower", "upper", "region"]
    assert (filled["prediction"] - truth)[:10].abs().max() < 0.05
    assert ppk("predict m.ppk soil.csv --predictions b.csv").status == 0
    pd.testing.assert_frame_equal(pd.read_csv("b.csv"), filled)
    assert "plain regression" in ppk("predict m.ppk soil.csv --outcomes").err
    assert "--predictions or --model" in ppk("regress soil.csv --outcome zinc").err


def test_a_regression_of_weighted_counts_keeps_its_bounds_above_zero(ppk):
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 150)
    table = pd.DataFrame({"x": x, "n": rng.poisson(np.exp(x)), "w": 1.0 * (np.arange(150) > 0)})
    table.assign(n=table.n.mask(table.w == 0, 10_000)).to_csv("counts.csv", index=False)
    ppk("regress counts.csv --outcome n --weights w --family nonnegative --predictions a.csv")
    found = pd.read_csv("a.csv")
    assert (found.lower >= 0).all()
    assert np.allclose(found.prediction, np.exp(x), rtol=0.5)
    assert (table.n <= found.upper).mean() > 0.93
