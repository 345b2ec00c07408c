"""Outputs that have a budget each, solved as one batch."""
