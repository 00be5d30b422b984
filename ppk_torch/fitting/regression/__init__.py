"""Patchwork kriging without a treatment."""
