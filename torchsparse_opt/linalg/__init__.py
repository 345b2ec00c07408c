"""Exact top-k, symmetric solves and conjugate gradients."""
