"""Pruning trained networks."""
