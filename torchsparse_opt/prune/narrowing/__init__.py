"""Structured pruning: choosing heads, neurons and channels to remove, and refitting the rest."""
