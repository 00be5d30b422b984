"""Rows into regions: the propensity score, the cuts, the pseudo-inputs and the padding."""
