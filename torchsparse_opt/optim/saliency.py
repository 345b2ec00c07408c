"""What each weight is worth: its square, times the curvature that the optimizer has seen."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .budget import Budget, ParamGroups, unflatten
from .limits import tensor_bounds
from .shards import local, summed
from .track import Track, chunks

_SECOND_MOMENTS = ("exp_avg_sq", "square_avg", "sum")  # of the Adam family, RMSprop, Adagrad
_LEAST_MOMENT = 1e-24  # so that magnitude ranks the weights that have seen no gradient
_LEAST, _MOST = 1e-37, 1e30


class Moment(NamedTuple):
    """Curvature is taken to be √(correction · squares + floor)."""

    squares: Tensor
    correction: float
    floor: float


def saliencies(
    budget: Budget, tracks: Sequence[Track], moments: Sequence[Moment | None], returns: bool
) -> tuple[Tensor, bool]:
    """This rank's scores laid end to end, and whether all the weights and moments were finite.

    A score is w²·√v for the second moment v of the gradient, or w² where there is none.
    Without `returns`, the scores are positive exactly on the present support.
    """
    wide = any(track.value.dtype == torch.float64 for track in tracks)
    size = sum(track.value.numel() for track in tracks)
    flat = tracks[0].value.new_empty(size, dtype=torch.float64 if wide else torch.float32)
    parts = unflatten(flat, [track.value.shape for track in tracks])
    finite = True
    for scores, track, moment, bounds in zip(
        parts, tracks, moments, tensor_bounds(budget), strict=True
    ):
        _write(scores, track.value, moment, bounds)
        if not math.isfinite(scores.sum()):
            finite &= _repair(scores, track)
        if not returns:
            scores.clamp_(min=_LEAST).mul_(track.support.to(scores.device))
    return flat, finite


def moments_of(tracks: Sequence[Track], groups: ParamGroups) -> list[Moment | None]:
    """The optimizer's second moments, if it keeps one for each tensor; else magnitudes compete.

    With full batches, the gradient of a kept weight dies out while that of a dropped one stays,
    which says nothing of curvature. The floor, a tensor's mean squared momentum, evens this out.
    With minibatches it is a small part of the second moment.
    """
    squares = [_second_moment(track.state) for track in tracks]
    if any(some is None for some in squares):
        return [None] * len(tracks)
    settings = {id(param): group for group in groups for param in group["params"]}
    drifts = summed([_squared_momentum(track) for track in tracks], [t.param for t in tracks])
    moments: list[Moment | None] = []
    for track, some, drift in zip(tracks, squares, drifts.nan_to_num(0, 0).tolist(), strict=True):
        betas, step = settings[id(track.param)].get("betas"), float(track.state.get("step", 0))
        correction = 1 / (1 - float(betas[1]) ** step) if betas and step else 1.0
        floor = drift / max(track.param.numel(), 1) + _LEAST_MOMENT
        moments.append(Moment(local(some), correction, floor))
    return moments


def _second_moment(state: dict[str, Any]) -> Tensor | None:
    moment = next((state[key] for key in _SECOND_MOMENTS if key in state), None)
    if not isinstance(moment, Tensor) or moment.shape != state["support"].shape:
        return None
    quantised = not moment.is_floating_point() or type(local(moment)) is not Tensor
    return None if quantised else moment


def _squared_momentum(track: Track) -> Tensor:
    if "exp_avg" not in track.state:
        return track.value.new_zeros((), dtype=torch.float32)
    parts = chunks(local(track.state["exp_avg"]))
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


def _repair(scores: Tensor, track: Track) -> bool:
    """Let a non-finite weight keep its place, but not take one. True if there was none."""
    broken = ~scores.isfinite().to(track.support.device)
    track.value.masked_fill_(broken & ~track.support, 0)
    scores.nan_to_num_(0, 0).add_((broken & track.support).to(scores), alpha=_MOST)
    return not broken.any()
