"""Models with a few parameters beside the coefficients, which are minimised out."""
