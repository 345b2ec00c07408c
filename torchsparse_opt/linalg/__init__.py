"""Selection, symmetric solves, and design matrices."""

__all__: list[str] = []
