import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from ppk_torch import report
from ppk_torch.report.map_plots import Layers
from tests.designs import studies as designs
from tests.report.studies import lower_is_better, poor_overlap, yes_no
from tests.studies import draw, fitted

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


def test_a_rare_arm_keeps_a_visible_share_of_the_overlap_plot():
    ax = report.plot_overlap(poor_overlap())
    ax.autoscale_view()
    tallest = ax.patches[0].get_data().values.max()
    foot, top = (ax.transData + ax.transAxes.inverted()).transform([(0, 0), (0, tallest)])[:, 1]
    assert tallest < 0.1 * -ax.patches[1].get_data().values.min()
    assert top - foot > 0.2
    assert "log scale" in ax.get_ylabel()
    assert report.plot_overlap(fitted()).get_yscale() == "linear"


def test_a_plot_says_when_it_leaves_out_levels(monkeypatch):
    assert "Only" not in report.plot_effect_curve(fitted(), "city").get_xlabel()
    two = report.plot_effect_curve(fitted(), "city", n_points=2)
    assert "Only the 2 most common of 3" in two.get_xlabel()
    monkeypatch.setattr(report.effect_plots, "MOST_COVARIATES", 2)
    monkeypatch.setattr(report.check_plots, "MOST_COLUMNS", 2)
    assert "Only the 2 largest of 3" in report.plot_importance(fitted()).get_xlabel()
    assert "Only the 2 least balanced of 5" in report.plot_balance(fitted()).get_xlabel()


@pytest.mark.parametrize(
    ("plot", "arguments", "side"),
    [
        (report.plot_effects, (), "yaxis"),
        (report.plot_groups, ("city",), "xaxis"),
        (report.plot_effect_curve, ("age",), "yaxis"),
        (report.plot_effect_curve, ("city",), "xaxis"),
        (report.plot_calibration, (), "xaxis"),
        (report.plot_calibration, (), "yaxis"),
        (report.plot_targeting, (), "yaxis"),
    ],
)
def test_a_yes_no_effect_is_ticked_in_points_beside_its_base_rate(plot, arguments, side):
    model, (_, bought, treated) = yes_no()
    axis = getattr(plot(model, *arguments, ax=Figure().add_subplot()), side)
    assert axis.get_major_formatter()(-0.07) == "−7"
    assert f"points; base rate {bought[treated == 0].mean():.0%}" in axis.get_label_text()


def test_where_lower_is_better_the_targeting_plot_starts_from_the_lowest_effects():
    ax = report.plot_targeting(lower_is_better(fitted()))
    assert "lowest predicted effect first" in ax.get_xlabel()
    assert ax.get_ylabel() == "The average minus their effect"
    assert ax.lines[-1].get_ydata()[9] > 0


def test_a_map_is_of_the_most_common_level_where_none_has_a_majority():
    layers = Layers.of(*fitted().contrasts_, "age", "income")
    age, income = (edges[40:42].mean() for edges in layers.edges)
    row = X.head(1).assign(age=age, income=income, city=X.city.mode()[0])
    assert X.city.value_counts(normalize=True).max() < 0.5
    assert layers.estimate[40, 40] == pytest.approx(fitted().effect(row)[0], abs=1e-3)
