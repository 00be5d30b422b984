"""Two processes share fits over gloo on loopback. In the last fit, rank 1 dies."""

import json
import re
from types import SimpleNamespace

import pandas as pd
import pytest

from ppk_torch.errors import ResourceError
from tests.estimators import fit
from tests.runtime.launching import run_ranks
from tests.runtime.rank import DATA, SETTINGS, arms


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    statuses, errors = run_ranks("tests.runtime.rank", 2, folder)
    assert (folder / "0.json").exists(), errors
    found = [json.loads((folder / f"{rank}.json").read_text()) for rank in range(2)]
    return SimpleNamespace(folder=folder, found=found, errors=errors, status=statuses[0])


@pytest.mark.parametrize("name", SETTINGS)
def test_two_ranks_give_one_processs_answer(name, run):
    alone = fit(DATA, **SETTINGS[name]).effect_table()
    tolerance = 1e-6 if name == "fixed" else alone.std_error / 20
    for found in run.found:
        gaps = (pd.DataFrame(found[name]["table"]) - alone).abs()
        assert (gaps.effect < tolerance).all()
        assert (gaps.std_error < tolerance).all()


def test_each_rank_factorises_only_its_own_regions(run):
    assert [found["tuned"]["regions"] for found in run.found] == [[0, 1, 2], [3, 4]]


def test_arms_and_clusters_are_shared_too(run):
    assert run.found[0]["arms"] == run.found[1]["arms"] == pytest.approx(arms().tolist(), abs=1e-6)


def test_one_rank_alone_writes_a_report_with_its_checks_and_all_go_on(run):
    assert "Not checked" not in run.found[0]["report"]
    assert "Qini area" in run.found[0]["report"]
    for found in run.found:
        assert found["after a report"] == pytest.approx(found["fixed"]["table"]["effect"])


@pytest.mark.parametrize(
    ("mistake", "messages"),
    [
        ("data", ["different data: X, y and treatment"] * 2),
        ("scores", ["data: propensity_score."] * 2),
        ("options", ["options: n_regions and max_iter."] * 2),
        ("kernel", ["options: kernels."] * 2),
        ("input", ["options: family."] * 2),
        ("order", ["Rank 0 is in effect_table.*rank 1 is in fit", "Rank 1 is in fit"]),
        ("bug", ["Rank 1 failed. ZeroDivisionError", "its own error"]),
        ("refused", ["could not add up.*unsupported dtype"] * 2),
        ("table", ["InputError: Rank 1 failed. The outcome is missing", "InputError: The outcome"]),
    ],
)
def test_a_mistake_stops_every_rank_with_its_true_cause(mistake, messages, run):
    for found, message in zip(run.found, messages, strict=True):
        assert re.search(message, found[mistake])


def test_when_a_rank_dies_the_other_fails_and_leaves_no_file(run):
    assert run.status != 0
    assert "lost contact" in run.errors[0]
    assert {path.name for path in run.folder.iterdir()} <= {"0.json", "1.json", "store"}


def test_a_process_without_peers_is_told_how_to_get_some():
    with pytest.raises(ResourceError, match="torchrun"):
        fit(DATA, distributed=True)
