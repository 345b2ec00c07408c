"""What `structured` did and what it left, as text."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from torch import nn

from torchsparse_opt.models import Layer
from torchsparse_opt.prune.report import label
from torchsparse_opt.prune.units.blocks import Block
from torchsparse_opt.prune.units.groups import Size, UnitGroup
from torchsparse_opt.runtime.tables import table

from .planning import Sizes
from .readers import RefitStats

Row = list[str]
Names = Mapping[Layer, str]
"""Each layer's name in the model that was given, whose later blocks have since been renumbered."""


def sizes_table(rows: Sequence[Row], totals: Mapping[str, Sequence[int]]) -> str:
    sums = (["total", name, *(f"{x:,}" for x in pair), ""] for name, pair in totals.items())
    return table([["outputs of", "kind", "before", "after", "error"], *rows, *sums], "<<>>>")


def unit_rows(sizes: Sizes, fitted: Mapping[Layer, RefitStats], names: Names) -> list[Row]:
    rows = []
    for group, size in sizes.items():
        errors = [fitted[reader].error for reader in group.readers if reader in fitted]
        counts = (_count(each, group) for each in (group.size, size))
        error = f"{max(errors):.3g}" if errors else ""
        rows.append([_name(group, names), group.kind, *counts, error])
    return rows


def block_rows(model: nn.Module, removed: Sequence[Block], error: float) -> list[Row]:
    return [
        [stack, "blocks", str(count), str(count - len(gone)), f"{error:.3g}"]
        for stack, count, gone in _stacks(model, removed)
    ]


def block_lines(model: nn.Module, removed: Sequence[Block]) -> list[str]:
    """A line for each stack that has lost blocks, which gives their former names."""
    lines = [
        f"removed {len(gone)} of the {count} blocks of {stack}: {', '.join(gone)}"
        for stack, count, gone in _stacks(model, removed)
    ]
    return lines and [*lines, "the error of blocks is in the model's outputs, before the refit"]


def block_notes(left: Mapping[Block, str]) -> list[str]:
    return _lines(*((f"left the block {{}}: {why}", block.name) for block, why in left.items()))


def left_notes(
    groups: Mapping[UnitGroup, str], layers: Mapping[Layer, str], names: Names
) -> list[str]:
    """A line for each reason to leave groups at their size, or layers whole."""
    return _lines(
        *((f"left the {g.kind} of {{}}: {why}", _name(g, names)) for g, why in groups.items()),
        *((f"left the outputs of {{}}: {why}", names[layer]) for layer, why in layers.items()),
    )


def size_notes(wanted: Sizes, sizes: Sizes, names: Names) -> list[str]:
    """A line for the groups that a config gave another size than was asked for."""

    def notes() -> Iterator[tuple[str, str]]:
        for group, size in sizes.items():
            name = _name(group, names)
            if group not in wanted:
                yield "the config ties the residual stream to them, so {} narrowed too", name
            elif size.units != wanted[group].units:
                yield f"the config allows no nearer number of {group.kind} for {{}}", name

    return _lines(*notes())


def fit_notes(fitted: Mapping[Layer, RefitStats], names: Names) -> list[str]:
    scant = (layer for layer, fit in fitted.items() if fit.rows < fit.inputs)
    return _lines(
        *(("there are fewer calibration rows than inputs for {}", names[x]) for x in scant),
    )


def _stacks(model: nn.Module, removed: Sequence[Block]) -> Iterator[tuple[str, int, list[str]]]:
    """For each stack that has lost blocks: its label, its former length, and their names."""
    stacks = defaultdict(list)
    for block in sorted(removed, key=lambda block: block.place):
        stacks[block.stack].append(block.name.rpartition(".")[2])
    for stack, gone in stacks.items():
        yield label(stack), len([*model.get_submodule(stack).children()]), gone


def _name(group: UnitGroup, names: Names) -> str:
    return names[group.writers[0]]


def _count(size: Size, group: UnitGroup) -> str:
    grouped = group.size.parents < group.size.units
    return f"{size.units}/{size.parents}" if grouped else str(size.units)


def _lines(*notes: tuple[str, str]) -> list[str]:
    """One line for each distinct template, with its names in place of the first `{}`."""
    names = defaultdict(list)
    for template, name in notes:
        names[template].append(label(name))
    return [template.replace("{}", _listed(each), 1) for template, each in names.items()]


def _listed(names: list[str]) -> str:
    return (
        ", ".join(names) if len(names) <= 4 else f"{', '.join(names[:3])} and {len(names) - 3} more"
    )
