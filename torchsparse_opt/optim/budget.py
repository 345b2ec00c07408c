"""Which of an optimizer's tensors are constrained, and which of them share a budget."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from torchsparse_opt.constraints import NM, Constraint, Groups, PerGroup, TopK, as_constraint
from torchsparse_opt.constraints.arguments import HOST
from torchsparse_opt.constraints.groups import groups_whole_rows
from torchsparse_opt.models import Layout
from torchsparse_opt.runtime.torch_internals import is_flattened_by_fsdp

from .coverage import Coverage, ParamGroups
from .pooled_groups import PooledGroups
from .weights import UNKNOWN, Weight

Scope = Literal["global", "tensor"]


@dataclass(frozen=True, eq=False)
class Budget:
    """One constraint on the tensor that `join` makes of `params`.

    That is the parameter itself if there is one, else all of them, flattened and concatenated. The
    constraint sees each as (outputs, inputs, ...), however its layer stores it.
    """

    constraint: Constraint
    params: tuple[Tensor, ...]
    names: tuple[str, ...]
    weights: tuple[Weight, ...]  #: one per parameter
    floor: float = 0.0  #: the least share of its units that each tensor keeps
    fair: bool = False  #: as in `Coverage`

    @cached_property
    def layouts(self) -> list[Layout]:
        """Each tensor's layout; the identity where entry order is irrelevant, to save copies."""
        plain = type(self.constraint) is TopK and not _indexes_entries(self)
        return [UNKNOWN.layout if plain else weight.layout for weight in self.weights]

    @cached_property
    def shapes(self) -> list[torch.Size]:
        """The shape of each tensor, as the constraint sees it."""
        return [way.shape(p.shape) for way, p in zip(self.layouts, self.params, strict=True)]

    @cached_property
    def shape(self) -> torch.Size:
        if len(self.params) == 1:
            return self.shapes[0]
        return torch.Size([sum(p.numel() for p in self.params)])

    @cached_property
    def units(self) -> int:
        """The number of entries, or of groups if those are what the constraint counts."""
        if isinstance(self.constraint, PooledGroups):
            return self.constraint.n_counted()
        if isinstance(self.constraint, Groups):
            return self.constraint.partition(self.shape, HOST).n_groups
        return self.shape.numel()

    @cached_property
    def capacity(self) -> int | None:
        """The most non-zeros allowed; None if that depends on which entries they are."""
        constraint = self.constraint
        if isinstance(constraint, TopK | NM | PerGroup):
            return constraint.capacity(self.shape)
        unlimited = isinstance(constraint, Groups) and constraint.count(self.shape) >= self.units
        return constraint.capacity(self.shape) if unlimited else None

    @property
    def leaves_dense(self) -> bool:
        """Whether a pattern is too coarse for its tensor, as 2:4 is for a depthwise convolution."""
        return not isinstance(self.constraint, TopK) and self.capacity == self.shape.numel()

    def join(self, tensors: Sequence[Tensor]) -> Tensor:
        """Combine one tensor per parameter into a single tensor of `shape`."""
        tensors = [way.oriented(x) for way, x in zip(self.layouts, tensors, strict=True)]
        if len(tensors) == 1:
            return tensors[0]
        return torch.cat([tensor.reshape(-1).to(tensors[0].device) for tensor in tensors])

    def split(self, joined: Tensor) -> list[Tensor]:
        """Split a tensor that broadcasts to `shape` into one per parameter, undoing `join`."""
        whole = joined.expand(self.shape)
        parts = [whole] if len(self.params) == 1 else unflatten(whole, self.shapes)
        triples = zip(self.layouts, parts, self.params, strict=True)
        return [way.stored(part, param.shape) for way, part, param in triples]

    def nonzero(self) -> list[Tensor]:
        """For each tensor, this rank's part of the mask of its non-zeros."""
        return [weight.nonzero(p) for weight, p in zip(self.weights, self.params, strict=True)]


class ConstrainedParameter(NamedTuple):
    """A tensor that is to be constrained. Tensors with the same `pool` may share a budget."""

    name: str
    param: Tensor
    constraint: Any
    pool: tuple[int, ...]
    weight: Weight = UNKNOWN
    fair: bool = False


def nothing_constrained() -> ValueError:
    return ValueError(
        "the budget constrains nothing: it covers the weights of the chosen layers, and bare "
        "tensors with two or more dimensions, if they are trainable and in the optimizer; under a "
        "budget of neurons, no output layer that layers= does not name. To cover "
        'others, give their param group a constraint: {"params": [...], "constraint": ...}'
    )


def constrained_parameters(
    groups: ParamGroups, constraint: Any, scope: Scope, coverage: Coverage, frozen: bool = False
) -> Iterator[ConstrainedParameter]:
    """The tensors under `constraint` or their group's own: trainable ones, or all if `frozen`."""
    gains, of_neurons = coverage.gains(), isinstance(constraint, Groups)
    for position, (index, name, param) in enumerate(named_tensors(groups, coverage)):
        group, weight = groups[index], coverage.weight(param)
        spared = of_neurons and weight.is_output and _removes_outputs(constraint, param, weight)
        own = group.get("constraint", constraint if weight.covered and not spared else None)
        if own is not None and (frozen or param.requires_grad) and param not in gains:
            shared = as_scope(group.get("scope", scope)) == "global"
            owner = index if "constraint" in group else -1
            pool = (owner,) if shared else (owner, position)
            yield ConstrainedParameter(name, param, own, pool, weight, coverage.fair)


def pooled(found: Iterable[ConstrainedParameter], floor: float = 0.0) -> list[Budget]:
    """Group constrained parameters into budgets."""
    pools: dict[tuple[int, ...], list[ConstrainedParameter]] = {}
    for entry in found:
        _check_tensor(entry.name, entry.param)
        pools.setdefault(entry.pool, []).append(entry)
    budgets = []
    for pool in pools.values():
        constraint = as_constraint(pool[0].constraint)
        sharers = [[entry] for entry in pool] if _is_local(constraint) else [pool]
        budgets += [_budget(constraint, some, floor) for some in sharers]
    return budgets


def check_numbering(planned: Sequence[Budget], present: Sequence[ConstrainedParameter]) -> None:
    """Raise if leaving out an unused tensor would shift a constraint's indices."""
    ids = {id(entry.param) for entry in present}
    for budget in planned:
        pairs = zip(budget.names, budget.params, strict=True)
        absent = [name for name, param in pairs if id(param) not in ids]
        if 0 < len(absent) < len(budget.params) and _indexes_entries(budget):
            raise ValueError(
                f"{budget.constraint!r} numbers the entries of {len(budget.params)} tensors, "
                f"but {absent[0]} has no gradient; leave it out of the optimizer"
            )


def emptied(budget: Budget, before: Sequence[float], after: Sequence[float]) -> list[Warning]:
    """A warning if the counts of non-zeros show that a budget has just emptied a layer."""
    tensors = zip(budget.names, budget.params, before, after, strict=True)
    names = [name for name, param, old, new in tensors if param.ndim > 1 and old and not new]
    if not names or not any(after):  # if all are empty, the budget asked for that
        return []
    message = (
        f"the budget has left no weights in {'; '.join(names)}, which may cut the network in two. "
        'Raise the budget, pass scope="tensor", or give that tensor its own param group'
    )
    return [UserWarning(message)]


def named_tensors(
    groups: ParamGroups, coverage: Coverage | None = None
) -> Iterator[tuple[int, str, Tensor]]:
    """The group's index, a name for messages, and the tensor. Tied tensors come once."""
    seen: set[int] = set()
    coverage = coverage or Coverage()
    for index, group in enumerate(groups):
        given = group.get("param_names")
        for place, param in enumerate(group["params"]):
            if id(param) not in seen:
                seen.add(id(param))
                names = coverage.names.get(param), given and given[place]
                name = next(filter(None, names if coverage.explicit else names[::-1]), None)
                yield index, name or f"group {index}, tensor {place}", param


def as_scope(scope: Any) -> Scope:
    if scope not in ("global", "tensor"):
        raise ValueError(
            'scope must be "global" (one budget for all the tensors) or "tensor" (one for each); '
            f"got {scope!r}"
        )
    return scope


def unflatten(flat: Tensor, shapes: Sequence[Sequence[int]]) -> list[Tensor]:
    """Views of consecutive parts of a vector."""
    parts = flat.split([math.prod(shape) for shape in shapes])
    return [part.view(tuple(shape)) for part, shape in zip(parts, shapes, strict=True)]


def _removes_outputs(groups: Groups, param: Tensor, weight: Weight) -> bool:
    """Whether each group holds all the weights of some outputs."""
    return not is_lazy(param) and groups_whole_rows(groups, weight.layout.shape(param.shape))


def _is_local(constraint: Constraint) -> bool:
    """Whether the constraint limits parts of a tensor, so that tensors have nothing to share."""
    return isinstance(constraint, NM) or (
        isinstance(constraint, PerGroup) and constraint.labels is None
    )


def _indexes_entries(budget: Budget) -> bool:
    constraint = budget.constraint
    arrays = (constraint.keep, constraint.lower, constraint.upper)
    return not isinstance(constraint, TopK | PooledGroups) or any(
        isinstance(array, Tensor) for array in arrays
    )


def _budget(constraint: Constraint, pool: list[ConstrainedParameter], floor: float) -> Budget:
    names, params = tuple(entry.name for entry in pool), tuple(entry.param for entry in pool)
    if len(pool) > 1 and isinstance(constraint, Groups) and constraint.labels is None:
        shapes = [entry.weight.layout.shape(entry.param.shape) for entry in pool]
        constraint = PooledGroups(constraint, shapes, by_weights=pool[0].fair)
    weights = tuple(entry.weight for entry in pool)
    budget = Budget(constraint, params, names, weights, floor, pool[0].fair)
    try:
        constraint.check(budget.shape)
    except ValueError as error:
        subject = names[0] if len(pool) == 1 else f"{len(pool)} tensors, from {names[0]} on"
        hint = ""
        if len(pool) > 1:
            hint = '. They share one budget, laid end to end; scope="tensor" gives each its own'
        raise ValueError(f"the constraint does not fit {subject}: {error}{hint}") from None
    return budget


def _check_tensor(name: str, param: Tensor) -> None:
    if is_lazy(param):
        raise ValueError(f"{name} has no shape yet; run the lazy module once first")
    if not param.is_floating_point() or param.layout != torch.strided:
        raise TypeError(
            f"{name} is {param.dtype}, {param.layout}, but only dense real tensors can be "
            'constrained; put it in a param group with "constraint": None'
        )
    if is_flattened_by_fsdp(param):
        raise TypeError(
            f"{name} was flattened by FullyShardedDataParallel; shard the model with "
            "torch.distributed.fsdp.fully_shard instead"
        )
