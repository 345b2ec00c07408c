"""Progress bars that appear only when someone is waiting."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

DELAY_SECONDS = 2.0  # seconds before a bar that nobody asked for appears


class Show(Protocol):
    def __call__(self, loss: float | None, gap: float | None = None) -> None: ...


@contextmanager
def progress_bar(name: str, progress: bool | None, total: int | None = None) -> Iterator[Show]:
    """Yield a function to call after each unit of work, with the loss and its gap, if any.

    `progress=None` shows the bar on a terminal or in a notebook, once the work has lasted a while.
    """
    if not (_is_interactive() if progress is None else progress):
        yield lambda loss, gap=None: None
        return
    from tqdm import tqdm  # the plain bar works in notebooks too, without widgets

    asked = bool(progress)
    with tqdm(desc=name, total=total, delay=0 if asked else DELAY_SECONDS, leave=asked) as bar:

        def show(loss: float | None, gap: float | None = None) -> None:
            if loss is not None:
                proof = "" if gap is None else f", gap={gap:.2g}"
                bar.set_postfix_str(f"loss={loss:.6g}{proof}", refresh=False)
            bar.update()

        yield show


def _is_interactive() -> bool:
    return "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
