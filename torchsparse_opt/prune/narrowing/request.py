"""The validated arguments of `structured` that say how much to remove."""

from collections.abc import Collection, Mapping
from itertools import accumulate
from typing import Any, NamedTuple

from torchsparse_opt.prune.units.groups import KINDS
from torchsparse_opt.runtime.inputs import as_count, as_number

COSTS = {"units": "units", "flops": "FLOPs", "parameters": "parameters"}  # and their names in text
BLOCKS = "blocks"


class Demand(NamedTuple):
    """A target reduction for some kinds of unit, as a share of the dense model's cost."""

    kinds: Collection[str]
    share: float
    so_far: float  #: the cumulative share, with the earlier demands


class Request:
    """What to remove, and to which widths.

    Attributes:
        shares: The share to remove for each kind of unit that loses any, except blocks.
        blocks: The share to remove as whole blocks.
        by_kind: Whether the call named the kinds.
    """

    def __init__(self, sparsity: Any, cost: Any, multiple_of: Any, reloadable: Any) -> None:
        self.by_kind = isinstance(sparsity, Mapping)
        given = sparsity if self.by_kind else dict.fromkeys(KINDS[:3], sparsity)
        if not given or not given.keys() <= {*KINDS, BLOCKS}:
            raise ValueError(
                f"the keys of sparsity must be some of {', '.join(map(repr, (*KINDS, BLOCKS)))}; "
                f"got {list(given)}. Choose layers with layers="
            )
        shares = {kind: as_number(share, "sparsity") for kind, share in given.items()}
        if max(shares.values()) >= 1:
            raise ValueError(f"sparsity is the share removed, below 1; got {sparsity}")
        if not isinstance(cost, str) or cost not in COSTS:
            raise ValueError(f'cost must be "units", "flops" or "parameters"; got {cost!r}')
        if self.by_kind and cost != "units" and sum(shares.values()) >= 1:
            raise ValueError(
                f"with cost={cost!r} each share in sparsity is of the whole model, so their sum "
                f"must be below 1; got {sparsity}"
            )
        if not isinstance(reloadable, bool):
            raise TypeError(f"reloadable must be True or False; got {reloadable!r}")
        self.shares = {kind: shares[kind] for kind in KINDS if shares.get(kind)}
        self.blocks, self.cost, self.reloadable = shares.get(BLOCKS, 0.0), cost, reloadable
        self.multiple = None if multiple_of is None else as_count(multiple_of, "multiple_of", 1)

    @property
    def demands(self) -> list[Demand]:
        """The FLOP or parameter targets for units, which apply after blocks are removed."""
        if self.cost == "units" or not self.shares:
            return []
        if not self.by_kind:
            return [Demand([*self.shares], share := self.shares[KINDS[0]], share)]
        _, *sums = accumulate(self.shares.values(), initial=self.blocks)
        return list(map(Demand, ([kind] for kind in self.shares), self.shares.values(), sums))
