"""Outputs that share a Hessian and have a budget each, solved as one batch."""
