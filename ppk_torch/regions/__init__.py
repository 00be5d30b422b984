"""Rows into regions: the cuts, the pseudo-inputs and the padding."""
