"""Curvature estimates for a loss that is known only through autograd, and may be nonsmooth."""

from __future__ import annotations

import math
from functools import cached_property

import torch
from torch import Tensor

from torchsparse_opt.objectives import Point

# The fraction of the loss scale that a finite difference spans, to cross many nonsmooth points.
SECANT_SPAN = 0.1
PROBES_PER_ROUND = 16  # products per equilibration round, which give each scale to about 20%
MAX_ROUNDS = 12  # of equilibration; each halves the logarithm of the error

Curvature = tuple[Tensor, bool]  # a positive diagonal estimate; whether the loss is nonsmooth


class SecantPoint(Point):
    """A point whose Hessian is that of a smoothed loss: differences of gradients over long steps.

    `scales` is a rough diagonal of that Hessian, which sets the steps' lengths.
    """

    def __init__(self, point: Point, scales: Tensor, loss_scale: float) -> None:
        super().__init__(point.objective, point.x)
        self.point, self.scales, self.loss_scale = point, scales, loss_scale

    @cached_property
    def value(self) -> float:
        return self.point.value

    @cached_property
    def gradient(self) -> Tensor:
        return self.point.gradient

    def _hvp(self, v: Tensor) -> Tensor:
        """Central differences, as fits lie on nonsmooth points; one-sided at a domain's edge."""
        steps = (2 * SECANT_SPAN * self.loss_scale / (v.square() @ self.scales)).sqrt()[:, None]
        sides = []
        for step in (steps, -steps):
            moved = torch.stack([self.objective.at(x).gradient for x in self.x + step * v])
            sides.append(((moved - self.gradient) / step).nan_to_num(math.nan, math.nan, math.nan))
        return torch.stack(sides).nanmean(0).nan_to_num(0)


def estimate_curvature(
    point: Point, known: Curvature | None, loss_scale: float, generator: torch.Generator
) -> Curvature:
    """The curvature at `point`, updated from an earlier one. A nonsmooth loss stays nonsmooth."""
    scales, nonsmooth = known or (torch.ones_like(point.x), False)
    if not nonsmooth:
        diagonal = point.rough_diagonal
        scales = equilibrate(point, scales, generator) if diagonal is None else positive(diagonal)
        nonsmooth = is_nonsmooth(point, scales, loss_scale, generator)
    return equilibrate(point, scales, generator, loss_scale) if nonsmooth else scales, nonsmooth


def positive(diagonal: Tensor) -> Tensor:
    """The absolute values, with their mean in place of any that is zero or not finite."""
    diagonal = diagonal.abs().nan_to_num_(0, 0)
    mean = diagonal.mean()
    return diagonal.where(diagonal > 0, mean.where(mean > 0, 1.0))


def is_nonsmooth(
    point: Point, scales: Tensor, loss_scale: float, generator: torch.Generator
) -> bool:
    """Whether the Hessian misses nine tenths of the curvature along a long random step."""
    unit = scales.rsqrt()
    v = _signs(point, 1, generator)[0] * unit
    local = (point.hvp(v) * unit).norm()
    if not local > 0:
        return True
    secant = SecantPoint(point, scales * local / len(v) ** 0.5, loss_scale)
    return bool((secant.hvp(v) * unit).norm() > 10 * local)


def equilibrate(
    point: Point, scales: Tensor, generator: torch.Generator, loss_scale: float | None = None
) -> Tensor:
    """A positive estimate of the Hessian's diagonal, improved from `scales`.

    Scaled by it, the Hessian's rows have about equal norms (Bradley and Murray, 2011). Unlike
    Hutchinson's estimate this is as good for the small entries as for the large. With a
    `loss_scale`, the Hessian is that of a `SecantPoint`.
    """
    for _ in range(MAX_ROUNDS):
        curved = point if loss_scale is None else SecantPoint(point, scales, loss_scale)
        signs, unit = _signs(point, PROBES_PER_ROUND, generator), scales.rsqrt()
        images = curved.hvp(signs * unit) * unit
        norms, mean = images.square().mean(0).sqrt(), (images * signs).mean(1).abs().mean()
        live = norms > 0
        ratios = torch.where(live, norms * mean / norms.mean(), mean).nan_to_num(0)
        scales = scales * ratios.clamp(1e-4, 1e4) if mean > 0 or loss_scale else scales
        if ((ratios > 1 / 3) & (ratios < 3) | ~live).all() and (live.any() or not loss_scale):
            break
    return scales


def _signs(point: Point, count: int, generator: torch.Generator) -> Tensor:
    return point.x.new_empty(count, len(point.x)).bernoulli_(generator=generator).mul_(2).sub_(1)
