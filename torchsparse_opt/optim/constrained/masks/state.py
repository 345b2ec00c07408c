"""The per-tensor state of `Constrained`, and the elementwise updates of it at every step."""

from collections.abc import Sequence
from copy import deepcopy
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchsparse_opt.optim.constrained.curvature import factors
from torchsparse_opt.optim.shards import count_nonzero, filled_like, local
from torchsparse_opt.runtime.torch_internals import foreach_add_, foreach_mul_

from .blocks import Block, bits, blocks, restrict, totals

HORIZON = 100  #: steps over which a dropped weight's updates add up: it decays by 1% a step
# Without a dense copy, the factor on a single update: below the horizon, since one update is noisy.
_EXTRAPOLATION = 0.3 * HORIZON
_MIN_REGROWTH_SCALE = 1e-3
# The regrowth scale's largest growth per mask update. If faster, the same bad swap keeps recurring.
_MAX_SCALE_GROWTH = 1.05
_SCALE_KEY = "trust"  # the regrowth scale's key in checkpoints
_KEYS = ("support", "counted", "returned", "returned_size", _SCALE_KEY, "dense_copy")

State = dict[str, Any]


def create_state(param: Tensor, state: State, dense_copy: bool, regrows: bool) -> None:
    """Add the mask entries that `state` lacks. Its keys then stay fixed for the rest of the run."""
    if "support" not in state:
        state.update(support=filled_like(param, True, torch.bool), counted=False)
    if regrows and _SCALE_KEY not in state:
        state.update(returned=filled_like(param, False, torch.bool), returned_size=0.0)
        state[_SCALE_KEY] = 1.0
    if dense_copy and "dense_copy" not in state:
        state["dense_copy"] = torch.zeros_like(param)


def recast_state(state: State) -> None:
    """Repair a loaded state: `load_state_dict` casts masks to float and aliases other tensors."""
    for key in state.keys() & {"support", "returned"}:
        state[key] = state[key].bool()
    for key in state.keys() & {"dense_copy", *factors.KEYS}:
        state[key] = deepcopy(state[key])


def remove_state(state: State) -> None:
    for key in (*_KEYS, *factors.KEYS):
        state.pop(key, None)


class MaskStates:
    """This rank's part of some parameters, and of these entries of their optimizer states:

    - support: bool, where the parameter may be non-zero.
    - counted: whether it has had a gradient, and so is in its budget.
    - dense_copy: off the support, a weight's value on return, divided by the regrowth scale.
    - trust: the regrowth scale, at most 1. A dropped weight does not affect the loss, so no
      curvature slows it and its summed updates can overshoot. The scale falls when weights shrink
      after returning and, in a network, far enough that none returns as its tensor's largest.
    - returned, returned_size: the kept weights that were once dropped, and their L1 norm at the
      last selection.

    `copy_keys` name the entries in which the wrapped optimizer keeps a copy of the weights. These
    are held on the support too. With `by_magnitude`, a selection is a Euclidean projection.
    """

    def __init__(
        self,
        params: Sequence[Tensor],
        states: Sequence[State],
        copy_keys: Sequence[str] = (),
        by_magnitude: bool = False,
    ) -> None:
        self.params, self.states, self.copy_keys = params, states, copy_keys
        self.by_magnitude = by_magnitude
        self.values = list(map(local, params))
        self.supports = [local(state["support"]) for state in states]

    def of(self, params: Sequence[Tensor]) -> "MaskStates":
        """The `MaskStates` of a subset of the parameters."""
        states = [self._by_param[param] for param in params]
        return MaskStates(params, states, self.copy_keys, self.by_magnitude)

    def entries(self, key: str) -> list[Tensor] | None:
        """Each state's tensor under `key`, or None if any state lacks one."""
        if any(state.get(key) is None for state in self.states):
            return None
        return [local(state[key]) for state in self.states]

    @cached_property
    def dense_copies(self) -> list[Tensor] | None:
        return self.entries("dense_copy")

    @cached_property
    def returned(self) -> list[Tensor] | None:
        return self.entries("returned")

    def restrict(self, accumulate: bool = False) -> None:
        """Zero the parameters off their supports, after `accumulate` if asked."""
        for block in blocks(self.values, light=True):
            if accumulate:
                self._accumulate(block)
            block.restrict(self.values, self.supports)
        self.restrict_copies()

    def restrict_copies(self, refill: bool = False) -> None:
        """Mask the optimizer's weight copies. `refill` first sets their zeros to the weights."""
        for key in self.copy_keys:
            held = [i for i, state in enumerate(self.states) if isinstance(state.get(key), Tensor)]
            for index in held if refill else ():
                copy = local(self.states[index][key])
                copy.addcmul_(self.values[index].to(copy), (copy == 0).to(copy))
            copies = [local(self.states[index][key]) for index in held]
            restrict(
                copies, [self.supports[i].to(x.device) for i, x in zip(held, copies, strict=True)]
            )

    def accumulate(self) -> None:
        """Add this step's update to the dense copy. Dropped weights began the step at zero."""
        for block in blocks(self.values, light=True):
            self._accumulate(block)

    def restore_dropped(self, finite: bool) -> None:
        """Give the dropped weights the values at which they would return. `adopt` must follow."""
        sources = self.values if self.dense_copies is None else self.dense_copies
        for block in blocks(self.values):
            hidden = block.times(block.read(sources), self._return_factors)
            with block.editing(self.values) as value:
                if finite:  # equal to the other branch, and four times faster on a CPU
                    kept = block.factors(self.supports).to(value.dtype)
                    torch.lerp(hidden, value, kept, out=value)
                else:
                    value.copy_(value.where(block.read(self.supports), hidden.nan_to_num_(0, 0, 0)))

    def adopt(self, masks: Sequence[Tensor], returns: bool) -> list[Tensor]:
        """Make `masks` the supports, and return the `returned_sizes` under them.

        Without `returns`, the supports can only lose entries.
        """

        def move(block: Block) -> Sequence[Tensor]:
            mask = block.read(masks)
            with block.editing(self.supports) as support, block.editing(self.values) as value:
                if self.dense_copies is not None:
                    block.write_quotient(self.dense_copies, value, self._regrowth_scales)
                if self.returned is not None:
                    with block.editing(self.returned) as returned:
                        returned.bitwise_or_(~support).bitwise_and_(mask)
                support.copy_(mask if returns else mask & support)
                bits(value).mul_(support.view(torch.uint8))
            return () if self.returned is None else block.masked_norms(value, returned)

        self.restrict_copies()
        sizes = totals(self.values, move)
        self.restrict_copies(refill=True)
        return sizes

    def start_from(self, masks: Sequence[Tensor]) -> None:
        """Set the supports to the non-empty masks of loaded weights, and clear hidden values."""
        counts = count_nonzero(masks, self.params)
        for support, mask, count in zip(self.supports, masks, counts, strict=True):
            if count:
                support.copy_(mask)
        for tensor in (*(self.dense_copies or ()), *(self.returned or ())):
            tensor.zero_()
        for state in self.states if self.returned is not None else ():
            state["returned_size"] = 0.0
        self.restrict_copies(refill=True)

    def returned_sizes(self) -> list[Tensor]:
        """This rank's part of the L1 norm of each tensor's weights that have returned."""
        values, returned = self.values, self.returned
        if returned is None:
            return []
        return totals(values, lambda x: x.masked_norms(x.read(values), x.read(returned)))

    def peaks(self) -> tuple[list[Tensor], list[Tensor]]:
        """The largest magnitude in this rank's part of each tensor, and of its hidden values."""
        values, sources = self.values, self.dense_copies or self.values

        def hidden(block: Block) -> Sequence[Tensor]:
            entries = block.read(sources)
            return block.peaks(entries.addcmul(entries, block.factors(self.supports), value=-1))

        largest = totals(values, lambda block: block.peaks(block.read(values)), torch.maximum)
        return largest, totals(values, hidden, torch.maximum)

    def update_regrowth_scales(
        self, sizes: Sequence[float], peaks: Sequence[tuple[float, float]]
    ) -> None:
        """Adapt each regrowth scale to how much regrown weights have shrunk since the last update.

        That comes too late if they have killed the neurons that they feed, so the `peaks` cap it.
        Call it before `restore_dropped` and `adopt`, which read the scales once.
        """
        for state, size in zip(self.states, sizes, strict=False):
            if 0 < state["returned_size"] < torch.inf and size < torch.inf:
                scale = state[_SCALE_KEY] * min(size / state["returned_size"], _MAX_SCALE_GROWTH)
                state[_SCALE_KEY] = min(max(scale, _MIN_REGROWTH_SCALE), 1.0)
        factor = self._extrapolation
        for state, (largest, hidden) in zip(self.states, peaks, strict=False):
            if largest > 0 and 0 < hidden < torch.inf:
                bound = max(largest / (hidden * factor), _MIN_REGROWTH_SCALE)
                state[_SCALE_KEY] = min(state[_SCALE_KEY], bound)

    @cached_property
    def _by_param(self) -> dict[Tensor, State]:
        return dict(zip(self.params, self.states, strict=True))

    @cached_property
    def _regrowth_scales(self) -> list[float]:
        return [state.get(_SCALE_KEY, 1.0) for state in self.states]

    @property
    def _extrapolation(self) -> float:
        return _EXTRAPOLATION if self.dense_copies is None and self.returned is not None else 1

    @cached_property
    def _return_factors(self) -> list[float]:
        factor, pairs = self._extrapolation, zip(self._regrowth_scales, self.params, strict=True)
        return [scale * factor * param.requires_grad for scale, param in pairs]  # 0 if frozen

    def _accumulate(self, block: Block) -> None:
        if self.dense_copies is None:
            return
        values, copies = block.pieces(self.values), block.pieces(self.dense_copies)
        if block.joined:
            foreach_mul_(copies, 1 - 1 / HORIZON)
            foreach_add_(copies, values)
        else:
            torch.add(values[0], copies[0], alpha=1 - 1 / HORIZON, out=copies[0])
