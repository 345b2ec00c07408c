"""Write docs/reference.md from the docstrings: `make docs`."""

import enum
import inspect
import textwrap
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import torchsparse_opt as tso
from torchsparse_opt.integrations import lightning, transformers

MODULES = [tso, tso.optim, tso.prune, tso.sklearn, tso.diagnostics, tso.datasets]
MODULES += [lightning, transformers]
PAGE = Path(__file__).with_suffix(".md")
HEADER = "# API reference\n\nGenerated from the docstrings by `make docs`.\n"


def public(module: ModuleType) -> Iterator[tuple[str, Any]]:
    """The exported functions and classes, by the names that users type."""
    prefix = module.__name__.replace("torchsparse_opt", "tso")
    for name in sorted(module.__all__):
        if not inspect.ismodule(item := getattr(module, name)):
            yield f"{prefix}.{name}", item


def members(kind: type) -> Iterator[tuple[str, Any]]:
    """The public methods and properties that this package gives the class."""
    for name, member in inspect.getmembers(kind):
        function = getattr(member, "fget", None) or getattr(member, "func", member)
        ours = inspect.isfunction(function) and function.__module__.startswith("torchsparse_opt")
        if ours and not name.startswith("_"):
            yield name, inspect.unwrap(member)  # torch wraps an optimizer's `step` on first use


def parameters(item: Any) -> list[inspect.Parameter] | None:
    """The parameters without `self` and annotations; None for what users do not call."""
    if not callable(item) or (inspect.isclass(item) and issubclass(item, Warning | enum.Enum)):
        return None
    found = inspect.signature(item).parameters.values()
    return [p.replace(annotation=p.empty) for p in found if p.name != "self" and p.name[0] != "_"]


def call(name: str, item: Any) -> str:
    listed = parameters(item)
    return name if listed is None else f"{name}{inspect.Signature(listed)}"


def prose(item: Any) -> str:
    """A docstring as Markdown: the entries of its sections become lists."""
    lines, listing = [], False
    for line in (inspect.getdoc(item) or "").splitlines():
        if line in ("Args:", "Attributes:", "Returns:", "Raises:"):
            lines += [f"**{line[:-1]}**", ""]
            listing = line != "Returns:"
        elif listing and line.startswith("    ") and line[4] != " " and ": " in line:
            name, text = line.strip().split(": ", 1)
            lines.append(f"- `{name}`: {text}")
        else:
            lines.append(f"  {line.strip()}" if line.startswith(" ") else line)
    return "\n".join(lines)


def entry(name: str, item: Any, described: set[Any]) -> str:
    signature = textwrap.fill(call(name, item), 96, subsequent_indent="    ")
    parts = [f"### `{name}`", f"```text\n{signature}\n```", prose(item)]
    if inspect.isclass(item):
        own = [(label, member) for label, member in members(item) if member not in described]
        described.update(member for _, member in own)
        summaries = (
            (call(label, member), inspect.cleandoc(member.__doc__ or "")) for label, member in own
        )
        parts.append(
            "\n".join(f"- `.{usage}`: {doc.splitlines()[0]}" for usage, doc in summaries if doc)
        )
    return "\n\n".join(filter(None, parts)) + "\n"


def page() -> str:
    sections, described = [HEADER], set()
    for module in MODULES:
        sections.append(f"## `{module.__name__}`\n")
        # Base classes first, so that each method is described where it is defined.
        items = dict(public(module))
        order = sorted(items, key=lambda name: len(getattr(items[name], "__mro__", ())))
        entries = {name: entry(name, items[name], described) for name in order}
        sections += [entries[name] for name in items]
    return "\n".join(sections)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
