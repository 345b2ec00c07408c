"""Distilling a pruned model from its dense original, on a fixed support."""
