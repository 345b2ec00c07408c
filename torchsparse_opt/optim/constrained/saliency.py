"""What each weight is worth: its square, times the curvature that the optimizer has seen."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsparse_opt.optim.budget import Budget, ParamGroups, unflatten
from torchsparse_opt.optim.shards import local, summed

from .bounds import tensor_bounds
from .mask_state import MaskState, chunks

_SECOND_MOMENTS = ("exp_avg_sq", "square_avg", "sum")  # of the Adam family, RMSprop, Adagrad
_LEAST_MOMENT = 1e-24  # so that magnitude ranks the weights that have seen no gradient
_LEAST, _MOST = 1e-37, 1e30


class Moment(NamedTuple):
    """Curvature is taken to be √(correction · squares + floor)."""

    squares: Tensor
    correction: float
    floor: float


def saliencies(
    budget: Budget,
    mask_states: Sequence[MaskState],
    moments: Sequence[Moment | None],
    returns: bool,
) -> tuple[Tensor, bool]:
    """This rank's scores laid end to end, and whether all the weights and moments were finite.

    A score is w²·√v for the second moment v of the gradient, or w² where there is none.
    Without `returns`, the scores are positive exactly on the present support.
    """
    wide = any(mask_state.value.dtype == torch.float64 for mask_state in mask_states)
    size = sum(mask_state.value.numel() for mask_state in mask_states)
    flat = mask_states[0].value.new_empty(size, dtype=torch.float64 if wide else torch.float32)
    parts = unflatten(flat, [mask_state.value.shape for mask_state in mask_states])
    finite = True
    for scores, mask_state, moment, bounds in zip(
        parts, mask_states, moments, tensor_bounds(budget), strict=True
    ):
        _write(scores, mask_state.value, moment, bounds)
        if not math.isfinite(scores.sum()):
            finite &= _repair(scores, mask_state)
        if not returns:
            scores.clamp_(min=_LEAST).mul_(mask_state.support.to(scores.device))
    return flat, finite


def moments_of(mask_states: Sequence[MaskState], groups: ParamGroups) -> list[Moment | None]:
    """The optimizer's second moments, if it keeps one for each tensor; else magnitudes compete.

    With full batches, the gradient of a kept weight dies out while that of a dropped one stays,
    which says nothing of curvature. The floor, a tensor's mean squared momentum, evens this out.
    With minibatches it is a small part of the second moment.
    """
    squares = [_second_moment(mask_state.state) for mask_state in mask_states]
    if any(some is None for some in squares):
        return [None] * len(mask_states)
    settings = {id(param): group for group in groups for param in group["params"]}
    drifts = summed(
        [_squared_momentum(mask_state) for mask_state in mask_states],
        [t.param for t in mask_states],
    )
    moments: list[Moment | None] = []
    for mask_state, some, drift in zip(
        mask_states, squares, drifts.nan_to_num(0, 0).tolist(), strict=True
    ):
        betas, step = (
            settings[id(mask_state.param)].get("betas"),
            float(mask_state.state.get("step", 0)),
        )
        correction = 1 / (1 - float(betas[1]) ** step) if betas and step else 1.0
        floor = drift / max(mask_state.param.numel(), 1) + _LEAST_MOMENT
        moments.append(Moment(local(some), correction, floor))
    return moments


def _second_moment(state: dict[str, Any]) -> Tensor | None:
    moment = next((state[key] for key in _SECOND_MOMENTS if key in state), None)
    if not isinstance(moment, Tensor) or moment.shape != state["support"].shape:
        return None
    quantised = not moment.is_floating_point() or type(local(moment)) is not Tensor
    return None if quantised else moment


def _squared_momentum(mask_state: MaskState) -> Tensor:
    if "exp_avg" not in mask_state.state:
        return mask_state.value.new_zeros((), dtype=torch.float32)
    parts = chunks(local(mask_state.state["exp_avg"]))
    return torch.stack([part.float().square().sum() for (part,) in parts]).sum()


def _write(scores: Tensor, value: Tensor, moment: Moment | None, bounds: Sequence[Any]) -> None:
    bounded = any(bound is not None for bound in bounds)
    clipped = value.clamp(*bounds) if bounded else value
    squares = value if moment is None else moment.squares
    for out, w, inside, v in chunks(scores, value, clipped, squares):
        w = w.to(out.dtype)
        # Under bounds, using a weight gains w² − (w − inside)².
        gain = (inside * (2 * w - inside)).abs_() if bounded else w * w
        if moment is not None:
            gain *= (v.to(out.dtype) * moment.correction).add_(moment.floor).sqrt_()
        out.copy_(gain)


def _repair(scores: Tensor, mask_state: MaskState) -> bool:
    """Let a non-finite weight keep its place, but not take one. True if there was none."""
    broken = ~scores.isfinite().to(mask_state.support.device)
    mask_state.value.masked_fill_(broken & ~mask_state.support, 0)
    scores.nan_to_num_(0, 0).add_((broken & mask_state.support).to(scores), alpha=_MOST)
    return not broken.any()
