"""Checks on text labels: two spellings of one label, and numbers or dates stored as text."""

import re
from collections.abc import Iterable
from typing import Any
from unicodedata import normalize

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_NUMBER = re.compile(r"[\s'(+−$€£¥-]*[.,]?\d[\d.,'’\s]*(e[+-]?\d+)?[\s)%$€£¥-]*", re.IGNORECASE)
_DATE = re.compile(
    rf"\s*(\d{{1,4}}([-/.])\d\d?\2\d{{1,4}}(\b|T)|\d\d?:\d\d\b|\d\d?\W+{_MONTH}\W+\d\d"
    rf"|{_MONTH} \d\d?,? \d{{4}})",
    re.IGNORECASE,
)


def is_number(label: Any) -> bool:
    """Whether this is text for a number as people write it, such as 7, 1.234,5, $12 or 40%."""
    return isinstance(label, str) and _NUMBER.fullmatch(normalize("NFKC", label)) is not None


def is_date(label: Any) -> bool:
    """Whether this is text that starts with a date or a time of day."""
    return isinstance(label, str) and _DATE.match(label) is not None


def folded(label: Any) -> Any:
    """Text without its case and spaces. Anything else is left as it is."""
    if isinstance(label, bytes):
        label = label.decode("latin-1")
    return "".join(normalize("NFC", label).split()).casefold() if isinstance(label, str) else label


def check_spelling(labels: Iterable[Any], name: str) -> None:
    """Refuse a blank among distinct labels, and two that differ only by case or spaces."""
    seen: dict[Any, Any] = {}
    for label in labels:
        if (key := folded(label)) == "":
            raise ValueError(f"{name} has blank labels ({label!r}): name them or remove those rows")
        if key in seen:
            raise ValueError(
                f"{name} holds {seen[key]!r} and {label!r}, which differ only by case or spaces: "
                "spell them alike, or give them other names or numbers if they do differ"
            )
        seen[key] = label
