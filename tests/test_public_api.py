"""Released signatures never break. To pin new ones: python -m tests.test_public_api"""

import enum
import inspect
import json
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest

import torchsparse_opt as tso
from torchsparse_opt.integrations import lightning, transformers

MODULES = [tso, tso.optim, tso.prune, tso.sklearn, tso.diagnostics, tso.datasets]
MODULES += [lightning, transformers]
DOCS = Path(__file__).parents[1] / "docs"
PINNED = Path(__file__).with_name("public_api.json")
# The manual uses these in other senses.
COINCIDENCES = {"forward", "zeros", "block", "columns", "by_rows"}


def public(module):
    """The exported functions and classes, by the names that users type."""
    prefix = module.__name__.replace("torchsparse_opt", "tso")
    for name in sorted(module.__all__):
        if not inspect.ismodule(item := getattr(module, name)):
            yield f"{prefix}.{name}", item


def members(kind):
    """The public methods and properties that this package gives the class."""
    for name, member in inspect.getmembers(kind):
        function = getattr(member, "fget", None) or getattr(member, "func", member)
        ours = inspect.isfunction(function) and function.__module__.startswith("torchsparse_opt")
        if ours and not name.startswith("_"):
            yield name, inspect.unwrap(member)  # torch wraps an optimizer's `step` on first use


def parameters(item):
    """The parameters without `self` and annotations; None for what users do not call."""
    if not callable(item) or (inspect.isclass(item) and issubclass(item, Warning | enum.Enum)):
        return None
    found = inspect.signature(item).parameters.values()
    return [p.replace(annotation=p.empty) for p in found if p.name != "self" and p.name[0] != "_"]


def signatures():
    """Each public name with its parameters; None for a property."""
    pages = [*DOCS.glob("*.md"), *DOCS.glob("walkthroughs/*.md")]
    found, manual = {}, "".join(page.read_text(encoding="utf-8") for page in pages)
    for name, item in (pair for module in MODULES for pair in public(module)):
        found[name] = described(item)
        for label, member in members(item) if inspect.isclass(item) else ():
            # Methods count if the manual shows them; the rest serve the package's own solvers.
            if re.search(rf"[.`]{label}\b", manual) and label not in COINCIDENCES:
                found[f"{name}.{label}"] = described(member)
    return found


def described(item):
    listed = parameters(item)
    return listed and [("*" if p.kind is p.KEYWORD_ONLY else "") + str(p) for p in listed]


def breaks(old, new):
    """Whether a call that suited the old parameters could fail, or change, under the new."""
    if old is None or new is None:
        return old != new
    positional = [p for p in old if not p.startswith("*")]
    required = [p for p in new if p not in old and "=" not in p and not p.startswith("**")]
    return new[: len(positional)] != positional or not set(old) <= set(new) or bool(required)


def test_released_signatures_still_hold():
    now, pinned = signatures(), json.loads(PINNED.read_text())
    assert [name for name in pinned if name not in now or breaks(pinned[name], now[name])] == []
    assert [name for module in MODULES for name, _ in public(module) if name not in pinned] == []


def test_the_reference_lists_every_public_name():
    text = "".join(page.read_text(encoding="utf-8") for page in DOCS.glob("reference/*.md"))
    listed = [pkgutil.resolve_name(name) for name in re.findall(r"^::: (.*)", text, re.MULTILINE)]
    assert [name for m in MODULES for name, item in public(m) if item not in listed] == []


@pytest.mark.parametrize(
    "new, broken",
    [
        (["a", "b=1", "d=0", "*c=2", "*e=3"], False),
        (["b=1", "a", "*c=2"], True),
        (["a", "b=2", "*c=2"], True),
        (["a", "b=1"], True),
        (["a", "b=1", "*c=2", "*e"], True),
    ],
)
def test_what_counts_as_a_break(new, broken):
    assert breaks(["a", "b=1", "*c=2"], new) == broken


def test_importing_needs_no_optional_package():
    code = "import sys, torchsparse_opt; print(*sys.modules)"
    loaded = subprocess.check_output(
        [sys.executable, "-c", code], cwd=PINNED.parent.parent, text=True
    )
    assert not {"sklearn", "matplotlib", "scipy", "pandas"} & set(loaded.split())


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in signatures().items())
    PINNED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
