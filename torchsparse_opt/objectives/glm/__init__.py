"""Losses of a linear predictor: families, labels, the calculus and prediction."""
