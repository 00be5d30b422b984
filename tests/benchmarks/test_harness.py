import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ppk_torch
from benchmarks import accuracy, harness
from benchmarks.cache import Cache, engine_key, source_key
from benchmarks.cases import CASES
from benchmarks.scores import Estimate, score
from benchmarks.tables import Mean, markdown


def test_scores_match_a_worked_example():
    estimate = Estimate(np.array([0.0, 0.0]), np.array([-1.0, -1.0]), np.array([1.0, 1.0]))
    assert score(estimate, truth=np.array([0.5, 1.5])) == pytest.approx(
        {"mse": 1.25, "coverage": 0.5, "interval_length": 2, "interval_score": 12, "bias": 1}
    )


def test_an_interrupted_run_resumes_and_a_new_source_key_starts_afresh(tmp_path):
    calls = []

    def estimate(draw):
        calls.append(draw)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return Estimate(draw.effect_test, draw.effect_test - 1, draw.effect_test + 1)

    method = harness.Method("oracle", "oracle", estimate, "ppk_torch")
    jobs = [(method, CASES["A-20"], seed) for seed in range(4)]
    with pytest.raises(KeyboardInterrupt):
        harness.run(jobs, Cache(tmp_path), "old", None)
    assert len(harness.run(jobs, Cache(tmp_path, read_only=True), "old", None)) == 2
    assert harness.run(jobs, Cache(tmp_path), "old", None)["seed"].tolist() == [0, 1, 2, 3]
    assert len(calls) == 5
    harness.run(jobs, Cache(tmp_path), "new", None)
    assert len(calls) == 9


def test_a_method_of_ones_own_is_scored_and_its_results_follow_its_source(
    tmp_path, folders, monkeypatch
):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "my_method.py").write_text(
        "import my_helper\n"
        "def estimate(draw):\n"
        "    guess = draw.effect_test + my_helper.ERROR\n"
        "    return guess, guess - 1, guess + 1\n"
    )
    run = ["--cases", "A-40", "--methods", "paper", "--method", "my_method:estimate"]
    for error in (2, 10):
        (tmp_path / "my_helper.py").write_text(f"ERROR = {error}")
        for name in ("my_method", "my_helper"):
            sys.modules.pop(name, None)
        accuracy.main([*run, "--replications=1", "--peer-replications=1", *folders])
        errors = pd.read_csv(tmp_path / "accuracy.csv").set_index("method")["mse"]
        assert errors["my_method:estimate"] == pytest.approx(error**2)
    assert errors["paper"] < 1
    with pytest.raises(SystemExit):
        accuracy.main(["--method", "my_method:absent", *folders])


def test_a_peers_results_follow_its_version_and_not_our_source():
    peer = harness.Method("peer", "peer", print, "numpy.linalg")
    assert peer.folder("old") == peer.folder("new") == f"peer-{np.__version__}"


def test_the_source_key_follows_code_but_not_comments_or_docstrings(tmp_path):
    def key(source):
        (tmp_path / "module.py").write_text(source)
        return source_key([tmp_path / "module.py"])

    plain = key("def f():\n    return 1\n")
    assert key('"""Module."""\ndef f():\n    """One."""\n    return (1)  # why\n') == plain
    assert key("def f():\n    return 2\n") != plain


def test_the_engines_key_covers_every_folder_that_a_fit_runs_through(tmp_path):
    folders = {path.parent.name for path in Path(ppk_torch.__file__).parent.glob("*/__init__.py")}
    moving = set()
    for folder in [*folders, "a_later_one"]:
        before = engine_key(tmp_path)
        (tmp_path / folder / "inner").mkdir(parents=True)
        (tmp_path / folder / "inner" / "module.py").write_text("x = 1")
        moving |= {folder} if engine_key(tmp_path) != before else set()
    assert moving == folders - {"cli", "integrations", "report", "storage"} | {"a_later_one"}
    assert {"treatments", "solver", "optimisers", "fitting", "fitted", "inference"} <= moving


def test_a_table_shows_means_with_their_standard_errors():
    rows = [{"a": Mean.of(pd.Series([0.1, 0.3]))}, {"a": Mean.of(pd.Series([3300])), "b": "x"}]
    assert markdown(rows).splitlines()[2:] == ["| 0.200 ± 0.100 |  |", "| 3,300 | x |"]


@pytest.mark.parametrize("name", ["svgp", "nngp", "r-learner"])
def test_a_baseline_beats_the_best_constant_effect(name):
    draw = CASES["B-250"].draw(0)
    estimate = harness.METHODS[name].estimate(draw)
    assert (estimate.lower < estimate.effect).all()
    assert (estimate.effect < estimate.upper).all()
    assert score(estimate, draw.effect_test)["mse"] < 0.8 * draw.effect_test.var()
