"""Comparisons with other estimators, and the experiments of the paper. See README.md."""
