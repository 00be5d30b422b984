import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from ppk_torch import report
from tests.analysis.studies import draw, fitted
from tests.designs import studies as designs

X, y, t = draw()


@pytest.mark.parametrize(
    ("plot", "arguments"),
    [
        (report.plot_effects, ()),
        (report.plot_stitching, ()),
        (report.plot_groups, ("city",)),
        (report.plot_effect_curve, ("age",)),
        (report.plot_effect_curve, ("city",)),
        (report.plot_importance, ()),
        (report.plot_overlap, ()),
        (report.plot_balance, ()),
        (report.plot_calibration, ()),
        (report.plot_targeting, ()),
    ],
)
def test_a_plot_draws_on_the_axes_it_is_given_and_returns_them(plot, arguments):
    ax = Figure().add_subplot()
    assert plot(fitted(), *arguments, ax=ax) is ax
    assert ax.has_data()
    assert ax.get_xlabel()


def test_effects_are_drawn_against_the_score_with_a_line_at_each_cut():
    model = fitted()
    ax = report.plot_effects(model)
    assert_allclose(
        ax.collections[0].get_offsets(), np.c_[model.propensity_score(X), model.effect(X)]
    )
    assert_allclose([line.get_xdata()[0] for line in ax.lines], model.cuts_)


def test_stitching_is_drawn_over_the_same_rows_unstitched():
    model = fitted("paper")
    dots = [c.get_offsets() for c in report.plot_stitching(model).collections]
    unstitched, stitched = (points for points in dots if len(points))
    assert_allclose(stitched[:, 1], model.effect(X))
    assert_allclose(unstitched[:, 0], stitched[:, 0])
    assert np.abs(unstitched[:, 1] - stitched[:, 1]).max() > 0.01


def test_each_group_is_drawn_beside_its_label_with_the_interval_asked_for():
    table = fitted().average_effect(by="city", alpha=0.2)
    ax = report.plot_groups(fitted(), "city", alpha=0.2)
    segments = np.array(ax.collections[0].get_segments())
    assert [label.get_text() for label in ax.get_yticklabels()] == list(table.index)
    assert_allclose(segments[:, :, 0], table[["lower", "upper"]])
    assert_allclose(segments[:, 0, 1], ax.get_yticks())


def test_the_overlap_plot_counts_treated_rows_up_and_control_rows_down():
    treated, control = (p.get_data().values.sum() for p in report.plot_overlap(fitted()).patches)
    assert (treated, control) == (t.sum(), t.sum() - len(t))


def test_several_arms_get_a_panel_each_and_a_dose_its_curve():
    panels = report.plot_effect_curve(designs.fitted("arms"), "age")
    assert [panel.get_title("left") for panel in panels] == ["<b>call", "=letter"]
    curve = designs.fitted("arms").effect_curve("age").loc["=letter", "estimate"]
    assert panels[1].lines[-1].get_ydata() == pytest.approx(curve.to_numpy())
    solid, dashed = report.plot_dose_response(designs.fitted("dose"), [0.5, 1, 3]).lines
    expected = designs.fitted("dose").dose_response([0.5, 1])["estimate"].tolist()
    assert dashed.get_ydata()[:2].tolist() == pytest.approx(expected)
    assert np.isnan(solid.get_ydata()).tolist() == [False, False, True]
