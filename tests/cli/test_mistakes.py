import errno
import subprocess
import sys
from pathlib import Path

import pytest

from tests.tables import file_table

FIT = "fit trial.csv --outcome y --treatment t"


@pytest.mark.parametrize("command", ["", "fit", "predict"])
def test_help_has_examples_and_needs_neither_torch_nor_pandas(command):
    line = [sys.executable, "-X", "importtime", "-m", "ppk_torch", *command.split(), "--help"]
    result = subprocess.run(line, capture_output=True, text=True, check=True)
    assert "examples:" in result.stdout
    imported = {row.rpartition("|")[2].strip() for row in result.stderr.splitlines()}
    assert "argparse" in imported
    assert not imported & {"torch", "pandas"}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "COMMAND"),
        ("fit trial.csv --outcome y", "--treatment"),
        (f"{FIT} --outcome age --policy", "A rule is chosen for one outcome"),
        (f"{FIT} --outcome age --family town=binary", "no column 'town'"),
        (f"{FIT} --title Spring", "Name one with --report"),
        (f"{FIT} --cost cheap", "--cost needs a number or a column"),
        (f"{FIT} --strata age", "An arm is absent"),
        (f"{FIT} --propensity-score 0=0.5,1=0.5", "the treated arm's chance alone"),
        (f"{FIT} --treatment city", "names both 't' and 'city'"),
        (f"{FIT} --times 2", "--benchmark"),
        (f"{FIT} --regoins 3", "did you mean --regions?"),
        (f"{FIT} --regions 0", "1 or more"),
        (f"{FIT} --alpha 95", "between 0 and 1"),
        ("fit trail.csv --outcome y --treatment t", "Did you mean 'trial.csv'?"),
        ("fit trial.csv --outcome incme --treatment t", "Did you mean 'income'?"),
        (f"{FIT} --exclude age,ctiy", "Did you mean 'city'?"),
        (f"{FIT} --by ctiy", "Did you mean 'city'?"),
        (f"{FIT} --covariates age,y", "both --outcome and --covariates"),
        (f"{FIT} --no-covariates --policy", "there are none"),
        ("fit trial.csv --outcome t --treatment y --treated 1", "swapped"),
        ("fit trial.csv --outcome city --treatment t", "'city' should hold numbers"),
        (f"{FIT} --treated 2", "'2' is named as"),
        (f"{FIT} --encoding klingon", "not a text encoding"),
        (f"{FIT} --regions 100", "is 100"),
        (f"{FIT} --memory-budget lots", "'lots'"),
        (f"{FIT} --device abacus", "'abacus'"),
        (f"{FIT} --json --effects -", "both need standard output"),
        ("predict trial.csv trial.csv", "not a saved model"),
        ("predict gone.ppk trial.csv", "gone.ppk"),
    ],
)
def test_a_mistake_exits_2_with_a_message_that_names_it(ppk, line, message):
    result = ppk(line)
    assert (result.status, result.out) == (2, "")
    assert message in result.err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--effects trial.csv", "would overwrite the data"),
        ("--report ./folder/../trial.csv", "would overwrite the data"),
        ("--model link.ppk", "would overwrite the data"),
        ("--model hard.ppk", "would overwrite the data"),
        ("--effects out --model out", "would overwrite the file of --effects"),
        ("--effects absent/out.csv", "no folder 'absent'"),
        ("--report folder", "needs the name of a file"),
        ("--effects out.dta", "cannot be written as .dta"),
    ],
)
def test_outputs_are_checked_before_the_data_are_read(ppk, options, message):
    Path("trial.csv").write_text("not a table")
    Path("folder").mkdir()
    Path("link.ppk").symlink_to("trial.csv")
    Path("hard.ppk").hardlink_to("trial.csv")
    result = ppk(f"{FIT} {options}")
    assert result.status == 2
    assert message in result.err
    assert Path("trial.csv").read_text() == "not a table"


def test_data_redirected_from_a_file_are_not_overwritten(ppk, monkeypatch):
    with Path("trial.csv").open() as file:
        monkeypatch.setattr("sys.stdin", file)
        assert "would overwrite" in ppk("fit - --outcome y --treatment t --effects trial.csv").err


def test_predict_does_not_overwrite_its_model(ppk):
    Path("m.ppk").touch()
    assert "would overwrite the model" in ppk("predict m.ppk trial.csv --effects m.ppk").err


@pytest.mark.usefixtures("brief_tuning")
def test_a_stray_word_names_its_line_and_an_option_settles_it(ppk):
    frame = file_table(120).astype({"age": object})
    frame.loc[8, "age"] = "refused"
    frame.to_csv("trial.csv", index=False)
    assert "'refused' (line 10)" in ppk(FIT).err
    assert ppk(f"{FIT} --missing refused").status == 0


@pytest.mark.usefixtures("brief_tuning")
def test_a_full_disk_is_one_line_and_leaves_the_earlier_file(ppk, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    Path("out.csv").write_text("earlier")
    monkeypatch.setattr("os.fsync", full)
    result = ppk(f"{FIT} --effects out.csv")
    assert result.status == 2
    assert result.err.endswith(
        "ppk: error: Cannot write 'out.csv': No space left on device. Free some space, or write to "
        "another disk.\n"
    )
    assert sorted(path.name for path in Path().iterdir()) == ["out.csv", "trial.csv"]
    assert Path("out.csv").read_text() == "earlier"
