"""Averages, projections and diagnostics, as functions of a frozen fitted state."""

from ppk_torch.analysis.mixin import AnalysisMixin
from ppk_torch.analysis.overlap import warn_about_overlap

__all__ = ["AnalysisMixin", "warn_about_overlap"]
