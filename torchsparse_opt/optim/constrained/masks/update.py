"""One mask update for all budgets: low-scoring weights are dropped, and dropped ones may regrow."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import islice

from torch import Tensor

from torchsparse_opt.optim.budget import Budget, ParamGroups, emptied
from torchsparse_opt.optim.constrained.curvature.newton import Curvature

from .blocks import occupancies
from .bounds import clip_to_bounds
from .saliency import Saliency, Statistics, measure, reduce_to_host
from .select import Allowance, select_by
from .stacks import select_stack, stacks
from .state import MaskStates


def update_masks(
    budgets: Mapping[Budget, Allowance | None],
    states: MaskStates,
    groups: ParamGroups,
    returns: bool,
    curvature: Curvature,
) -> tuple[bool, list[Warning]]:
    """Select the supports anew and apply them. `states` are those of all the budgets, in order.

    Returns whether every weight and moment was finite, and a warning for the tensors emptied.
    """
    bounded = returns and all(budget.fair for budget in budgets)
    statistics = measure(states, groups, bounded, curvature.factors.values())
    if returns:
        states.update_regrowth_scales(statistics.returned_sizes, statistics.peaks)
        states.restore_dropped(statistics.finite)
    else:
        states.restrict()
    masks = _selected(budgets, states, statistics, returns)
    try:
        for param, old, new in zip(states.params, states.supports, masks, strict=True):
            if statistics.finite and param in statistics.factors:
                curvature.refit(param, old, new if returns else new & old)
        returned_sizes = states.adopt(masks, returns)
    except BaseException:  # a mix of old and new supports could exceed the budget
        for support, mask in zip(states.supports, masks, strict=True):
            support &= mask
        raise
    for budget in budgets:
        clip_to_bounds(budget)
    sizes, after = reduce_to_host(
        (returned_sizes if returns else [], states.params),
        (occupancies(states.supports), states.params),
    )
    for state, size in zip(states.states, sizes, strict=False):
        state["returned_size"] = size
    return statistics.finite, list(emptied_tensors(list(budgets), statistics.occupancies, after))


def _selected(
    budgets: Mapping[Budget, Allowance | None],
    states: MaskStates,
    statistics: Statistics,
    returns: bool,
) -> list[Tensor]:
    """The new mask of each of the states' parameters."""
    masks: dict[Tensor, Tensor] = {}
    for stack in stacks(budgets, statistics.moments):
        first, params = stack[0], [param for budget in stack for param in budget.params]
        saliency = Saliency(first, states.of(params), statistics, returns)
        if len(stack) > 1:
            found = select_stack(stack, saliency.flat(), budgets[first])
        else:
            found = select_by(first, saliency, budgets[first])
        masks.update(zip(params, found, strict=True))
    return [masks[param] for param in states.params]


def emptied_tensors(
    budgets: Sequence[Budget], before: Sequence[float], after: Sequence[float]
) -> Iterator[Warning]:
    """Warnings about emptied layers, given the non-zero counts of all the budgets' tensors."""
    old, new = iter(before), iter(after)
    for budget in budgets:
        size = len(budget.params)
        yield from emptied(budget, list(islice(old, size)), list(islice(new, size)))
