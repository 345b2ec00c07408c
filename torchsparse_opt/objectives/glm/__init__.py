"""Losses of a linear predictor: families, labels, derivatives and prediction."""
