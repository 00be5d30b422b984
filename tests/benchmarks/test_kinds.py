"""The simulations of instruments, censored times and panels have the effects that they state."""

import numpy as np
import pytest

from benchmarks import kind_cases, kinds
from benchmarks.audit_scores import judge
from benchmarks.random_kinds import KINDS, draw_kind


@pytest.mark.parametrize("design", kind_cases.HORIZONS)
def test_the_mean_lifetime_in_closed_form_is_that_of_the_rows_drawn(design, monkeypatch):
    drawn, minimum = [], np.minimum
    monkeypatch.setattr(np, "minimum", lambda life, lost: drawn.append(life) or minimum(life, lost))
    given = kind_cases.survival(40_000, np.random.default_rng(0), design).arguments
    monkeypatch.undo()
    lived = drawn[0].clip(max=kind_cases.HORIZONS[design])
    for arm in (0, 1):
        own = given["treatment"] == arm
        errors = lived[own] - kind_cases.mean_lifetime(design, given["X"][own], arm)
        assert abs(errors.mean()) < 4 * errors.std() / np.sqrt(own.sum())


@pytest.mark.parametrize("kind", KINDS)
def test_the_audit_fits_a_random_study_of_each_kind(kind):
    traits = {"rows": 300, "columns": "numbers", "assignment": "trial", "treated": 0.5}
    found = judge(draw_kind(3, kind, **traits, design="plain"))
    assert found["failure"] is None
    assert found["miss"] < 3


@pytest.mark.usefixtures("brief_tuning")
def test_the_command_reports_a_panels_cohorts(tmp_path, folders):
    kinds.main(["--quick", "--cases", "panel-linear", *folders])
    page = (tmp_path / "kinds.md").read_text(encoding="utf-8")
    assert "cohort and period: length" in page
    assert "| panel-linear | 1 |" in page
