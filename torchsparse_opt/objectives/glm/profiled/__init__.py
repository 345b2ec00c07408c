"""Models with a few nuisance parameters, which are profiled (minimised) out."""
