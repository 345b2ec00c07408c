"""Depth pruning: choosing the residual blocks to remove.

As in SLEB (Song et al. 2024), blocks are removed one at a time, each after a run without every
candidate. Where SLEB takes the rise of the loss, this takes the change of the output per unit of
cost, which needs no labels.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor, nn

from torchsparse_opt.prune.calibration.calls import intercepted
from torchsparse_opt.prune.layerwise.allocation import Probe
from torchsparse_opt.prune.units.blocks import Block, fault_without, find_blocks, peers
from torchsparse_opt.prune.units.flops import count_flops
from torchsparse_opt.prune.units.groups import HOST
from torchsparse_opt.prune.units.tracing import Dataflow

from .budget import Unreachable
from .costs import cost_of
from .readers import Values
from .request import BLOCKS, Demand, Request
from .summary import block_notes

NO_BLOCKS_MESSAGE = (
    "sparsity names 'blocks', but none can be removed. A block is a child of a ModuleList or a "
    "Sequential, beside another of its class, whose input is added to what its layers make of it"
)


class DepthPruner:
    """Chooses among a model's removable blocks. Raises at once if they cannot meet the target.

    Args:
        names: The names of the chosen layers. A block may go if all of its layers are chosen.

    Attributes:
        left: Why each block that was tried has to stay.
    """

    def __init__(
        self, model: nn.Module, flow: Dataflow, names: Collection[str], request: Request
    ) -> None:
        self._model, self._runs, self._cost = model, flow.runs, request.cost
        self._nearly = bool(request.demands)  # other kinds then make up the difference
        found = find_blocks(model, flow.runs)
        others = [f"{x.name}." for x in flow.layers if x.name not in names]
        self.blocks = [x for x in found if not any(y.startswith(f"{x.name}.") for y in others)]
        if not self.blocks:
            raise ValueError(NO_BLOCKS_MESSAGE + ", and of which layers= chooses all" * bool(found))
        self._shares = _shares(model, flow, self.blocks, request.cost)
        share, each = request.blocks, self._shares[self.blocks[0]]
        if request.cost == "units" and not (share := round(share / each) * each):
            raise ValueError(
                f"the {1 / each:.0f} blocks are too few for this sparsity to remove one"
            )
        self._demand = Demand([BLOCKS], share, share)
        self._gates = {block: torch.ones((), device=HOST) for block in self.blocks}
        self.left: dict[Block, str] = {}
        self._faults: dict[frozenset[Block], str | None] = {}
        self._remove(lambda removed, block: -block.place)

    def choose(self, probe: Probe) -> tuple[list[Block], float]:
        """The blocks to remove, chosen greedily by output error per unit of cost, and that error.

        It is the error before any refit, which on its own rows can hide nearly all of it.
        """

        @cache
        def harm(*removed: Block) -> float:
            with self.gated():
                return probe.harm(self.values(removed)) if removed else 0.0

        def rank(removed: list[Block], block: Block) -> float:
            return (harm(*removed, block) - harm(*removed)) / self._shares[block]

        self.left = {}
        removed = self._remove(rank)
        return removed, harm(*removed) / sum(map(len, probe.dense))

    @contextmanager
    def gated(self) -> Iterator[None]:
        """A context in which the overrides from `values` bypass blocks.

        A copy of the model that is made within it would run the original's blocks.
        """
        gates = self._gates.items()
        with intercepted({self._module(x): partial(_gated_forward, x, gate) for x, gate in gates}):
            yield

    def values(self, removed: Collection[Block]) -> Values:
        return {id(self._gates[block]): torch.zeros((), device=HOST) for block in removed}

    def _remove(self, rank: Callable[[list[Block], Block], float]) -> list[Block]:
        """Repeatedly take the removable block of lowest `rank`, until the target is met."""
        removed, lacking = list[Block](), self._demand.share
        while lacking > 1e-9:
            if removed and self._nearly and lacking < min(self._shares.values()) / 2:
                break
            spare = [x for x in self.blocks if x not in removed and self._is_spare(x, removed)]
            ranked = sorted(spare, key=partial(rank, removed))
            if (block := next((x for x in ranked if self._can_go(x, removed)), None)) is None:
                error = Unreachable(self._demand, self._cost, self._demand.share - lacking)
                raise ValueError("\n".join([str(error), *block_notes(self.left)]))
            removed.append(block)
            self.left.pop(block, None)
            lacking -= self._shares[block]
        return removed

    def _is_spare(self, block: Block, removed: Sequence[Block]) -> bool:
        """Whether another block of this one's class would stay in its stack."""
        gone = {self._module(x) for x in (*removed, block)}
        return not gone.issuperset(_peers(self._model, block))

    def _can_go(self, block: Block, removed: Sequence[Block]) -> bool:
        if (key := frozenset([*removed, block])) not in self._faults:
            self._faults[key] = fault_without(self._model, key, self._runs)
        if fault := self._faults[key]:
            self.left[block] = fault
        return not fault

    def _module(self, block: Block) -> nn.Module:
        return self._model.get_submodule(block.name)


def _gated_forward(block: Block, gate: Tensor, forward: Any, /, *args: Any, **kwargs: Any) -> Any:
    return forward(*args, **kwargs) if gate else block.bypassed(forward, *args, **kwargs)


def _peers(model: nn.Module, block: Block) -> list[nn.Module]:
    return peers(model.get_submodule(block.stack), model.get_submodule(block.name))


def _shares(
    model: nn.Module, flow: Dataflow, blocks: Sequence[Block], cost: str
) -> dict[Block, float]:
    """Each block's share of the cost. For "units", unremovable blocks of its class count too."""
    if cost == "units":
        return dict.fromkeys(blocks, 1 / len({x for block in blocks for x in _peers(model, block)}))
    if cost == "flops":
        total, inside, before = count_flops(model, flow.typical)
        amounts = dict(inside + before)
    else:
        total = cost_of(model, (), cost)
        amounts = {key: p.numel() for key, p in model.named_parameters()}
    return {
        block: max(1, sum(x for key, x in amounts.items() if key.startswith(f"{block.name}.")))
        / total
        for block in blocks
    }
