"""The non-zeros of an optimizer's tensors, as a table."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torch import nn

from torchsparse_opt.runtime.tables import table

from .budget import Budget, ParamGroups, named_tensors
from .shards import count_nonzero


class Row(NamedTuple):
    """One tensor. Its `role` is "constrained", "free", "frozen" or "unused"."""

    name: str
    shape: tuple[int, ...]
    nonzeros: int
    size: int
    role: str

    @property
    def sparsity(self) -> float:
        return _sparsity(self.nonzeros, self.size)


@dataclass(frozen=True, repr=False)
class Report:
    """A row for each tensor, by position or by name. The totals cover the constrained ones."""

    rows: tuple[Row, ...]

    @property
    def nonzeros(self) -> int:
        return sum(row.nonzeros for row in self.rows if row.role == "constrained")

    @property
    def size(self) -> int:
        return sum(row.size for row in self.rows if row.role == "constrained")

    @property
    def sparsity(self) -> float:
        return _sparsity(self.nonzeros, self.size)

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, key: int | str) -> Row:
        return {row.name: row for row in self.rows}[key] if isinstance(key, str) else self.rows[key]

    def __repr__(self) -> str:
        lines = [("tensor", "shape", "non-zeros", "of", "zeros", "")]
        for row in (*self.rows, Row("all constrained", (), self.nonzeros, self.size, "")):
            counts = (f"{row.nonzeros:,}", f"{row.size:,}", f"{row.sparsity:.2%}")
            lines.append((row.name, "x".join(map(str, row.shape)), *counts, row.role))
        return table(lines, "<<>>><")


def report(
    groups: ParamGroups,
    budgets: Sequence[Budget],
    model: nn.Module | None = None,
    unused: Sequence[object] = (),
) -> Report:
    """Count the non-zeros of every tensor in the groups. `model` supplies names."""
    if not isinstance(model, nn.Module | None):
        raise TypeError(f"model must be a torch.nn.Module, or left out; got {type(model).__name__}")
    names = {} if model is None else {id(param): name for name, param in model.named_parameters()}
    roles = {id(param): "constrained" for budget in budgets for param in budget.params}
    roles |= {id(param): "unused" for param in unused}
    tensors = [(names.get(id(param), name), param) for _, name, param in named_tensors(groups)]
    counts = count_nonzero([param for _, param in tensors])
    rows = []
    for (name, param), count in zip(tensors, counts, strict=True):
        role = roles.get(id(param), "free") if param.requires_grad else "frozen"
        rows.append(Row(name, tuple(param.shape), count, param.numel(), role))
    return Report(tuple(rows))


def _sparsity(nonzeros: int, size: int) -> float:
    return 1 - nonzeros / size if size else 0.0
