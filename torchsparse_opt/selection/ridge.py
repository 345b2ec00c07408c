"""Choosing the ridge together with k, by cross-validation."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchsparse_opt.objectives import GLM, StandardizedRidge
from torchsparse_opt.runtime.inputs import as_number
from torchsparse_opt.runtime.progress import progress_bar

from .result import lowest
from .sizes import feasible_sizes, geometric, size_within
from .validation import Validation

# as multiples of the curvature of the empty model's loss
AUTO_RIDGE_GRID = (10, 3, 1, 0.3, 0.1, 0.01, 1e-4)
RIDGE_GRID_RATIO = 1.5  # the ratio of neighbouring sizes
RIDGE_REFINEMENT_SIZES = 8  # sizes that are added around the best
MAX_FIRST_BATCH_SIZE = 9  # the size up to which every ridge is tried


class Ridges(NamedTuple):
    """The ridge penalties to try, from the strongest down."""

    values: list[float]
    standardized: bool


def as_ridges(l2: Any, objective: Any) -> Ridges:
    """The ridges for an `l2` that is a number, a sequence of numbers, or "auto"."""
    if not isinstance(objective, GLM):
        raise TypeError(
            f"l2 needs a linear model, such as LeastSquares, not a {type(objective).__name__}"
        )
    if isinstance(l2, str):
        if l2 != "auto":
            raise ValueError(f"l2 must be a number, a list of numbers or 'auto', got {l2!r}")
        curvature = objective.null_curvature()
        return Ridges([float(f"{multiple * curvature:.2g}") for multiple in AUTO_RIDGE_GRID], True)
    l2 = l2.tolist() if hasattr(l2, "tolist") else l2
    listed = list(l2) if np.iterable(l2) else [l2]
    values = {as_number(value, "l2") for value in listed}
    if not values:
        raise ValueError("l2 is empty: list at least one ridge, or pass 'auto'")
    units = {isinstance(value, StandardizedRidge) for value in listed if value}
    if len(units) > 1:
        raise ValueError("l2 mixes StandardizedRidge with ridges in the units of X: use one kind")
    return Ridges(sorted(values, reverse=True), True in units)


class RidgeSearch:
    """A cross-validated path for each ridge, on a geometric grid of sizes.

    The ridges share each fold's standardised design and the columns gathered from it. Nothing is
    fitted on all the rows.
    """

    def __init__(self, validation: Validation, ridges: Ridges) -> None:
        self.shared = validation
        self.validations = {l2: validation.ridged(l2, ridges.standardized) for l2 in ridges.values}
        self.best: dict[float, tuple[int, float]] = {}  # each ridge's best size, and its score

    @property
    def l2(self) -> float:
        """The ridge with the lowest score. Ties go to the strongest."""
        return min(self.validations, key=lambda l2: self.best.get(l2, (0, math.inf))[1])

    def run(self, given: list[int] | None, coarse: bool, progress: bool | None) -> None:
        """Try all the `given` sizes, or else a grid that each ridge follows while it improves."""
        batches = [given] if given and not coarse else _batches(given or self._default_sizes())
        with progress_bar("ridges", progress) as tick:
            self._follow(batches, tick)

    def chosen(self) -> Validation:
        """The best ridge's `Validation`, marked so that its sizes are not fitted again."""
        validation = self.validations[self.l2]
        validation.settled = frozenset(validation.sizes)
        return validation

    def sizes(self) -> list[int]:
        """The grid of the best ridge, with a finer one between the neighbours of its best size."""
        if self.l2 not in self.best:
            return []
        grid = self.validations[self.l2].sizes
        at = grid.index(self.best[self.l2][0])
        low, high = grid[max(at - 1, 0)], grid[min(at + 1, len(grid) - 1)]
        return sorted({*grid, *range(low, high, max(1, (high - low) // RIDGE_REFINEMENT_SIZES))})

    def _default_sizes(self) -> range:
        """Sizes up to half the rows, since a ridge lets the data determine more coefficients."""
        objective, budget = self.shared.objective, self.shared.fitter.budget
        last = max(1, size_within(budget, objective.shape, (objective.rows or 0) / 2))
        return feasible_sizes(budget, objective.shape, range(last + 1))

    def _follow(self, batches: Iterable[list[int]], tick: Callable[[Any], None]) -> None:
        active = list(self.validations)
        for batch in batches:
            for place, part in enumerate(self.shared.parts()):
                for l2 in active:
                    self.validations[l2].extend_fold(place, part, batch, tick)
            for l2 in active:
                self._score(l2)
            active = [l2 for l2 in active if self._may_gain(l2, batch[-1])]
            if not active:
                return

    def _score(self, l2: float) -> None:
        validation = self.validations[l2]
        sizes = validation.sizes
        scores = validation.summarize(validation.losses(sizes))[0].tolist()
        if (size := lowest(sizes, scores)) is not None:
            self.best[l2] = size, scores[sizes.index(size)]

    def _may_gain(self, l2: float, last: int) -> bool:
        """Whether `last` is near this ridge's best size, and not far beyond the best ridge's."""
        if l2 not in self.best:
            return False
        return 2 * self.best[l2][0] >= last and last < MAX_FIRST_BATCH_SIZE * max(
            MAX_FIRST_BATCH_SIZE, self.best[self.l2][0]
        )


def _batches(sizes: Sequence[int]) -> Iterator[list[int]]:
    grid = [sizes[place] for place in geometric(len(sizes), RIDGE_GRID_RATIO)]
    first = max(1, sum(size <= MAX_FIRST_BATCH_SIZE for size in grid))
    yield grid[:first]
    yield from ([size] for size in grid[first:])
