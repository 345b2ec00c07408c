"""The leaps-and-bounds bound for least squares (Furnival and Wilson, 1974). It needs no ridge."""

from __future__ import annotations

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsparse_opt.objectives import Point
from torchsparse_opt.objectives.glm.linear import LinearPoint
from torchsparse_opt.objectives.structure import linear_point
from torchsparse_opt.runtime.evaluations import count_evaluations

from .relaxation import Bounds, Relaxation, rounding, tighten, trivial_bounds
from .units import IN, OPEN, OUT, Units


class Leaps(Relaxation):
    """Leaps-and-bounds lower bounds on constant + ½‖Ax − t‖², where A has unit-norm columns.

    No support of a node fits better than all the units that are not out. Some open units must still
    be dropped, which costs at least as much as dropping the most expensive of them alone. Where
    only one or two more entries fit, all the choices are tried. The dual point is a residual, from
    the triangular factor R of [A, t], which keeps the digits that a Gram matrix loses.

    `damping` is the length below which a combination of columns counts as zero.
    """

    def __init__(self, units: Units, matrix: Tensor, constant: float, damping: float) -> None:
        self.units, self.constant, self.damping = units, constant, damping
        self.columns = torch.linalg.qr(matrix, mode="r").R.T.contiguous()
        self.length = float(self.columns[-1].norm())
        self.rounding = rounding(sum(matrix.shape), matrix.dtype)
        self.work = 8 * len(self.columns) ** 3

    @classmethod
    def at(cls, origin: Point, units: Units, ridge: Tensor, value: float) -> Leaps:
        """Build it at a point whose counted coordinates are zero; `value` is at most its loss."""
        if linear := linear_point(origin):
            A, t = _rows(linear, ridge)
            damping = origin.objective.eps**0.75
        else:
            A, t, noise = square_root(origin)
            damping = math.sqrt(noise)
        matrix = torch.cat([A / A.norm(dim=0), t[:, None]], 1)
        return cls(units, F.pad(matrix, (0, 0, 0, 1)), value - float(t @ t) / 2, damping)

    def start(self, x: Tensor) -> Tensor:
        return x.new_zeros(1, 0)

    def bound(self, choices: Tensor, warm: Tensor, cutoff: float) -> Bounds:
        count_evaluations(len(choices))
        units, bounds = self.units, trivial_bounds(choices, warm)
        R, order, states = self._factor(choices)
        identity = torch.eye(order.shape[1], dtype=R.dtype, device=R.device)
        inverse = torch.linalg.solve_triangular(R[:, :-1, :-1], identity, upper=True, left=False)
        x, C = (inverse @ R[:, :-1, -1:])[..., 0], inverse @ inverse.mT
        steps = x / C.diagonal(dim1=1, dim2=2)
        full, costs, norm = self._loss(R), x * steps / 2, x.norm(dim=1)
        without = full[:, None] + costs - self._error(norm[:, None] + steps.abs() * C.norm(dim=1))
        if_out = units.reduce(self._by_counted(without, order), "amax")
        if_out = if_out.nan_to_num(-math.inf).masked_fill_(choices != OPEN, -math.inf)
        bounds.priority.copy_(units.reduce(self._by_counted(costs, order)))
        # Of the room + 1 open units that cost the most to drop, at least one must be dropped.
        room = units.room(choices)
        dearest = F.pad(if_out, (0, 1), value=-math.inf).topk(units.limit + 1).values
        lower = (full - self._error(norm)).fmax(dearest.gather(1, room)[:, 0])
        last = dearest.gather(1, (room - 1).clamp(min=0))
        every = torch.arange(len(choices), device=choices.device)
        tighten(bounds, every, lower, last.where(if_out < last, -math.inf), if_out)
        rows = ((bounds.lower < cutoff) & (room[:, 0] <= 2) & (states == OPEN).any(1)).nonzero()
        if units.labels is None and len(rows := rows[:, 0]):
            if_in = self._completions(R[rows], inverse[rows], states[rows], room[rows] == 2)
            if_in = self._by_counted(if_in, order[rows])
            lower = if_in.masked_fill(choices[rows] != OPEN, math.inf).amin(1)
            tighten(bounds, rows, lower, if_in, if_out[rows])
            bounds.priority[rows] = -if_in
        if len(rows := (bounds.lower < cutoff).nonzero()[:, 0]):
            supports = units.completed(choices[rows], bounds.priority[rows])
            bounds.losses[rows] = self._loss(self._factor(torch.where(supports, IN, OUT))[0])
        return bounds

    def _factor(self, choices: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each node's QR factor R of its columns that are in, then the open ones, then t.

        Also returns the coordinates in that order, and their choices. Excluded ones are padding.
        """
        states, order = self.units.padded(choices, IN).sort(descending=True, stable=True)
        width = int((states != OUT).sum(1).max())
        states, order = states[:, :width], order[:, :width]
        present = (states != OUT).to(self.columns.dtype)
        damping = torch.diag_embed(1 - present + self.damping * present)
        columns = torch.cat([self.columns[order] * present[..., None], damping], 2)
        target = F.pad(self.columns[-1], (0, width)).expand(len(choices), 1, -1)
        return torch.linalg.qr(torch.cat([columns, target], 1).mT, mode="r").R, order, states

    def _completions(self, R: Tensor, inverse: Tensor, states: Tensor, two: Tensor) -> Tensor:
        """For each open column, a lower bound on the loss with it (and any other, if `two`)."""
        inside, closed = states == IN, states != OPEN
        projected = R * F.pad(~inside, (0, 1), value=True)[..., None]
        gram = projected.mT @ projected
        lengths = gram.diagonal(dim1=1, dim2=2)[:, :-1].sqrt()
        slopes = gram[:, :-1, -1] / lengths
        cosines = gram[:, :-1, :-1] / lengths[..., None] / lengths[:, None]
        sines = (1 - cosines.square() - self.rounding).clamp_(min=0)
        # The slope along each possible second column once the first is in, rounded up.
        partners = (slopes[:, None] - cosines * slopes[..., None]).abs_()
        partners += self.rounding * self.length
        gains = slopes.square()[..., None] + partners.square_().div_(sines)
        spans = torch.minimum(lengths[..., None], lengths[:, None]) * sines.sqrt_()
        gains = gains.where(two[..., None], slopes.square()[..., None])
        spans = spans.where(two[..., None], lengths[..., None])
        # The coefficients of the columns that are in follow those of the new ones.
        growth = 1 + (inverse * inside[:, None]).norm(dim=(1, 2))[:, None, None]
        errors = self._error(growth * (self.length + 3 * gains.sqrt() / spans))
        losses = self.constant + (gram[:, -1:, -1:] - gains) / 2 - errors
        same = torch.eye(closed.shape[1], dtype=torch.bool, device=closed.device)
        losses = losses.nan_to_num_(-math.inf)
        return losses.masked_fill_(closed[:, None] | (same & two[..., None]), math.inf).amin(2)

    def _loss(self, R: Tensor) -> Tensor:
        return self.constant + R[:, -1, -1].square() / 2

    def _error(self, norm: Tensor) -> Tensor:
        """A bound on the loss error from damping and rounding, for coefficients of this norm."""
        return 2 * (self.damping * norm) ** 2 + self.rounding * self.length * (norm + self.length)

    def _by_counted(self, values: Tensor, order: Tensor) -> Tensor:
        whole = values.new_zeros(len(values), len(self.units.indices))
        return whole.scatter_(1, order, values)[:, self.units.fixed :]


def square_root(origin: Point) -> tuple[Tensor, Tensor, float]:
    """A and t with AᵀA = H and Aᵀt = −gradient, and the noise level of H's eigenvalues.

    H is first scaled to a unit diagonal. Eigenvalues at or below the noise level are dropped.
    """
    H = origin.hessian()
    unit = H.diagonal().sqrt()
    values, vectors = torch.linalg.eigh(H / unit / unit[:, None])
    noise = len(H) * rounding(len(H), H.dtype)
    roots, vectors = values[values > noise].sqrt(), vectors[:, values > noise]
    return (vectors * roots).T * unit, -(origin.gradient / unit) @ vectors / roots, noise


def _rows(origin: LinearPoint, ridge: Tensor) -> tuple[Tensor, Tensor]:
    """The weighted rows of the design and the residual, with those of the ridge below them."""
    loss, response = origin.objective, origin.response
    roots = origin.eta_hessian.weights.expand_as(origin.eta).sqrt()
    identity = torch.eye(loss.size, dtype=roots.dtype, device=roots.device)
    A = (loss.forward(identity) * roots).flatten(1).T
    slope = response.family.gradient(origin.eta, response.y, response.weights)
    t = (slope / roots).where(roots > 0, 0).flatten()
    return torch.cat([A, identity * ridge.sqrt()]), -torch.cat([t, ridge.sqrt() * origin.x])
