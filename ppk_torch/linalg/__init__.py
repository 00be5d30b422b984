"""Tensors only: the boundary solver, the Gaussian density and the linear operators."""
