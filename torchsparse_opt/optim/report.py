"""The non-zeros of an optimizer's tensors, as a table."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor, nn

from torchsparse_opt.runtime.tables import table

from .budget import Budget, ParamGroups, named_tensors
from .coverage import Coverage, listed
from .pooled_groups import PooledGroups
from .shards import count_nonzero, reshard, sharded_modules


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


class Target(NamedTuple):
    """One constraint, with the tensors that it covers, as it holds once any ramp has ended."""

    constraint: str
    tensors: int
    size: int
    nonzeros: int | None  #: the most allowed; None if that depends on which entries they are
    met: bool

    def __str__(self) -> str:
        text = f"budget {self.constraint} on {self.tensors} tensor{'s' * (self.tensors != 1)}"
        if self.nonzeros is not None:
            zeros = _sparsity(self.nonzeros, self.size)
            text += f", at most {self.nonzeros:,} non-zeros ({zeros:.2%} zeros)"
        return f"{text}: {'met' if self.met else 'NOT MET'}"


@dataclass(frozen=True, repr=False)
class Report:
    """A row for each tensor, by position or by name. The totals cover the constrained ones.

    Attributes:
        targets: What each constraint allows in the end, and whether the weights are within that.
        left_dense: The constrained tensors from which their pattern can remove nothing.
        untrained: What the budget would cover, if it were not frozen or left out of the optimizer.
    """

    rows: tuple[Row, ...]
    targets: tuple[Target, ...] = ()
    left_dense: tuple[str, ...] = ()
    untrained: tuple[str, ...] = ()

    @property
    def budget_met(self) -> bool:
        """Whether the weights are within every final budget."""
        return all(target.met for target in self.targets)

    @property
    def target(self) -> float | None:
        """The least `sparsity` that the final budgets allow; None if they do not fix it."""
        counts = [target.nonzeros for target in self.targets if target.nonzeros is not None]
        return _sparsity(sum(counts), self.size) if 0 < len(counts) == len(self.targets) else None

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
        notes = list(map(str, self.targets))
        if not any(row.role == "constrained" for row in self.rows):
            notes.append("no tensor is constrained")
        if self.untrained:
            notes.append(f"not trained, and so left as they are: {listed(self.untrained)}")
        if self.left_dense:
            notes.append(f"the pattern cannot thin {listed(self.left_dense, len(self.left_dense))}")
        return "\n".join([table(lines, "<<>>><"), *notes])


def report(
    groups: ParamGroups,
    budgets: Mapping[Budget, bool],
    unused: Collection[Tensor],
    model: nn.Module | None,
    coverage: Coverage,
) -> Report:
    """Count the non-zeros of every tensor in the groups. `budgets` says of each if it is met."""
    if not isinstance(model, nn.Module | None):
        raise TypeError(f"model must be a torch.nn.Module, or left out; got {type(model).__name__}")
    reshard(sharded_modules(model))
    named = [] if model is None else model.named_parameters()
    given: dict[Tensor, str] = {param: name for name, param in named}
    names = {param: given.get(param, name) for _, name, param in named_tensors(groups, coverage)}
    roles = {param: "constrained" for budget in budgets for param in budget.params}
    roles |= dict.fromkeys(unused, "unused")
    counts = count_nonzero((coverage.weight(p).nonzero(p) for p in names), list(names))
    rows = []
    for (param, name), count in zip(names.items(), counts, strict=True):
        role = roles.get(param, "free" if param.requires_grad else "frozen")
        rows.append(Row(name, tuple(param.shape), count, param.numel(), role))
    left_dense = (names[p] for budget in budgets if budget.leaves_dense for p in budget.params)
    covered = {p: name for p, name in coverage.names.items() if coverage.weight(p).covered}
    reached = {param for param in names if param.requires_grad or param in roles}
    untrained = (name for param, name in covered.items() if param not in reached)
    return Report(tuple(rows), tuple(_targets(budgets)), tuple(left_dense), tuple(untrained))


def _targets(budgets: Mapping[Budget, bool]) -> Iterator[Target]:
    """One `Target` for each distinct constraint, summed over its budgets."""
    alike: dict[str, list[Budget]] = {}
    for budget in budgets:
        own = budget.constraint
        alike.setdefault(repr(own.groups if isinstance(own, PooledGroups) else own), []).append(
            budget
        )
    for constraint, some in alike.items():
        counts = [budget.capacity for budget in some if budget.capacity is not None]
        yield Target(
            constraint,
            sum(len(budget.params) for budget in some),
            sum(budget.shape.numel() for budget in some),
            sum(counts) if len(counts) == len(some) else None,
            all(budgets[budget] for budget in some),
        )


def _sparsity(nonzeros: int, size: int) -> float:
    return 1 - nonzeros / size if size else 0.0
