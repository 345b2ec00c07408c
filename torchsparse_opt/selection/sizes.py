"""Which sizes are tried, and the constraint that each stands for."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from typing import Any

import torch

from torchsparse_opt.constraints import Constraint, TopK, as_constraint
from torchsparse_opt.runtime.inputs import as_count

MAX_UNGRIDDED_SIZES = 64  # default sizes beyond this many are searched from coarse to fine
GRID_RATIO = 1.25  # the ratio of neighbours on the coarse grid
MAX_REFINEMENT_SIZES = 24  # sizes in a round of refinement
MAX_THOROUGH_SIZES = 32  # sizes up to which a small problem gets them all, each with a full search
MIN_SIZES_PAST_CHOICE = 4  # sizes that are tried beyond one and a half times the chosen one
RIDGE_TRIAL_RATIO = 3  # the ratio between the sizes at which a default ridge is tried


def as_budget(
    constraint: Any, features: Sequence[Any] | None = None
) -> Callable[[int], Constraint]:
    """The function from a size to its constraint, for columns of these names."""
    if constraint is None:
        return cache(TopK(0).resized)
    if isinstance(constraint, Constraint):
        return cache(constraint.aligned(features).resized)
    if callable(constraint):
        return cache(
            lambda size: as_constraint(constraint(size), meets_total=True).aligned(features)
        )
    raise TypeError(
        "constraint must be a Constraint whose k is to be varied, such as Groups(1, labels=g), "
        f"or a function from k to one; got {constraint!r:.80}"
    )


def as_sizes(sizes: Any) -> list[int]:
    """The caller's sizes, checked, sorted and without repeats."""
    if hasattr(sizes, "tolist"):
        sizes = sizes.tolist()
    if isinstance(sizes, str | Constraint) or not isinstance(sizes, Iterable):
        hint = "; pass a constraint as constraint=" if isinstance(sizes, Constraint) else ""
        raise TypeError(
            f"sizes must be a sequence of counts, such as range(0, 31), got {sizes!r:.80}{hint}"
        )
    checked = {as_count(size, f"sizes[{place}]") for place, size in enumerate(sizes)}
    if not checked:
        raise ValueError("sizes is empty: give at least one, or None for the default range")
    return sorted(checked)


def default_sizes(budget: Callable[[int], Constraint], shape: torch.Size, n: float | None) -> range:
    """Every size if the full model has at most n/2 coefficients an output, else up to n/log n."""
    full = full_size(budget, shape)
    if n is None:
        return range(full + 1)
    half = size_within(budget, shape, n / 2)
    if half == full:
        return range(full + 1)
    return range(max(1, min(half, shape.numel() // shape[-1] * estimable(n))) + 1)


def size_within(budget: Callable[[int], Constraint], shape: torch.Size, count: float) -> int:
    """The largest useful size with at most `count` coefficients an output; −1 if there is none."""
    room, sizes = shape.numel() // shape[-1] * count, range(full_size(budget, shape) + 1)
    return bisect_right(sizes, room, key=lambda k: budget(k).capacity(shape)) - 1


def feasible_sizes(budget: Callable[[int], Constraint], shape: torch.Size, sizes: range) -> range:
    """The range from the smallest size that can reach a `total`, with at least that one size."""

    def reaches(size: int) -> bool:
        constraint = budget(size)
        return not isinstance(constraint, TopK) or constraint.reaches_total(shape)

    least = 0 if reaches(0) else bisect_left(range(shape.numel()), True, key=reaches)
    return range(least, max(sizes.stop, least + 1))


def further_sizes(
    budget: Callable[[int], Constraint], shape: torch.Size, rows: int, last: int
) -> range:
    """Sizes up to about 1.5·`last` that leave a residual degree of freedom beside the mean."""
    return range(last + 1, min(size_within(budget, shape, rows - 2), last + max(2, last // 2)) + 1)


def full_size(budget: Callable[[int], Constraint], shape: torch.Size) -> int:
    """The smallest size whose budget allows every coefficient."""
    total = shape.numel()
    return bisect_left(range(total), total, key=lambda k: budget(k).capacity(shape))


def estimable(n: float) -> int:
    """n/log n: about the largest model that n observations can determine."""
    return int(n / max(1.0, math.log(n)))


def horizon(chosen: int) -> int:
    """The size up to which scores must stay above the chosen one's for the search to stop."""
    return chosen + chosen // 2 + MIN_SIZES_PAST_CHOICE


def rising(
    grid: Sequence[int], chosen: Callable[[], int | None], goes_on: Callable[[], bool]
) -> Iterator[list[int]]:
    """Batches of the grid: up to the `horizon` of the `chosen` size, and on while it `goes_on`."""
    done, target = 0, horizon(grid[0])
    while done < len(grid):
        stop = min(len(grid), max(done + 1, bisect_left(grid, target) + 1))
        yield list(grid[done:stop])
        done, last, best = stop, grid[stop - 1], chosen()
        if best is not None and last < horizon(best):
            target = horizon(best)
        elif done < len(grid) and (best is None or goes_on()):
            target = horizon(last)
        else:
            return


def refinements(
    sizes: Sequence[int], fitted: Iterable[int], chosen: Callable[[], int | None]
) -> Iterator[list[int]]:
    """Batches of rising sizes: ever finer grids between the `chosen` size's `fitted` neighbours."""
    tried = sorted(bisect_left(sizes, size) for size in fitted if size in sizes)
    while (best := chosen()) is not None and best in sizes:
        at = tried.index(bisect_left(sizes, best))
        low, high = tried[max(at - 1, 0)], tried[min(at + 1, len(tried) - 1)]
        fine = set(
            range(low, high, max(1, math.ceil((high - low) / MAX_REFINEMENT_SIZES)))
        ).difference(tried)
        if not fine:
            return
        tried = sorted({*tried, *fine})
        # The old sizes on the way are solved again: a closer start may improve them.
        yield [sizes[place] for place in tried if low < place <= high]


def ridge_trials(sizes: Sequence[int]) -> list[int]:
    """The few of these rising sizes at which default ridges are compared."""
    sizes = [size for size in sizes if size] or sizes  # the empty model has nothing to shrink
    return [sizes[place] for place in geometric(len(sizes), RIDGE_TRIAL_RATIO)]


def geometric(count: int, growth: float) -> list[int]:
    """Indices from 0 to count − 1, each about `growth` times the one before."""
    places = [0]
    while places[-1] < count - 1:
        places.append(min(count - 1, max(places[-1] + 1, int(places[-1] * growth))))
    return places
