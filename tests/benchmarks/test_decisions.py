import numpy as np
import pytest

from benchmarks import decisions
from ppk_torch.diagnostics.confounding import Exposure
from ppk_torch.treatments.influence import CLIP
from tests.studies import oracle_rows


def test_the_command_writes_its_tables_and_resumes(folders, tmp_path):
    options = [*folders, "--quick", "--key", "test", "--parts", "confounder"]
    decisions.main(options)
    page = (tmp_path / "decisions.md").read_text()
    assert "| twin, 200 rows | 1 |" in page
    decisions.main([*options, "--cached-only"])
    assert (tmp_path / "decisions.md").read_text() == page


def test_the_exhaustive_search_solves_a_checkerboard_that_one_more_cut_would_improve():
    X = np.array([[0, 0], [0, 1], [1, 0], [1, 1], [2, 0], [2, 1]])
    assert decisions.exhaustive(X, np.array([4.0, -4, -3, 3, 1, -1])) == 6


def test_the_tree_is_near_the_exhaustive_search():
    pytest.importorskip("econml")
    assert decisions.trees("B", 200, 0)["most short of exhaustive"] < 0.02


@pytest.mark.parametrize("target", ["all", "treated"])
def test_the_bounds_are_doublemls(target):
    pytest.importorskip("doubleml")
    rng = np.random.default_rng(0)
    observed = oracle_rows(rng.uniform(-1, 1, (300, 1)), np.ones(300), rng)
    ours, theirs = Exposure.of(observed, target, CLIP), decisions._doubleml(observed, target)
    bounds = ours.ends(decisions.SHARE, decisions.SHARE).mean
    np.testing.assert_allclose(bounds, [theirs["bound_lower"], theirs["bound_upper"]])
    assert ours.robustness_value == pytest.approx(theirs["robustness_value"], abs=1e-4)
