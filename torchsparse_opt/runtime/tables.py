"""Plain-text tables for the reports."""

from collections.abc import Sequence


def table(rows: Sequence[Sequence[str]], alignment: str | None = None) -> str:
    """Aligned columns. `alignment` has a "<" or ">" for each; by default only the first is left."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    sides = alignment or "<".ljust(len(widths), ">")
    layout = "  ".join(f"{{:{side}{width}}}" for side, width in zip(sides, widths, strict=True))
    return "\n".join(layout.format(*row).rstrip() for row in rows)
