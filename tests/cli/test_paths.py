"""No output destroys an input, another output, or a folder that holds anything but results."""

import os
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ppk_torch
from ppk_torch import PatchworkKriging, PropensityPatchworkKriging
from ppk_torch.cli import outputs
from ppk_torch.errors import InputError
from ppk_torch.runtime.group import Group

pytestmark = pytest.mark.filterwarnings("ignore:L-BFGS")

TABLE = pd.DataFrame({"x": range(40), "t": [0, 1] * 20, "y": [k * 7 % 11 / 10 for k in range(40)]})
RESULTS = pd.DataFrame({"id": [1], "effect": 1.0, "std_error": 1.0, "lower": 0.0, "upper": 2.0})
PART = "0123456789abcdef-0.part"


@pytest.fixture(scope="module")
def models():
    model = PropensityPatchworkKriging.from_paper(optimizer="lbfgs", max_iter=1)
    regressor = PatchworkKriging(max_iter=1).fit(TABLE[["x"]], TABLE.y)
    return model.fit(TABLE[["x"]], TABLE.y, treatment=TABLE.t), regressor


def lay_out(root, model):
    """Inputs, an earlier result, other people's tables, and further names for many of them."""
    for name in ("data", "far", "other", "earlier", "empty"):
        (root / name).mkdir(parents=True)
    TABLE.to_csv(root / "d.csv", index=False)
    TABLE[:20].to_parquet(root / "data/part-00000.parquet")
    TABLE[20:].to_parquet(root / "far/part-00001.parquet")
    TABLE.to_parquet(root / "other/part-00000.parquet")
    RESULTS.to_parquet(root / "earlier/part-00005.parquet")
    model.save(root / "m.ppk")
    (root / "m.ppk.parts").mkdir()
    (root / "m.ppk.parts" / PART).write_text("rows")
    (root / "note.txt").write_text("mine")
    links = {"data/more": "../far", "to-d": "d.csv", "to-data": "data", "to-empty": "empty"}
    for name, target in (links | {"to-new": "new", "to-m": "m.ppk"}).items():
        (root / name).symlink_to(target)
    (root / "hard").hardlink_to(root / "d.csv")


DATA = ["d.csv", "to-d", "data", "to-data", "data/"]
HARMLESS = ["new", "new.txt", "a", "b", "c", "note.txt", "earlier", "empty"]
NAMES = [
    *("d.csv", "to-d", "hard", "empty/../d.csv", "data", "to-data", "far", "other", ".", "m.ppk"),
    *("data/part-00000.parquet", "to-data/new", "far/part-00001.parquet", "to-m", "to-new"),
    *("empty/new", "to-empty", "to-empty/new", "earlier/part-00005.parquet", "earlier/new"),
    *("m.ppk.parts", f"m.ppk.parts/{PART}", "new.parts", "new/inside"),
    *HARMLESS * 4,
]
COMMANDS = {
    "fit {} --outcome y --treatment t": ("--effects", "--model", "--report"),
    "regress {} --outcome y --covariates x": ("--predictions", "--model"),
    "predict m.ppk {}": ("--effects",),
}


def contents(*names):
    folders = [folder for name in names for folder in os.walk(name, followlinks=True)]
    paths = [Path(top, name) for top, _, files in folders for name in files] + list(
        map(Path, names)
    )
    return {path: path.read_bytes() for path in paths if path.is_file()}


def assert_written(option, name, data):
    if option == "--model":
        ppk_torch.load(name)
    elif option == "--report":
        assert Path(name).read_text() == "<html>"
    else:
        in_parts = option == "--effects" and Path(data).is_dir()
        parquet = in_parts or name.endswith(".parquet")
        assert (pd.read_parquet if parquet else pd.read_csv)(name).lower.count() == len(TABLE)


def test_any_layout_is_refused_before_the_fit_or_loses_nothing(ppk, models, tmp_path, monkeypatch):
    fits, rng, outcomes = [], np.random.default_rng(0), Counter()
    # Each run takes the same fit, since only what it does to the files is in question.
    for model in models:

        def fit(self, X, *_, model=model, **__):
            fits.append(vars(self).update(vars(model)))
            return self

        monkeypatch.setattr(type(model), "fit", fit)
    monkeypatch.setattr("ppk_torch.cli.fit._by_position", lambda model, _: model)
    monkeypatch.setattr("ppk_torch.cli.results.as_text", lambda *_, **__: "")
    monkeypatch.setattr("ppk_torch.report.page.render_report", lambda *_, **__: "<html>")
    lay_out(start := tmp_path / "start", models[0])

    for run in range(120):
        monkeypatch.chdir(shutil.copytree(start, tmp_path / str(run), symlinks=True))
        Path("hard").unlink()
        Path("hard").hardlink_to("d.csv")
        command, data = list(COMMANDS)[run % 5 % 3], str(rng.choice(DATA))
        options = [own for own in COMMANDS[command] if rng.random() < 0.8] or COMMANDS[command]
        named = {option: str(rng.choice(NAMES)) for option in options}
        line = " ".join([command.format(data), *map(" ".join, named.items())])
        kept = [data, "other", *["m.ppk", "m.ppk.parts"] * command.startswith("predict")]
        everything, inputs = contents("."), contents(*kept)
        fits.clear()

        status = ppk(line).status
        outcomes[status] += 1
        if status:
            assert (status, fits) == (2, []), line
            assert contents(".") == everything, line
            continue
        assert contents(*kept) == inputs, line
        for option, name in named.items():
            assert_written(option, name, data)
    assert min(outcomes[0], outcomes[2]) > 25


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--effects empty --model to-empty/m.ppk", "mixed with the folder of --effects"),
        ("--effects new.parts --model new", "would overwrite the folder of --effects"),
        ("--report far/part-00001.parquet", "would overwrite the data"),
        ("--effects other", "other than earlier effects ('part-00000.parquet')"),
        ("--model New --report new", "would overwrite the file of --model"),
    ],
)
def test_a_refusal_names_what_would_be_lost(ppk, models, tmp_path, options, message):
    lay_out(tmp_path, models[0])
    assert message in ppk(f"fit data --outcome y --treatment t {options}").err


def test_standard_output_counts_as_an_output(ppk, monkeypatch):
    for name, more in (("trial.csv", ""), ("out", "--report out")):
        with Path(name).open("a") as file, monkeypatch.context() as patch:
            patch.setattr("sys.stdout", file)
            assert "would overwrite" in ppk(f"fit trial.csv --outcome y --treatment t {more}").err


@pytest.mark.parametrize("suffix", [".parquet", ".csv", ".tsv.gz", ".xlsx"])
def test_a_folder_is_replaced_only_if_its_columns_are_results_and_no_others(tmp_path, suffix):
    def holding(columns):
        table = pd.DataFrame([range(len(columns))], columns=columns)
        outputs.write_effects(table, None, str(tmp_path / f"part-00000{suffix}"))
        return str(tmp_path)

    arms = [f"{name}[{arm}]" for arm in ("a,]", "b") for name in RESULTS.columns[1:]]
    expected = [f"outcome[b]{end}" for end in ("", "_lower", "_upper")]
    outputs.check_replaceable(holding(["=id", *arms, "best_arm", "probability", *expected]))
    outputs.check_replaceable(holding(["prediction", "std", "lower", "upper", "region"]))
    for columns in ([*RESULTS, "my notes"], ["age", *RESULTS], ["effect", "region"]):
        with pytest.raises(InputError, match="other than earlier effects"):
            outputs.check_replaceable(holding(columns))


def test_one_file_saved_over_a_model_in_parts_leaves_no_rows_behind(models, tmp_path):
    folder = tmp_path / "m.ppk.parts"
    for mine in ([], ["notes.txt"]):
        folder.mkdir()
        for name in (PART, f".{PART}.0a1b2c3d.partial", *mine):
            (folder / name).write_text("rows")
        models[0].save(tmp_path / "m.ppk")
        assert [path.name for path in folder.glob("*")] == mine
        assert folder.exists() == bool(mine)


def test_under_a_launcher_each_process_predicts_the_file_that_it_is_given(ppk, models, monkeypatch):
    models[0].save("m.ppk")
    TABLE.assign(x=TABLE.x * 10).to_csv("own.csv", index=False)
    monkeypatch.setenv("RANK", "1")
    monkeypatch.setenv("WORLD_SIZE", "2")
    assert "far outside" in ppk("predict m.ppk own.csv --effects out.csv").err
    assert len(pd.read_csv("out.csv")) == len(TABLE)
    result = ppk("predict m.ppk own.csv")
    assert (result.status, result.out) == (2, "")
    assert "cannot share standard output" in result.err


def test_an_output_that_rank_0_does_not_name_too_is_refused(ppk, monkeypatch):
    first = {"--effects": None, "--model": "m0.ppk", "--report": None}
    monkeypatch.setattr(Group, "join", lambda timeout=None: Group())
    monkeypatch.setattr(Group, "gather", lambda _, own: [first, own])
    result = ppk("fit trial.csv --outcome y --treatment t --distributed --model m1.ppk")
    assert result.status == 2
    assert "--model is m1.ppk here, which would not be written" in result.err
