import numpy as np
import pytest

from ppk_torch.errors import InputError
from ppk_torch.report import plot_sensitivity, render_report
from ppk_torch.sensitivity import sensitivity
from tests.studies import PAPER, draw, quick

X, y, t = draw(200)


@pytest.fixture(scope="module")
def model():
    return quick(**PAPER).fit(X, y, treatment=t)


@pytest.fixture(scope="module")
def table(model):
    return sensitivity(model)


def test_the_default_range_surrounds_the_fitted_settings_and_leaves_the_model_alone(model, table):
    assert list(table.index) == [(k, b) for k in (1, 3, 6) for b in (0, 4, 8)]
    assert list(table.index[table["is_fitted"]]) == [(3, 4)]
    assert table.loc[(3, 4), "effect_change"] == 0
    assert (model.n_regions, len(model.cuts_)) == (3, 2)


def test_a_row_holds_the_answers_of_a_fresh_fit(model, table):
    fresh = quick(**PAPER, n_regions=6, n_boundary_points=8).fit(X, y, treatment=t)
    change = np.sqrt(np.mean((fresh.effect(X) - model.effect(X)) ** 2))
    assert table.loc[(6, 8), "upper"] == pytest.approx(fresh.average_effect()["upper"].item())
    assert table.loc[(6, 8), "effect_change"] == pytest.approx(change)


def test_boundary_points_shrink_the_jumps_and_one_region_has_none(table):
    assert table.loc[(6, 8), "jump"] < table.loc[(6, 0), "jump"]
    assert table.loc[1, "jump"].isna().all()


def test_the_plot_has_a_line_for_each_number_of_boundary_points(table):
    ax = plot_sensitivity(table, "jump")
    assert [line.get_label() for line in ax.lines[:3]] == ["B = 0", "B = 4", "B = 8"]
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), table.xs(4, level=1)["jump"])


def test_the_report_gains_a_section(model, table):
    assert "Over 9 settings" in render_report(model, sensitivity=table)


@pytest.mark.parametrize("options", [{"n_regions": [0, 2]}, {"n_boundary_points": "auto"}])
def test_a_bad_range_is_refused(model, options):
    with pytest.raises(InputError, match="whole numbers"):
        sensitivity(model, **options)
