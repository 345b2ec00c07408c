"""A model's FLOPs or parameters, as a function of the sizes of its groups of units."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchsparse_opt.prune.units.flops import count_flops
from torchsparse_opt.prune.units.groups import HOST, Axis, input_axis
from torchsparse_opt.prune.units.runs import Run
from torchsparse_opt.prune.units.tracing import Dataflow

from .planning import Sizes


def cost_of(model: nn.Module, runs: Sequence[Run], cost: str) -> int:
    if cost == "flops":
        return count_flops(model, runs).total
    return sum(p.numel() for p in model.parameters() if not nn.parameter.is_lazy(p))


class CostReductions(NamedTuple):
    """The share of each cost term's axes that each of several cuts removes."""

    terms: Tensor  #: the indices of the terms that any of the cuts changes
    shares: Tensor  #: (cuts, terms, dimensions), as shares of each axis's length


class CostModel:
    """A model's cost as a sum of terms, each proportional to some axis lengths of one tensor.

    The cost of attention is proportional to the inputs of the layer that reads its heads.

    Attributes:
        total: The cost of the uncut model, including the part that no cut changes.
        amounts: The cost of each term, in the uncut model.
    """

    def __init__(self, model: nn.Module, flow: Dataflow, cost: str) -> None:
        axes: dict[str, set[Axis]] = defaultdict(set)
        for axis in (axis for group in flow.groups for axis in group.axes):
            axes[axis.key].add(axis)
        if cost == "flops":
            self.total, inside, before = count_flops(model, flow.typical)
            attending = (input_axis(g.readers[0]) for g in flow.groups if g.kind == "heads")
            terms = [(amount, axes[key]) for key, amount in inside.items()]
            terms += [(before[axis.key], {axis}) for axis in dict.fromkeys(attending)]
        else:
            self.total = cost_of(model, (), cost)
            terms = [(p.numel(), axes[key]) for key, p in model.named_parameters() if key in axes]
        self.amounts = torch.tensor([x for x, _ in terms], dtype=torch.float64, device=HOST)
        self.dimensions = 1 + max((axis.dim for _, each in terms for axis in each), default=0)
        self._terms: dict[Axis, list[int]] = defaultdict(list)
        for term, (_, each) in enumerate(terms):
            for axis in each:
                self._terms[axis].append(term)

    def losses(self, cuts: Sequence[Sizes]) -> CostReductions:
        groups = dict.fromkeys(group for sizes in cuts for group in sizes)
        terms = sorted({term for g in groups for axis in g.axes for term in self._terms[axis]})
        shares = self.amounts.new_zeros(len(cuts), len(terms), self.dimensions)
        for group in groups:
            old = group.size
            lost = shares.new_tensor(old) - shares.new_tensor([x.get(group, old) for x in cuts])
            for axis, owner in group.axes.items():
                share = lost @ shares.new_tensor(group.spans(axis)) / len(owner)
                for term in self._terms[axis]:
                    shares[:, terms.index(term), axis.dim] += share
        return CostReductions(torch.tensor(terms, dtype=torch.long, device=HOST), shares)
