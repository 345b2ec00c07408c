"""Pruning layer by layer, so that each reproduces its dense output."""
