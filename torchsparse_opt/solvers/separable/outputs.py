"""A problem as one small quadratic for each output, where it has that form."""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsparse_opt.constraints import PerGroup
from torchsparse_opt.constraints.arguments import HOST
from torchsparse_opt.designs.dense import Dense
from torchsparse_opt.linalg.cholesky import damped, jitter
from torchsparse_opt.objectives import GLM, Point, Quadratic
from torchsparse_opt.objectives.glm.linear import LinearPoint
from torchsparse_opt.runtime.memory import HARMLESS
from torchsparse_opt.solvers.problem import Problem

from .search import Start

LARGEST_GRAM = 16 * HARMLESS  # entries


def separates(problem: Problem) -> bool:
    """Whether the outputs are quadratics with a budget each, whose one Hessian is worth forming."""
    objective, constraint = problem.objective, problem.constraint
    if not (isinstance(objective, GLM | Quadratic) and objective.quadratic):
        return False
    if type(constraint) is not PerGroup or len(problem.shape) != 2 or problem.region is not None:
        return False
    (outputs, p), kept = problem.shape, constraint.kept(problem.shape, HOST)
    if outputs < 2 or not constraint.by_rows(problem.shape):
        return False
    if kept is not None and (kept != kept[0]).any():
        return False
    # It costs as much as p products with X, and a pursuit without it one for each non-zero.
    if isinstance(objective, Quadratic):
        return objective.H.ndim == 2
    return p**2 <= min(LARGEST_GRAM, max(HARMLESS // 4, 8 * p * problem.capacity))


class Outputs:
    """The quadratics ½xᵀGx − bᵀx of `stepwise`, one for each output.

    The columns that all outputs use for free, the intercept and `keep`, are eliminated.

    Attributes:
        limits: each output's budget, (outputs,), of which `most` is the largest.
        unspanned: the share of each column that `keep` leaves, which G is scaled by; or None.
    """

    def __init__(self, problem: Problem) -> None:
        objective, constraint = problem.objective, problem.constraint
        assert isinstance(constraint, PerGroup)
        self.count, self.p = problem.shape
        origin = problem.start if problem.init is None else objective.at(objective.zeros())
        self.origin, (H, g) = origin.x, _expansion(problem, origin)
        free = torch.cat([problem.free[: self.p], problem.free[problem.n_coef :][:1]])
        self.fixed, unit = free.nonzero()[:, 0], H.diagonal()
        if len(self.fixed):
            block = damped(H[self.fixed][:, self.fixed], 4 * len(self.fixed) * objective.eps)
            factor = torch.linalg.cholesky_ex(block)[0]
            self.coupling = torch.cholesky_solve(H[self.fixed], factor)[:, : self.p]
            self.base = -torch.cholesky_solve(g[:, self.fixed].T, factor).T
            g = g[:, : self.p].addmm(g[:, self.fixed], self.coupling, alpha=-1)
            H = H[: self.p, : self.p].addmm(H[: self.p, self.fixed], self.coupling, alpha=-1)
        live = (H.diagonal() > jitter(H.dtype) * unit[: self.p]) & ~free[: self.p]
        if isinstance(objective, GLM):  # a ridge gives even a constant column some curvature
            live &= objective.column_spread[: self.p] > 0
        self.scale = H.diagonal().rsqrt().where(live, 0.0)
        self.G = F.pad(H * self.scale * self.scale[:, None], (0, 1, 0, 1))
        self.unspanned = None
        if problem.n_free > len(self.origin) - problem.n_coef:
            self.unspanned = F.pad((H.diagonal() / unit[: self.p]).where(live, 0.0), (0, 1))
        self._gradients = g

        limits = constraint.counts(problem.shape).clamp(max=self.p)
        self.most, self.limits = int(limits.max()), limits.to(problem.device)

    def b(self, rows: slice) -> tuple[Tensor, Tensor]:
        """The linear terms of these outputs, in units (batch, 1) of each one's largest."""
        gradients = self._gradients[rows]
        b = gradients.new_empty(len(gradients), self.p + 1)
        torch.mul(gradients, -self.scale, out=b[:, :-1])
        b[:, -1] = 0
        unit = b.amax(1, keepdim=True).maximum(b.amin(1, keepdim=True).neg_())
        return b.div_(unit.clamp_(min=torch.finfo(b.dtype).tiny)), unit

    def start(self, x: Tensor | None, rows: slice) -> Start:
        """The counted non-zeros of these outputs in the search coordinates x; none without x."""
        if x is None:
            return Start(self.limits[rows].expand(0, -1), self.most)
        used = (self._coef(x)[rows] != 0) & (self.scale != 0)
        columns = torch.arange(self.p, device=x.device).where(used, self.p)
        sizes = used.sum(1, keepdim=True)
        width, missing = torch.cat([sizes, self.limits[rows, None] - sizes], 1).amax(0).tolist()
        return Start(columns.topk(width, largest=False).values.T, missing)

    def write(self, x: Tensor, rows: slice, inside: Tensor, values: Tensor) -> None:
        """Set these outputs in x to the fits with `values` at `inside`."""
        columns = inside.clamp(max=self.p - 1)
        values = values.where(inside < self.p, 0.0) * self.scale[columns]
        coef = self._coef(x)[rows].zero_().scatter_add_(1, columns, values)
        if len(self.fixed):
            fixed = self.base[rows].addmm(coef, self.coupling.T, alpha=-1)
            intercepts = x[self.count * self.p :]
            kept = len(self.fixed) - bool(len(intercepts))
            coef.index_copy_(1, self.fixed[:kept], fixed[:, :kept])
            if len(intercepts):
                intercepts[rows] = self.origin[self.count * self.p :][rows] + fixed[:, -1]

    def coordinates(self, chosen: Tensor) -> Tensor:
        """The mask of the search coordinates of the outputs in the mask `chosen`."""
        intercepts = len(self.origin) - self.count * self.p
        return torch.cat([chosen[:, None].expand(-1, self.p).flatten(), chosen[:intercepts]])

    def _coef(self, x: Tensor) -> Tensor:
        return x[: self.count * self.p].view(self.count, self.p)


def _expansion(problem: Problem, point: Point) -> tuple[Tensor, Tensor]:
    """One output's Hessian, and each one's gradient at the point. Intercepts are last."""
    objective = problem.objective
    if isinstance(objective, Quadratic):
        return objective.H, -objective.b
    assert isinstance(objective, GLM)
    assert isinstance(point, LinearPoint)
    design, response, p = objective.design, objective.response, problem.shape[1]
    H = objective.total(design.gram(point.eta_hessian.weights[0], None, None))
    if objective.ridge is not None:
        H.diagonal()[:p] += objective.ridge[:p]
    if isinstance(design, Dense) and design.shape[1] == p:  # the loop has this gradient already
        return H, point.gradient.view(-1, p)
    # Gathered columns are as precise as H. A pass over X may be less so.
    if not isinstance(design, Dense):
        design = design.subset(torch.arange(design.shape[1], device=problem.device))
    slopes = response.family.gradient(point.eta, response.y, response.weights)
    return H, objective.total(design.rmatvec(slopes))
