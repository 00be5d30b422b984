"""The random studies have the effects that they state, and the audit pairs them rightly."""

import subprocess

import numpy as np
import pandas as pd
import pytest

from benchmarks import audit
from benchmarks.random_studies import TRAITS, draw_study


def test_a_seed_fixes_a_study():
    one, same, other = (draw_study(seed, rows=300) for seed in (1, 1, 2))
    pd.testing.assert_frame_equal(one.arguments["X"], same.arguments["X"])
    assert one.average == same.average != other.average


@pytest.mark.parametrize("outcome", TRAITS["outcome"])
@pytest.mark.parametrize("design", TRAITS["design"])
def test_a_large_trial_shows_the_stated_average(outcome, design):
    traits = {"rows": 200_000, "columns": "numbers", "assignment": "trial", "treated": 0.5}
    traits["trouble"] = "none"
    study = draw_study(3, **traits, outcome=outcome, design=design, effect="linear")
    y, t = study.arguments["y"], study.arguments["treatment"]
    weights = study.arguments.get("sample_weight", np.ones(len(y)))
    means, variance = [], 0
    # A dose counts as one of the pair if it is near, and a cluster's rows count for less.
    for arm in (np.abs(t - code) < 0.1 for code in study.pair):
        shares = weights[arm] / weights[arm].sum()
        means.append(shares @ y[arm])
        variance += shares**2 @ (y[arm] - means[-1]) ** 2
    variance *= 4 if design == "clusters" else 1
    assert abs(study.average) > 4 * variance**0.5
    assert means[1] - means[0] == pytest.approx(study.average, abs=4 * variance**0.5)


@pytest.mark.parametrize("columns", TRAITS["columns"])
def test_without_an_effect_the_raw_difference_is_confounded(columns):
    traits = {"rows": 3000, "design": "plain", "outcome": "normal", "effect": "none"}
    traits["trouble"] = "none"
    study = draw_study(4, **traits, columns=columns, assignment="follows the baseline", gaps="some")
    y, t = study.arguments["y"], study.arguments["treatment"]
    assert study.average == 0
    assert y[t == 1].mean() - y[t == 0].mean() > 0.3
    assert study.arguments["X"].isna().any(axis=None)


def test_ratios_are_paired_over_the_studies_that_both_fitted():
    names = ["rows: error", "rows: interval score", "rows: coverage", "rows: length", "CPU s"]
    own = pd.DataFrame(dict.fromkeys(names, (1.0, 10.0, 100.0)), [5, 6, 7])
    other = (own.mul([2, 7, 2], axis=0)).assign(failure=[None, "crashed", None]).iloc[::-1]
    cells = audit.summary(own.assign(failure=None), "rows", other)
    assert cells["rows: error"].value == pytest.approx(10)
    assert tuple(cells["rows: error, ratio"]) == pytest.approx((0.5, 0))
    assert (cells["failed"], cells["failed before"]) == (0, 1)


def test_a_refusal_is_a_result():
    study = draw_study(1, rows=300, trouble="none")
    study.arguments["y"][:] = 1
    assert audit.judge(study)["failure"].startswith("refused")


@pytest.mark.usefixtures("brief_tuning")
def test_another_commit_is_judged_by_its_own_code(folders, tmp_path, monkeypatch):
    package = tmp_path / "repository" / "ppk_torch"
    package.mkdir(parents=True)
    (package / "errors.py").write_text("class PPKError(Exception): ...")
    (package / "__init__.py").write_text("def PropensityPatchworkKriging(**_): raise KeyError(7)")
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.org"]
    for step in (["init", "-q"], ["add", "."], ["commit", "-qm", "Plant a fault"]):
        subprocess.run([*git, *step], cwd=package.parent, check=True)
    monkeypatch.setattr(audit, "REPOSITORY", package.parent)
    audit.main(["--quick", "--studies", "1", "--against", "HEAD", *folders])
    page = (tmp_path / "audit.md").read_text()
    assert "Failures of this code" not in page
    assert "crashed: KeyError(7)" in page.split("## Failures of HEAD")[1]
    assert all(page.count(f"\n| {trait} |") == 3 for trait in ("all", "rows", "design"))
