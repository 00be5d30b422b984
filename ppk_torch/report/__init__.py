"""Plots and a self-contained HTML page, as functions of a fitted estimator.

Each plot draws on `ax`, or on a new figure, and returns the axes. With several arms, a plot of
one effect has a panel for each.
"""

from ppk_torch.report.check_plots import (
    plot_balance,
    plot_calibration,
    plot_overlap,
    plot_sensitivity,
    plot_targeting,
)
from ppk_torch.report.design_plots import plot_event_study, plot_first_stage, plot_survival
from ppk_torch.report.effect_plots import (
    plot_dose_response,
    plot_effect_curve,
    plot_effects,
    plot_groups,
    plot_importance,
    plot_stitching,
)
from ppk_torch.report.map_plots import plot_map
from ppk_torch.report.page import render_report, write_report

__all__ = [
    "plot_balance",
    "plot_calibration",
    "plot_dose_response",
    "plot_effect_curve",
    "plot_effects",
    "plot_event_study",
    "plot_first_stage",
    "plot_groups",
    "plot_importance",
    "plot_map",
    "plot_overlap",
    "plot_sensitivity",
    "plot_stitching",
    "plot_survival",
    "plot_targeting",
    "render_report",
    "write_report",
]
