"""The project's own targets, which the console shows and the manual leaves out."""

import re
from dataclasses import replace

from .core import Table

MET, MISSED = "met", "**missed**"
_WORD = r"\b[Tt]argets?\b"
_SENTENCE_END = r"(?<=\.)\s+(?=[A-Z`])"


def verdict(met: bool) -> str:
    """The cell that stands beside a target."""
    return MET if met else MISSED


def without_targets(table: Table) -> Table:
    """The measurements alone.

    Left out are a row or column whose heading has the word "target", a column that holds a
    `verdict`, and a sentence of the method from the clause on that has that word.
    """
    rows = [row for row in table.rows if not _names_target(row[0])]
    kept = [
        place
        for place, heading in enumerate(table.columns)
        if not _names_target(heading) and not any(_is_verdict(row[place]) for row in rows)
    ]
    sentences = map(_up_to_target, re.split(_SENTENCE_END, table.method))
    return replace(
        table,
        title="Summary" if _names_target(table.title) else table.title,
        columns=[table.columns[place] for place in kept],
        rows=[[row[place] for place in kept] for row in rows],
        method=" ".join(filter(None, sentences)),
    )


def _names_target(cell: object) -> bool:
    return isinstance(cell, str) and re.search(_WORD, cell) is not None


def _is_verdict(cell: object) -> bool:
    return isinstance(cell, str) and cell.rpartition(" ")[2] in (MET, MISSED)


def _up_to_target(sentence: str) -> str:
    clauses = sentence.split("; ")
    first = next((i for i, clause in enumerate(clauses) if _names_target(clause)), None)
    if first is None:
        return sentence
    return "; ".join(clauses[:first]) + "." * (first > 0)
