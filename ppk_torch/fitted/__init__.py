"""A fit, which is data, and the plain functions that predict from it."""
