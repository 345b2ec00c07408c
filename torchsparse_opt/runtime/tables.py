"""Plain-text tables for the reports."""

from collections.abc import Sequence


def table(rows: Sequence[Sequence[str]], alignment: str | None = None) -> str:
    """Rows as aligned text. `alignment` has "<" or ">" per column; the default is "<>>..."."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    sides = alignment or "<".ljust(len(widths), ">")
    layout = "  ".join(f"{{:{side}{width}}}" for side, width in zip(sides, widths, strict=True))
    return "\n".join(layout.format(*row).rstrip() for row in rows)
