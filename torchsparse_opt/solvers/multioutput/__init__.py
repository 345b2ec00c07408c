"""Solvers for a layer's many outputs, whose support is too large to factor."""
