"""Warnings that point at the caller's own line, however deep in the package they arise."""

import inspect
import warnings

SKIPPED_PACKAGES = __name__.partition(".")[0], "torch"  # torch wraps each optimizer's step


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """`warnings.warn`, attributed to the nearest frame outside this package and torch."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in SKIPPED_PACKAGES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
