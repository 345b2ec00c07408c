"""An objective and a constraint, joined in the objective's search coordinates."""

import copy
import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchsparse_opt.constraints import Constraint, Partition, TopK
from torchsparse_opt.constraints.per_group import for_one_output
from torchsparse_opt.constraints.topk import total_of
from torchsparse_opt.objectives import Objective, Point
from torchsparse_opt.objectives.glm.prediction import Link
from torchsparse_opt.objectives.minimize.newton import minimize
from torchsparse_opt.objectives.minimize.region import Region
from torchsparse_opt.objectives.structure import as_linear
from torchsparse_opt.runtime.evaluations import Evaluations
from torchsparse_opt.runtime.inputs import all_finite, as_finite
from torchsparse_opt.runtime.modes import seeded_generator, through_host, wide_dtype
from torchsparse_opt.runtime.named import ByName, in_feature_order

from .result import Result


def names_of(objective: Objective) -> list[Any] | None:
    """The names of the features, if the objective was made from a data frame."""
    return getattr(objective, "feature_names", None)


class Problem:
    """The objective and constraint as solvers see them. Vectors are flat, and include intercepts.

    Attributes:
        free: the mask of what is always allowed and never counted: intercepts and `keep`.
        region: the bounds and the radius, or None if there are none.
        total: the sum that the coefficients must have, or None. `refit` does not enforce it.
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
        self.feature_names = names_of(objective)
        constraint = constraint.aligned(self.feature_names)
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
        self.region, self.total = self._region(), total_of(constraint)
        self.init = None if init is None else self._encode(init)

    @cached_property
    def start(self) -> Point:
        """The feasible point nearest to `init`, or to zero."""
        x = self.objective.zeros() if self.init is None else self.init
        if self.init is not None or self.total is not None:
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
    def free_indices(self) -> Tensor:
        if self.constraint.keep is None:
            return torch.arange(self.n_coef, self.objective.size, device=self.device)
        return self.free.nonzero()[:, 0]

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

    def entering(self, own: Tensor, gains: Tensor, constraint: Constraint | None = None) -> Tensor:
        """The mask of the best inactive coordinates that fit in the budget beside the mask `own`.

        Only those with positive `gains` are chosen. `gains` is 0 on `own`.
        """
        # An active score exceeds the sum of all inactive ones, so only spare budget is filled.
        scores = (gains / gains.sum()).nan_to_num_(0).masked_fill_(own, 2)
        return self.select(scores, constraint) & (gains > 0)

    def allows(self, mask: Tensor) -> bool:
        return self.constraint.allows(mask[: self.n_coef].view(self.shape))

    def worth(self, x: Tensor) -> Tensor:
        """Projection scores: by how much keeping each coordinate cuts the squared distance to x."""
        if self.region is None:
            return x.square()
        clamped = self.region.clamp(x)
        return (clamped * (2 * x - clamped)).clamp_(min=0)

    def project(self, x: Tensor) -> Tensor:
        """The best support for x, and on it the nearest point within the bounds and radius."""
        if self.total is not None:
            return self.with_total(x)
        x = torch.where(self.select(self.worth(x)), x, 0.0)
        return x if self.region is None else self.region.project(x)

    def with_total(self, x: Tensor) -> Tensor:
        """x with its coefficients projected, on their own support if that allows the `total`."""
        scale = 1.0 if self.objective.scale is None else self.objective.scale
        coef = self._onto_total(x[: self.n_coef] / scale)
        return torch.cat([coef * scale, x[self.n_coef :]])

    def gains(
        self, point: Point, curvature: Tensor | None = None, gradient: Tensor | None = None
    ) -> Tensor:
        """The decrease in loss from moving each coordinate alone, in bounds, at this curvature.

        Another subgradient may stand in for the point's own `gradient`.
        """
        gradient = point.gradient if gradient is None else gradient
        curvature = gradient.new_ones(()) if curvature is None else curvature
        if self.region is None:
            return gradient.square().div_(curvature).mul_(0.5).nan_to_num_(0.0)
        step = self.region.clamp(point.x - gradient / curvature) - point.x
        return (-step * (gradient + curvature * step / 2)).nan_to_num_(0.0).clamp_(min=0)

    def refit(self, support: Tensor, x: Tensor, **options: Any) -> Point:
        """The minimiser on the mask `support` and `free`, searched for from x.

        `options` go to `minimize`. The point belongs to the whole objective.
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

    def decode(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """Coefficients and intercept in the caller's units and dtype, feasible after rounding."""
        exact, intercept = self.objective.decode(x)
        dtype = self.objective.dtype
        if self.total is not None:
            exact = self._onto_total(exact.flatten()).view(self.shape)
        coef = exact.to(dtype, copy=True)
        if dtype != exact.dtype and not all_finite(coef):
            raise OverflowError(f"the coefficients are too large for {dtype}: use a wider dtype")
        if self.region is not None:
            coef = self.constraint.project(coef)
        return coef, None if intercept is None else intercept.to(dtype, copy=True)

    def link(self, point: Point) -> Link | None:
        """The `Link` that turns this point's coefficients into predictions, or None."""
        model = as_linear(self.objective)
        return None if model is None else model.fitted_link(point)

    def describe(self, support: Tensor) -> Tensor | None:
        """`GLM.describe` for the column of each of these coefficients, if there are columns."""
        model = as_linear(self.objective)
        return None if model is None else model.describe(support % self.shape[-1])

    @through_host
    def _onto_total(self, coef: Tensor) -> Tensor:
        assert isinstance(self.constraint, TopK)
        projection, exact = self.constraint.sum_projection(self.shape, coef.device), coef.double()
        mask = (coef != 0) | projection.kept
        if not (self.allows(mask) and projection.reaches(mask)):
            mask = projection.support(exact)
        return projection.onto(exact, mask).to(coef)

    def _region(self) -> Region | None:
        constraint, objective = self.constraint, self.objective
        if constraint.lower is None and constraint.upper is None and constraint.radius is None:
            return None
        like = objective.zeros()
        scale = like.new_ones(self.n_coef) if objective.scale is None else objective.scale
        lower, upper = torch.full_like(like, -math.inf), torch.full_like(like, math.inf)
        given = constraint.bounds(scale.view(self.shape))
        for side, bound in zip((lower, upper), given, strict=True):
            if bound is not None:
                side[: self.n_coef] = bound.expand(self.shape).flatten() * scale
        metric = torch.zeros_like(like)
        metric[: self.n_coef] = scale**-2
        return Region(lower, upper, metric, constraint.radius)

    def _encode(self, init: Any) -> Tensor:
        coef, intercept = (init.coef, init.intercept) if isinstance(init, Result) else (init, None)
        if isinstance(init, torch.nn.Linear):
            coef, intercept = init.weight, init.bias
        names, given = self.feature_names, getattr(init, "feature_names", None)
        if names and given and given != names and set(given) == set(names):
            coef = coef[..., ByName(tuple(given), tuple(range(len(given)))).arranged(names, "init")]
        dtype = wide_dtype(self.device)
        coef = as_finite(in_feature_order(coef, names, "init"), "init", dtype, self.device)
        if coef.shape not in (self.shape, (1, *self.shape)):
            raise ValueError(
                f"init must have the coefficients' shape, {tuple(self.shape)}, "
                f"got {tuple(coef.shape)}"
            )
        if intercept is not None:
            intercept = as_finite(intercept, "the intercept of init", dtype, self.device)
        return self.objective.encode(coef.reshape(self.shape), intercept)
