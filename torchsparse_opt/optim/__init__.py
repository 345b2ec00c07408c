"""Optimizers that train under a sparsity budget."""

__all__: list[str] = []
