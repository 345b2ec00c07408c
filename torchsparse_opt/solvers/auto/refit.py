"""Fits of the true loss, scored by its curvature and, where that misleads, by its values."""

from __future__ import annotations

import math
from functools import cached_property

import torch
from torch import Tensor

from torchsparse_opt.linalg.cholesky import damped, jitter
from torchsparse_opt.linalg.topk import top_mask
from torchsparse_opt.objectives import Point
from torchsparse_opt.objectives.minimize.newton import factorable
from torchsparse_opt.solvers.problem import Problem
from torchsparse_opt.solvers.stopping import margin

from . import effort
from .budget import Budget
from .effort import Meter
from .fit import Fit
from .model import Model, ModelFit
from .schur import Schur

TRIAL_TOL = 1e-3  # leaves an error of about its square, which is enough to compare supports
FINALISTS = 3
SHORTLIST = 200
SHORTLIST_ENTRIES = 2**17
CHEAP = 5.0  # the work up to which every column is scored exactly


class TrueFit(Fit):
    """A point of the whole objective that minimises the loss on its support."""

    def __init__(self, point: Point, budget: Budget, meter: Meter) -> None:
        self.point, self.budget, self.meter = point, budget, meter
        self.problem, self.objective = budget.problem, point.objective
        self.mask = budget.units(point.x != 0)
        self.loss = point.value if math.isfinite(point.value) else math.inf
        self.resolution = resolution(self.problem, self.loss)
        self.finalists = 1 if self.objective.quadratic or point.probes else FINALISTS

    def moved(self, mask: Tensor) -> TrueFit:
        return self.refitted(self.budget.entries(mask), self.point.x)

    def refitted(self, entries: Tensor, x: Tensor) -> TrueFit:
        # A radius takes several minimisations, and a flat loss many steps of BFGS.
        toil = 8 if self.flat or self.problem.constraint.radius is not None else 1
        self.meter.work += toil * effort.refit(self.objective, int(entries.sum()))
        point = self.problem.refit(entries, x, tol=TRIAL_TOL)
        if not math.isfinite(point.value):  # x lies outside the domain of the loss
            point = self.problem.refit(entries, self.problem.start.x, tol=TRIAL_TOL)
        height = self.objective.height(self.loss, self.problem.start.value)
        if not self.objective.quadratic and abs(point.value - self.loss) < TRIAL_TOL * height:
            point = self.problem.refit(entries, point.x, tol=TRIAL_TOL**2)  # a close call
        return TrueFit(point, self.budget, self.meter)

    def adopt(self, found: ModelFit) -> TrueFit:
        """The true fit on a support that was found on a model."""
        values = found.model.origin.index_add(0, found.schur.inside, found.x)
        x = torch.zeros_like(self.point.x).index_copy_(0, found.model.indices, values)
        if self.objective.quadratic:
            return TrueFit(self.objective.at(x), self.budget, self.meter)
        support = x != 0
        if not self.objective.at(x).value < self.loss:  # where the model fails, x can be wild
            x = self.point.x
        return self.refitted(support, x)

    def beats(self, other: Fit) -> bool:
        # Trials are fitted loosely, so a lower loss on the same support is no progress.
        return super().beats(other) and not torch.equal(self.mask, other.mask)

    @cached_property
    def inside(self) -> Tensor:
        return self.budget.entries(self.mask).nonzero()[:, 0]

    @cached_property
    def schur(self) -> Schur | None:
        """None if the support is too large to factor, or the loss is not convex on it."""
        if not factorable(self.objective, len(self.inside)):
            return None
        k = len(self.inside)
        self.meter.work += effort.block(self.objective, k, k) + effort.factorization(k)
        H = self.point.hessian(self.inside, self.inside)
        factor, failed = torch.linalg.cholesky_ex(damped(H, jitter(H.dtype)))
        return None if failed else Schur(factor, self.inside)

    @property
    def large(self) -> bool:
        """Whether a full support is too large to factor."""
        return not factorable(self.objective, self.problem.capacity)

    @cached_property
    def flat(self) -> bool:
        """Whether the loss is known to have no curvature here, as a piecewise linear one."""
        if self.objective.quadratic or self.point.rough_diagonal is None:
            return False
        return not self.point.rough_diagonal.any()

    @cached_property
    def curvature(self) -> Tensor | None:
        exact = effort.products(self.objective.cost) <= CHEAP
        diagonal = self.point.diagonal if exact else self.point.rough_diagonal
        return None if diagonal is None else diagonal.abs().masked_fill_(diagonal == 0, 1)

    @cached_property
    def costs(self) -> Tensor:
        if self.schur is None:
            return self.rough_costs
        return self.schur.costs(self.point.x[self.inside], self.budget)

    @property
    def rough_costs(self) -> Tensor:
        """The costs if nothing else moves."""
        curvature = 1 if self.curvature is None else self.curvature
        return self.budget.total(self.point.x.square() * curvature / 2)

    @cached_property
    def marginal(self) -> Tensor:
        """Each outside coordinate's gain if nothing else moves. This is the pass over the data."""
        self.meter.work += 2 * effort.CALL + effort.products(self.objective.cost)
        return self.problem.gains(self.point, self.curvature).index_fill_(0, self.inside, 0)

    def sees_all(self, allowance: float) -> bool:
        """Whether `shadow` can be had for this much work."""
        if self._shadow_work > allowance or self.budget.unit is not None:
            return False
        return self.schur is not None and self.point.diagonal is not None

    @cached_property
    def shadow(self) -> Tensor:
        assert self.schur is not None
        self.meter.work += self._shadow_work
        return self.schur.root @ self.point.hessian(self.inside)

    @cached_property
    def remainder(self) -> Tensor:
        assert self.schur is not None and self.curvature is not None
        return self.schur.remainder(self.curvature, self.shadow)

    @cached_property
    def gains(self) -> Tensor:
        if not math.isfinite(self.loss):
            return torch.zeros_like(self.budget.total(self.point.x))
        scores = self.marginal
        if self.schur is None:
            return self.budget.total(scores)
        if self.budget.unit is not None:
            return self._group_gains()
        if self.sees_all(CHEAP):
            scores = self.problem.gains(self.point, self.remainder).index_fill_(0, self.inside, 0)
        if self.objective.quadratic or self.problem.region is not None:
            return scores
        return self._probed(scores)

    @property
    def _shadow_work(self) -> float:
        k = len(self.inside)
        return effort.products(self.objective.cost, k) + effort.table(k, self.objective.size)

    def _probed(self, scores: Tensor) -> Tensor:
        """Far from its minimum a quadratic model ranks badly: try a shortlist on the true loss."""
        assert self.schur is not None
        if not self.point.probes:
            return scores
        rows = self.objective.rows or 1
        half = max(8, min(SHORTLIST, SHORTLIST_ENTRIES // rows) // 2)
        steep = self.point.gradient.abs() * (scores > 0)
        listed = (top_mask(scores, half) | top_mask(steep, half)) & (scores > 0)
        shortlist = listed.nonzero()[:, 0]
        if self.sees_all(CHEAP):
            shadow = self.shadow[:, shortlist]
        else:
            shadow = self.schur.root @ self.point.hessian(self.inside, shortlist)
        self.meter.work += 16 * effort.products(10 * len(shortlist) * rows)
        # Each candidate moves once with the insiders' response to it, and once alone.
        response = shadow.T @ self.schur.root
        lines = (self.point.probe(shortlist, self.inside, r) for r in (response, 0 * response))
        exact = torch.maximum(*lines)
        return (scores * 1e-3).index_copy_(0, shortlist, exact.clamp_(min=0))

    def _group_gains(self) -> Tensor:
        """Exact under the quadratic model for the most promising groups."""
        scores = self.budget.total(self.marginal)
        count = max(2, SHORTLIST * len(scores) // self.objective.size)
        near = self.mask | self.budget.rivals(scores, count)
        indices = self.budget.entries(near).nonzero()[:, 0]
        if self.problem.region is not None or not factorable(self.objective, len(indices) // 2):
            return scores
        self.meter.work += effort.block(self.objective, len(indices), len(indices))
        model = self.model(indices, self.point.hessian(indices, indices))
        return torch.zeros_like(scores).masked_scatter_(near, model.fit(self.mask[near]).gains)

    def model(self, indices: Tensor, H: Tensor) -> Model:
        return Model(self.point, H, self.budget.on(indices), self.resolution, self.meter)


def resolution(problem: Problem, loss: float) -> float:
    """The least decrease from this loss that counts."""
    if not math.isfinite(loss):
        return 0.0
    eps = problem.objective.eps
    return max(margin(problem, loss), eps**1.5 * abs(problem.start.value))
