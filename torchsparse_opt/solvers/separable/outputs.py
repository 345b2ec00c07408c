"""Outputs that share a Hessian, reduced to the form that the all-columns search takes."""

from __future__ import annotations

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsparse_opt.linalg.cholesky import damped, jitter
from torchsparse_opt.objectives.structure import as_linear, as_quadratic, linear_point
from torchsparse_opt.runtime.modes import matmul_is_rounded
from torchsparse_opt.solvers.problem import Problem

from .fits import Fits, Layout
from .losses import Gram
from .search import Chunk, Start
from .stepwise import Supports


class Outputs:
    """The quadratics ½xᵀGx − bᵀx of `stepwise`, one for each output.

    The columns that all outputs use for free, the intercept and `keep`, are eliminated.

    Attributes:
        unspanned: the fraction of each column's squared norm outside the span of `keep`, by which G
            is scaled; or None.
    """

    def __init__(self, problem: Problem, layout: Layout, gram: Gram) -> None:
        objective, (H, g, self.intercepts, _) = problem.objective, gram
        self.layout, (self.count, self.p) = layout, problem.shape
        self.most, self.limits = layout.most, layout.limits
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
        if model := as_linear(objective):  # a ridge gives even a constant column some curvature
            live &= model.column_spread[: self.p] > 0
        self.scale = H.diagonal().rsqrt().where(live, 0.0)
        self.G = F.pad(H * self.scale * self.scale[:, None], (0, 1, 0, 1))
        self.unspanned = None
        if problem.n_free > len(self.intercepts):
            self.unspanned = F.pad((H.diagonal() / unit[: self.p]).where(live, 0.0), (0, 1))
        self._gradients = g
        # Ranking the inactive columns is bound by memory. Its check assumes all float32's digits.
        self._scoring = self.G if matmul_is_rounded(self.G.device) else self.G.float()

    def solve(
        self, x: Tensor | None, rows: slice, effort: float, greedy: bool, generator: torch.Generator
    ) -> tuple[Fits, Tensor]:
        """These outputs' fits, warm-started from x if given, and which are ill-conditioned."""
        (b, unit), start = self._b(rows), self._start(x, rows)
        chunk = Chunk(self.G, self._scoring, b, self.limits[rows], self.most)
        if effort and self.most:
            found = chunk.search(start, effort, generator)
        else:
            found = chunk.pursue(start._replace(weights=None if greedy else self.unspanned), greedy)
        self._scoring = chunk.scoring
        inexact = (found.inflation > torch.finfo(b.dtype).eps ** -0.4).any(0)
        return self._fits(rows, found.inside.T, _significant(found).T * unit), inexact

    def _b(self, rows: slice) -> tuple[Tensor, Tensor]:
        """These outputs' linear terms, each divided by its largest magnitude, and the divisors."""
        gradients = self._gradients[rows]
        b = gradients.new_empty(len(gradients), self.p + 1)
        torch.mul(gradients, -self.scale, out=b[:, :-1])
        b[:, -1] = 0
        unit = b.amax(1, keepdim=True).maximum(b.amin(1, keepdim=True).neg_())
        return b.div_(unit.clamp_(min=torch.finfo(b.dtype).tiny)), unit

    def _start(self, x: Tensor | None, rows: slice) -> Start:
        """The counted non-zeros of these outputs in the search coordinates x; none without x."""
        if x is None:
            return Start(self.limits[rows].expand(0, -1), self.most)
        used = (self._coef(x)[rows] != 0) & (self.scale != 0)
        columns = torch.arange(self.p, device=x.device).where(used, self.p)
        sizes = used.sum(1, keepdim=True)
        width, missing = torch.cat([sizes, self.limits[rows, None] - sizes], 1).amax(0).tolist()
        return Start(columns.topk(width, largest=False).values.T, missing)

    def _fits(self, rows: slice, inside: Tensor, values: Tensor) -> Fits:
        """Fits with `values` at `inside` and optimal free coefficients. No loss is set."""
        columns = inside.clamp(max=self.p - 1)
        values = values.where(inside < self.p, 0.0) * self.scale[columns]
        inside = inside.where(values != 0, self.layout.null)
        if len(self.fixed):
            fixed = self.base[rows] - (self.coupling.T[columns] * values[..., None]).sum(1)
            if len(self.intercepts):
                fixed[:, -1] += self.intercepts[rows]
            inside = torch.cat([self.fixed.expand(len(inside), -1), inside], 1)
            values = torch.cat([fixed, values], 1)
        outputs = torch.arange(self.count, device=values.device)[rows]
        fits = Fits(outputs, inside, values, torch.full_like(outputs, math.nan, dtype=values.dtype))
        return self.layout.widened(fits, 1)

    def _coef(self, x: Tensor) -> Tensor:
        return x[: self.count * self.p].view(self.count, self.p)


def expansion(problem: Problem) -> Gram:
    """The Gram matrix, gradients and losses of a quadratic objective at the empty model."""
    objective, (outputs, p) = as_linear(problem.objective), problem.shape
    if explicit := as_quadratic(problem.objective):
        return Gram(explicit.H, -explicit.b, explicit.b[0, :0], explicit.b.new_zeros(outputs))
    assert objective is not None
    moved = problem.init is not None or problem.constraint.keep is not None
    point = (not moved and linear_point(problem.start)) or objective.at(objective.zeros())
    design, response = objective.design, objective.response
    H = objective.total(design.gram(point.eta_hessian.weights[0], None, None))
    if objective.ridge is not None:
        H.diagonal()[:p] += objective.ridge[:p]
    copied = (dense := design.as_dense()) is not None and dense.scaling is None
    if copied and design.shape[1] == p:  # the loop has this gradient already
        gradients = point.gradient.view(-1, p)
    else:  # gathered columns are as precise as H. A pass over X may be less so
        if not copied:
            design = design.subset(torch.arange(design.shape[1], device=problem.device))
        slopes = response.family.gradient(point.eta, response.y, response.weights)
        gradients = objective.total(design.rmatvec(slopes))
    losses = objective.total(response.means(response.family.loss(point.eta, response.y)))
    return Gram(H, gradients, point.x[problem.n_coef :], losses)


def _significant(supports: Supports) -> Tensor:
    """The coefficients, without those that are only the rounding of an exact fit."""
    rounding = torch.finfo(supports.x.dtype).eps ** 1.5 * supports.explained
    return supports.x.masked_fill(supports.costs <= rounding, 0)
