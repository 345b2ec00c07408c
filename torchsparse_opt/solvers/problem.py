"""An objective and a constraint, joined in the objective's search coordinates."""

import copy
import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchsparse_opt.constraints import Constraint, Partition
from torchsparse_opt.constraints.per_group import for_one_output
from torchsparse_opt.constraints.topk import total_of
from torchsparse_opt.objectives import Objective, Point
from torchsparse_opt.objectives.glm.prediction import Link
from torchsparse_opt.objectives.minimize.newton import minimize
from torchsparse_opt.objectives.structure import as_linear
from torchsparse_opt.runtime.evaluations import Evaluations
from torchsparse_opt.runtime.modes import seeded_generator

from .coordinates import encode, names_of, region_of, with_total


class Problem:
    """The objective and constraint as solvers see them. Vectors are flat, and include intercepts.

    Attributes:
        n_coef: how many coordinates are coefficients, of the `shape`. They come first.
        free: the mask of what is always allowed and never counted: intercepts and `keep`.
        region: the bounds and the radius, or None if there are none.
        init: the caller's starting point, which need not be feasible, or None.
        tol: the tolerance of this run; each solver says what it measures.
    """

    def __init__(
        self,
        objective: Objective,
        constraint: Constraint,
        *,
        init: Any = None,
        tol: float = 0.0,
        seed: int = 0,
    ) -> None:
        constraint = constraint.aligned(names_of(objective))
        if as_linear(objective) and len(objective.shape) == 1:
            constraint = for_one_output(constraint, objective.shape)
        self.objective, self.constraint = objective, constraint
        self.tol, self.seed = tol, seed
        self.shape, self.device = objective.shape, objective.device
        self.n_coef = self.shape.numel()
        constraint.check(self.shape)
        kept = constraint.kept(self.shape, self.device)
        self.free = torch.ones(objective.size, dtype=torch.bool, device=self.device)
        self.free[: self.n_coef] = False if kept is None else kept.flatten()
        self.region = region_of(objective, constraint)
        self.init = None if init is None else encode(objective, init)

    @cached_property
    def start(self) -> Point:
        """The feasible point nearest to `init`, or to zero."""
        x = self.objective.zeros() if self.init is None else self.init
        if self.init is not None or total_of(self.constraint) is not None:
            x = self.project(x)
        elif self.region is not None:  # the bounds of what is kept may exclude zero
            x = self.region.project(x)
        point = self.objective.at(x)
        if not math.isfinite(point.value):
            where = "zero" if self.init is None else "the feasible point nearest to init"
            hint = "pass an init= at which it is finite"
            if (model := as_linear(self.objective)) and model.response.offset is not None:
                hint = (
                    f"offset is added to the predictor, so give an exposure's logarithm; or {hint}"
                )
            raise ValueError(
                f"the loss is {point.value} at {where}, where the search starts: {hint}"
            )
        return point

    @cached_property
    def empty_loss(self) -> float:
        """The loss with no coefficients, whatever `init` is."""
        with Evaluations().counting():  # not counted against the search's limits
            return self.objective.at(self.objective.zeros()).value

    @cached_property
    def capacity(self) -> int:
        """The most coefficients that can be non-zero."""
        return self.constraint.capacity(self.shape)

    @cached_property
    def n_free(self) -> int:
        """How many coordinates are `free`."""
        kept = self.constraint.kept(self.shape, "cpu")
        return self.objective.size - self.n_coef + (0 if kept is None else int(kept.sum()))

    @cached_property
    def partition(self) -> Partition | None:
        """The budget as limits on groups of the first `n_coef` coordinates, if it has that form."""
        return self.constraint.partition(self.shape, self.device)

    def resized(self, k: int) -> "Problem":
        """The same problem with a larger count, from the same start."""
        other = copy.copy(self)
        other.constraint = self.constraint.resized(k)
        for name in ("capacity", "partition"):
            vars(other).pop(name, None)
        return other

    def select(self, scores: Tensor, constraint: Constraint | None = None) -> Tensor:
        """The allowed support with the greatest total of the non-negative scores, and `free`.

        Another `constraint`, such as a resized one, may stand in for the problem's own.
        """
        chosen = (constraint or self.constraint).support(scores[: self.n_coef].view(self.shape))
        return torch.cat([chosen.flatten(), self.free[self.n_coef :]])

    def allows(self, mask: Tensor) -> bool:
        """Whether the mask is within the budget."""
        return self.constraint.allows(mask[: self.n_coef].view(self.shape))

    def worth(self, x: Tensor) -> Tensor:
        """Projection scores: by how much keeping each coordinate cuts the squared distance to x."""
        if self.region is None:
            return x.square()
        clamped = self.region.clamp(x)
        return (clamped * (2 * x - clamped)).clamp_(min=0)

    def project(self, x: Tensor) -> Tensor:
        """The best support for x, and on it the nearest point within the bounds, radius and sum."""
        if total_of(self.constraint) is not None:
            return with_total(self.objective, self.constraint, x)
        x = torch.where(self.select(self.worth(x)), x, 0.0)
        return x if self.region is None else self.region.project(x)

    def refit(self, support: Tensor, x: Tensor, **options: Any) -> Point:
        """The minimiser on the mask `support` and `free`, searched for from x.

        `options` go to `minimize`. The point belongs to the whole objective. A prescribed sum of
        the coefficients is not enforced.
        """
        indices = (support | self.free).nonzero()[:, 0]
        region = self.region and self.region.restrict(indices)
        fitted = minimize(self.objective.restrict(indices), x[indices], region, **options)
        return fitted.extended(self.objective, indices)

    def support(self, x: Tensor) -> Tensor:
        """The mask of the non-zeros of x, and `free`."""
        return (x != 0) | self.free

    def generator(self, stream: int) -> torch.Generator:
        """Randomness that depends on the run's seed and on `stream`, such as a step's number."""
        return seeded_generator(self.seed, stream, self.device)

    def link(self, point: Point) -> Link | None:
        """The `Link` that turns this point's coefficients into predictions, or None."""
        model = as_linear(self.objective)
        return None if model is None else model.fitted_link(point)
