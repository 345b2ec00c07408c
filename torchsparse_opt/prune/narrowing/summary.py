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


def sizes_table(
    sizes: Sizes, fitted: Mapping[Layer, RefitStats], totals: Mapping[str, Sequence[int]]
) -> str:
    rows = [["outputs of", "kind", "before", "after", "error"]]
    for group, size in sizes.items():
        errors = [fitted[reader].error for reader in group.readers if reader in fitted]
        counts = (_count(each, group) for each in (group.size, size))
        rows.append([group.name, group.kind, *counts, f"{max(errors):.3g}" if errors else ""])
    rows += [["total", name, *(f"{x:,}" for x in pair), ""] for name, pair in totals.items()]
    return table(rows, "<<>>>")


def block_lines(model: nn.Module, removed: Sequence[Block]) -> list[str]:
    """A line for each stack that has lost blocks, which gives their former names."""
    stacks = defaultdict(list)
    for block in sorted(removed, key=lambda block: block.place):
        stacks[block.stack].append(block.name.rpartition(".")[2])
    return [
        f"removed {len(gone)} of the {len([*model.get_submodule(stack).children()])} blocks of "
        f"{label(stack)}: {', '.join(gone)}"
        for stack, gone in stacks.items()
    ]


def block_notes(left: Mapping[Block, str]) -> list[str]:
    return _lines(*((f"left the block {{}}: {why}", block.name) for block, why in left.items()))


def left_notes(groups: Mapping[UnitGroup, str], layers: Mapping[Layer, str]) -> list[str]:
    """A line for each reason to leave groups at their size, or layers whole."""
    return _lines(
        *((f"left the {g.kind} of {{}}: {why}", g.name) for g, why in groups.items()),
        *((f"left the outputs of {{}}: {why}", layer.name) for layer, why in layers.items()),
    )


def size_notes(wanted: Sizes, sizes: Sizes) -> list[str]:
    """A line for the groups that a config gave another size than was asked for."""

    def notes() -> Iterator[tuple[str, str]]:
        for group, size in sizes.items():
            if group not in wanted:
                yield "the config ties the residual stream to them, so {} narrowed too", group.name
            elif size.units != wanted[group].units:
                yield f"the config allows no nearer number of {group.kind} for {{}}", group.name

    return _lines(*notes())


def fit_notes(fitted: Mapping[Layer, RefitStats]) -> list[str]:
    scant = (layer for layer, fit in fitted.items() if fit.rows < fit.inputs)
    return _lines(
        *(("there are fewer calibration rows than inputs for {}", x.name) for x in scant),
    )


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
