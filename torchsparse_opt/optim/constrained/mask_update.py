"""One change of a budget's support: weak weights leave, and dropped ones may return."""

from collections.abc import Sequence

from torch import Tensor

from torchsparse_opt.optim.budget import Budget
from torchsparse_opt.optim.shards import summed

from .bounds import clip_to_bounds
from .mask_state import MaskState
from .masks import Allowance, select
from .saliency import Moment, saliencies


def update_masks(
    budget: Budget,
    mask_states: Sequence[MaskState],
    moments: Sequence[Moment | None],
    allowance: Allowance | None,
    returns: bool,
) -> bool:
    """Select the support anew and apply it. False if some weight or moment was not finite."""
    tested = [
        mask_state for mask_state in mask_states if returns and mask_state.returned is not None
    ]
    for mask_state, size in zip(tested, _returned_sizes(tested), strict=True):
        mask_state.update_regrowth_scale(size)
        mask_state.propose()
    if not returns:
        for mask_state in mask_states:
            mask_state.restrict()
    scores, finite = saliencies(budget, mask_states, moments, returns)
    _adopt(mask_states, select(budget, scores, allowance), returns)
    for mask_state in mask_states:
        mask_state.remember()
        mask_state.restrict()
    clip_to_bounds(budget)
    for mask_state, size in zip(tested, _returned_sizes(tested), strict=True):
        mask_state.state["returned_size"] = size
    return finite


def _adopt(mask_states: Sequence[MaskState], masks: Sequence[Tensor], returns: bool) -> None:
    """All leave before any return, so that an interrupt never finds the budget exceeded."""
    for mask_state, mask in zip(mask_states, masks, strict=True):
        if mask_state.returned is not None:
            mask_state.returned.bitwise_or_(~mask_state.support).bitwise_and_(mask)
        mask_state.support &= mask
    if returns:
        for mask_state, mask in zip(mask_states, masks, strict=True):
            mask_state.support.copy_(mask)


def _returned_sizes(mask_states: Sequence[MaskState]) -> list[float]:
    if not mask_states:
        return []
    sizes = [mask_state.returned_size() for mask_state in mask_states]
    return summed(sizes, [mask_state.param for mask_state in mask_states]).tolist()
