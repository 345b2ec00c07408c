"""The loss around one point: its curvature, a working set, and the quadratic model on that."""

from __future__ import annotations

import math
from functools import cached_property
from itertools import chain

import torch
from torch import Tensor

from torchsparse_opt.linalg.cholesky import is_semidefinite, positive_definite
from torchsparse_opt.linalg.schur import dependence_tol, principal
from torchsparse_opt.linalg.topk import top_mask
from torchsparse_opt.objectives import Point
from torchsparse_opt.objectives.minimize.newton import minimize
from torchsparse_opt.objectives.regularized import (
    Regularized,
    RegularizedPoint,
    Ridge,
)
from torchsparse_opt.objectives.structure import as_quadratic, linear_point
from torchsparse_opt.objectives.tolerances import loss_scale
from torchsparse_opt.solvers.classic.steps.units import unit_limit, unit_totals, whole_units
from torchsparse_opt.solvers.flops import ENTRY_FLOPS, OP_FLOPS, evaluation_flops
from torchsparse_opt.solvers.gains import coordinate_gains
from torchsparse_opt.solvers.problem import Problem
from torchsparse_opt.solvers.stopping import noise, resolution

from .batches.ball import BallBatch
from .batches.base import Batch
from .batches.linear import LinearBatch
from .batches.quadratic import QuadraticBatch
from .constants import (
    MAX_HOST_COORDINATES,
    MAX_WORKING_SET,
    NEGLIGIBLE_FLOPS,
    ROUND_FLOPS,
    THRESHOLD_STEPS,
    TRIAL_TOL,
)
from .secant import Curvature, SecantPoint, estimate_curvature, positive
from .space import Space
from .supports import SupportBatch
from .tails import secant_hessian

WorkingSet = tuple[Tensor, Tensor]  # coordinates, with the free ones first, and their Hessian


class LocalModel:
    """A fitted point with its curvature, from which working sets and quadratic models are built.

    `known` is the curvature at an earlier point, from which `curvature` is estimated.
    """

    def __init__(
        self, problem: Problem, point: Point, known: Curvature | None = None, stream: int = 0
    ) -> None:
        self.problem, self.objective, self.point = problem, problem.objective, point
        self.known, self.stream, self.linear = known, stream, linear_point(point)
        self.resolution = resolution(problem, point.value)
        self.noise = noise(problem, point.value)
        self.fixed = problem.n_free
        self.radius = problem.region is not None and problem.region.radius is not None
        self.exact = self.objective.quadratic and not self.radius  # the model is the loss

    @cached_property
    def loss_scale(self) -> float:
        """The scale of the loss here."""
        value, first = self.point.value, self.problem.start.value
        return (loss_scale(self.objective, value, first) if value < first else abs(value)) or 1.0

    @property
    def heavy_tails(self) -> bool:
        """Whether a few rows set a typical column's curvature, so that Newton steps fall short."""
        return self.linear is not None and self.linear.objective.heavy_tails

    @property
    def full_size(self) -> int:
        """The number of units in a support that uses up the budget."""
        problem, limit = self.problem, unit_limit(self.problem)
        kept = self.fixed - (self.objective.size - problem.n_coef)
        return problem.capacity - kept if limit is None else limit

    @cached_property
    def support(self) -> Tensor:
        """The mask of the units in use, and of the free coordinates."""
        return whole_units(self.problem, self.point.x != 0) | self.problem.free

    @cached_property
    def curvature(self) -> Curvature:
        point, smoothed = self.point, self.point.smoothed
        if self.known is not None and self.objective.quadratic and smoothed is point:
            return self.known
        if smoothed is not None:
            # A rough diagonal will do, unless the constraint selects by it or X is heavy-tailed.
            needed = self.heavy_tails or unit_limit(self.problem) is None
            exact = needed and self.objective.cost <= NEGLIGIBLE_FLOPS / 2
            if (diagonal := smoothed.diagonal if exact else smoothed.rough_diagonal) is not None:
                return positive(diagonal), smoothed is not point
        return estimate_curvature(
            point, self.known, self.loss_scale, self.problem.generator(self.stream)
        )

    @cached_property
    def ridge(self) -> Tensor | None:
        """The ridge that has the effect of the radius here; None if there is no radius."""
        point, region = self.point, self.problem.region
        return region.ridge(point.x, point.gradient, loose=True) if region and self.radius else None

    @cached_property
    def curved(self) -> Point:
        """The point whose Hessian the model uses: smoothed if nonsmooth, ridged under a radius."""
        point = self.point.smoothed
        if point is None:
            scales, nonsmooth = self.curvature
            point = SecantPoint(self.point, scales, self.loss_scale) if nonsmooth else self.point
        if self.ridge is None:
            return point
        return RegularizedPoint(Regularized(self.objective, Ridge(self.ridge)), point)

    @cached_property
    def gains(self) -> Tensor:
        """Each inactive coordinate's gain if nothing else moves. This takes the pass over X."""
        diagonal = self.curvature[0] if self.ridge is None else self.curvature[0] + self.ridge
        return coordinate_gains(self.problem, self.point, diagonal).masked_fill_(self.support, 0)

    def block_work(self, rows: int, columns: int) -> float:
        """The cost of a block of the Hessian."""
        objective = self.objective
        if objective.rows is not None:
            return objective.rows * rows * columns
        if self.curvature[1]:  # each row takes a gradient of its own
            return rows * evaluation_flops(objective)
        return rows * (objective.cost + OP_FLOPS * (not objective.quadratic))

    def model_work(self, size: int) -> float:
        """The cost of a quadratic model on `size` coordinates."""
        return self.block_work(size, size) + 5 * ENTRY_FLOPS * size**2

    def best(self, scores: Tensor, count: float) -> Tensor:
        """The mask of about `count` coordinates of high score, in whole units."""
        problem = self.problem
        if unit_limit(problem) is not None:
            best = top_mask(unit_totals(problem, scores), int(count))
            return whole_units(problem, best & (scores > 0))
        # Those that the constraint allows together, or beside the larger active ones, come first.
        first = self._thresholded | (problem.select(scores) & (scores > 0))
        scores = unit_totals(problem, scores + scores.max() * first)
        return first | (top_mask(scores, int(count)) & (scores > 0))

    def renew(self, old: WorkingSet | None, scores: Tensor, fresh: int, most: int) -> WorkingSet:
        """The next working set: the support, `fresh` new candidates, and the best of `old`.

        It has up to `most` coordinates. A constant Hessian is extended rather than recomputed. All
        coordinates are taken if a round affords that, since no gradient shows the columns that help
        only together.
        """
        free, size = self.problem.free, self.objective.size
        narrow = self.exact and size <= MAX_WORKING_SET + self.fixed
        whole = self.model_work(size) <= (ROUND_FLOPS if narrow else NEGLIGIBLE_FLOPS)
        if old is None or not self.exact:
            chosen = ~free if whole else (self.support | self.best(scores, fresh)) & ~free
            return self.on(chosen)
        indices, H = old
        held = torch.zeros_like(free).index_fill_(0, indices, True)
        added = ((self.best(scores * ~held, fresh) | self.support) & ~held).nonzero()[:, 0]
        if len(indices) + len(added) > most and not whole:
            stay = self.best(scores * held, most - len(added) - self.problem.capacity - self.fixed)
            places = (stay | self.support)[indices].nonzero()[:, 0]
            indices, H = indices[places], principal(H, places)
        if not len(added):
            return indices, H
        corner, cross = self.point.hessian(added, added), self.point.hessian(added, indices)
        H = torch.cat([torch.cat([H, cross.T], 1), torch.cat([cross, corner], 1)])
        return torch.cat([indices, added]), H

    def listed(self, chosen: Tensor) -> Tensor:
        """The free coordinates, and then the others of this mask."""
        free = self.problem.free
        indices = (chosen | free).nonzero()[:, 0]
        return indices[free[indices].byte().argsort(descending=True, stable=True)]

    def on(self, chosen: Tensor) -> WorkingSet:
        """The working set of this mask, with a Hessian that is made convex if need be."""
        indices = self.listed(chosen)
        H = self.curved.hessian(indices, indices)
        if not self.objective.convex:
            H = ((H + H.T) / 2).nan_to_num_(0, 0, 0)
            if not is_semidefinite(H, dependence_tol(self.objective.eps) / 2):
                H = positive_definite(H)
            H = H + ((H.diagonal() == 0) * self.curvature[0][indices]).diag()
        return indices, H

    def secant(self, working_set: WorkingSet) -> WorkingSet:
        """The working set with a secant Hessian for heavy-tailed columns; otherwise unchanged."""
        point, (indices, H) = linear_point(self.curved), working_set
        if not (self.heavy_tails and self.objective.convex) or self.curvature[1]:
            return working_set
        if not (point and point.response.family.by_rows and len(H)):
            return working_set
        return indices, secant_hessian(point, indices, H, self.fixed)

    def model(self, working_set: WorkingSet, serial: bool = False) -> SupportBatch:
        """The point's support as a batch of one, on the quadratic model of the working set.

        If its moves will be `serial`, a small model leaves the accelerator for the host.
        """
        problem, (indices, H) = self.problem, working_set
        point, region = self.curved, problem.region
        if region and self.ridge is not None and BallBatch.serves(point, indices, H, self.ridge):
            batch: QuadraticBatch = BallBatch(point, indices, region, H, self.ridge)
        else:
            host = serial and len(H) <= MAX_HOST_COORDINATES and self._portable
            batch = QuadraticBatch(point, indices, region, H, self.fixed, host)
        explained = float(batch.constant) - self.point.value
        rounding = 64 * torch.finfo(H.dtype).eps * abs(explained)
        return SupportBatch.at_point(
            batch, Space(problem, batch.places), max(self.resolution, rounding)
        )

    def batch(self, indices: Tensor) -> Batch | None:
        """Batched refits of the true loss among `indices`; None if the loss has no such form."""
        point, region = self.point, self.problem.region
        if self.linear is not None:
            return LinearBatch(self.linear, indices, region)
        if as_quadratic(self.objective) is None:
            return None
        H = point.hessian(indices, indices)
        if region and self.radius:
            return BallBatch(point, indices, region, H)
        return QuadraticBatch(point, indices, region, H, fixed=0)

    def on_loss(self, model: SupportBatch) -> SupportBatch | None:
        """The point's support on the true loss and `model`'s working set; None if not batchable."""
        batch = self.batch(model.space.indices)
        return None if batch is None else SupportBatch.at_point(batch, model.space, self.resolution)

    def adopt(self, found: SupportBatch) -> Point:
        """The true minimum on one support, started from its fit or, if lower, from the point."""
        problem, batch, fit, x = self.problem, found.batch, found.fits, self.point.x
        if not isinstance(batch, QuadraticBatch):
            x = batch.lift(fit)[0]
            return problem.refit(x != 0, x, tol=TRIAL_TOL)
        if self.exact:
            guess = batch.lift(fit)[0]
            if problem.region is None or problem.region.contains(guess):
                return self.objective.at(guess)
        inside, indices, guess = batch.entries(fit)
        part, region = self.objective.restrict(indices), problem.region
        region, tried = region and region.restrict(indices), []
        enough = self.point.value  # a guess that beats the point beats any truncation of it
        for values in chain([guess], (other[indices] for other in (x, problem.start.x))):
            tried.append(part.at(values if region is None else region.project(values)))
            if _finite_loss(start := min(tried, key=_finite_loss)) < enough:
                break
            enough = math.inf
        inverse = None
        if self.point.smoothed is not self.point:  # Hessians are expensive, or of no use
            inverse = torch.cholesky_inverse(batch.factor(inside[None], fit)[0])
        fitted = minimize(part, start, region, tol=TRIAL_TOL, inverse=inverse)
        stalled = not start.value - fitted.value > TRIAL_TOL * self.loss_scale
        if stalled and start is not tried[0] and self.curvature[1]:  # as at a very nonsmooth point
            again = minimize(part, tried[0], region, tol=TRIAL_TOL, inverse=inverse)
            fitted = min(fitted, again, key=_finite_loss)
        return fitted.extended(self.objective, indices)

    def improved_by(self, trial: Point) -> bool:
        """Whether `trial` is a real improvement on the point.

        Fits are loose, so a slightly lower loss on the same support is no gain. On a nonsmooth loss
        a fit's error is of the order of its tolerance, and not of the square.
        """
        gain = self.point.value - trial.value
        if not gain > self.resolution:
            return False
        if gain > TRIAL_TOL * self.loss_scale:
            return True
        if torch.equal(trial.x != 0, self.point.x != 0):
            return False
        return not self.curvature[1] or trial.value < self._least_on_support

    @cached_property
    def _thresholded(self) -> Tensor:
        """The mask of the inactive coordinates that steps of hard thresholding would select."""
        sizes = self.point.x.square() * self.curvature[0] / 2
        chosen = [self.problem.select(step * self.gains + sizes) for step in THRESHOLD_STEPS]
        return torch.stack(chosen).any(0) & ~self.support

    @cached_property
    def _least_on_support(self) -> float:
        return self.problem.refit(self.support, self.point.x).value

    @cached_property
    def _portable(self) -> bool:
        """Whether the model is on an accelerator, and its moves need nothing else from there."""
        problem, x = self.problem, self.point.x
        if x.is_cpu or x.dtype != torch.float64 or problem.region is not None:
            return False
        entries = problem.partition is not None and problem.partition.labels is None
        return entries and self.point.smoothed is self.point


def _finite_loss(point: Point) -> float:
    return point.value if math.isfinite(point.value) else math.inf
