"""Released signatures never break. To pin new ones: python -m tests.test_public_api"""

import inspect
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from docs.reference import MODULES, members, parameters, public

PINNED = Path(__file__).with_name("public_api.json")
COINCIDENCES = {"forward", "zeros", "block", "columns"}  # the manual uses them in other senses


def signatures():
    """Each public name with its parameters; None for a property."""
    pages = (page for page in PINNED.parent.parent.glob("docs/*.md") if page.stem != "reference")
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
    assert [name for name in now if name not in pinned and name.count(".") == 1] == []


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
