"""Cells to checked columns, and covariates to a design matrix. Nothing here imports torch."""
