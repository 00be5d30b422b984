"""Covariates, a treatment and an outcome, joined into one checked sample."""
