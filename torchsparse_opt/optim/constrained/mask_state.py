"""What `Constrained` keeps for one tensor, and the passes over its entries."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchsparse_opt.optim.shards import local

HORIZON = 100  #: steps over which a dropped weight's updates add up: it decays by 1% a step
_LEAST_REGROWTH_SCALE = 1e-3
_RECOVERY = 1.05  # trust returns slowly, or the same bad exchange is tried again and again
_CHUNK = 1 << 17
_INTEGERS = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}
_KEYS = ("support", "counted", "returned", "returned_size", "trust", "dense_copy")


def chunks(*tensors: Tensor) -> Iterator[tuple[Tensor, ...]]:
    """Matching slices of tensors of one shape.

    On the CPU a large temporary costs several times the arithmetic, and one that fits in the cache
    costs almost nothing. An accelerator prefers few kernels, and gets the tensors whole.
    """
    first = tensors[0]
    if not first.is_cpu or first.numel() <= _CHUNK:
        return iter([tensors])
    rows = max(1, _CHUNK * len(first) // first.numel())
    return zip(*(tensor.split(rows) for tensor in tensors), strict=True)


def _bits(tensor: Tensor) -> Tensor:
    return tensor.view(_INTEGERS[tensor.element_size()])


class MaskState:
    """A view of one parameter and of these entries of its optimizer state:

    - support: bool, where the parameter may be non-zero.
    - counted: whether it has had a gradient, and so is in its budget.
    - dense_copy: off the support, the value at which a weight would return, divided by `trust`.
    - trust: at most 1. A dropped weight never feels the curvature that would slow it, so its
      updates can add up to more than it is worth. Trust falls when weights shrink after returning.
    - returned, returned_size: the kept weights that were once dropped, and their L1 norm at the
      last selection.
    """

    def __init__(self, param: Tensor, state: dict[str, Any]) -> None:
        self.param, self.state = param, state
        self.value, self.support = local(param), local(state["support"])
        self.dense_copy = local(state["dense_copy"]) if "dense_copy" in state else None
        self.returned = local(state["returned"]) if "returned" in state else None

    @staticmethod
    def create(param: Tensor, state: dict[str, Any], dense_copy: bool, trust: bool) -> None:
        """Add the entries that `state` lacks. It then has the same form for the rest of the run."""
        if "support" not in state:
            state.update(support=torch.ones_like(param, dtype=torch.bool), counted=False)
        if trust and "trust" not in state:
            returned = torch.zeros_like(param, dtype=torch.bool)
            state.update(returned=returned, returned_size=0.0, trust=1.0)
        if dense_copy and "dense_copy" not in state:
            state["dense_copy"] = torch.zeros_like(param)

    @staticmethod
    def recast(state: dict[str, Any]) -> None:
        """Undo torch's `load_state_dict`, which makes masks floats and shares the other tensors."""
        for key in state.keys() & {"support", "returned", "dense_copy"}:
            state[key] = state[key].clone() if key == "dense_copy" else state[key].bool()

    @staticmethod
    def remove(state: dict[str, Any]) -> None:
        for key in _KEYS:
            state.pop(key, None)

    def restrict(self, tensor: Tensor | None = None) -> None:
        """Zero the parameter, or a tensor of its shape, off the support."""
        tensor = self.value if tensor is None else tensor
        # As integers, NaN and negative numbers also give exactly +0.
        for bits, support in chunks(_bits(tensor), self.support):
            bits.mul_(support)

    def accumulate(self) -> None:
        """Add this step's update to the dense copy. Dropped weights began the step at zero."""
        if self.dense_copy is not None:
            torch.add(self.value, self.dense_copy, alpha=1 - 1 / HORIZON, out=self.dense_copy)

    def propose(self) -> None:
        """Give the dropped weights the values at which they would return."""
        if "trust" not in self.state:
            return
        source, scale = self.dense_copy, self.state["trust"]
        if source is None:  # extrapolate one update; not as far, since its noise is not averaged
            source, scale = self.value, scale * 0.3 * HORIZON
        for value, support, drift in chunks(self.value, self.support, source):
            # torch.where(support, value, hidden), in half the time on a CPU
            hidden = _bits(drift * scale)
            _bits(value).bitwise_xor_(hidden).mul_(support).bitwise_xor_(hidden)

    def remember(self) -> None:
        """Save all the present values, before those off the support are zeroed."""
        if self.dense_copy is not None:
            torch.div(self.value, self.state["trust"], out=self.dense_copy)

    def returned_size(self) -> Tensor:
        """This rank's part of the L1 norm of the weights that have returned."""
        assert self.returned is not None
        parts = chunks(self.value, self.returned.view(torch.uint8))
        sizes = [(value * returned).abs_().sum(dtype=torch.float32) for value, returned in parts]
        return torch.stack(sizes).sum()

    def update_regrowth_scale(self, size: float) -> None:
        """Compare the size of the weights that have returned with that at the last selection."""
        if 0 < self.state["returned_size"] < torch.inf and size < torch.inf:
            ratio = min(size / self.state["returned_size"], _RECOVERY)
            trust = self.state["trust"] * ratio
            self.state["trust"] = min(max(trust, _LEAST_REGROWTH_SCALE), 1.0)
