"""An objective with a quadratic penalty on one linear equation."""

from __future__ import annotations

from functools import cached_property

from torch import Tensor

from .base import Modified, Objective, Point, inherit, pick


class Penalized(Modified):
    """f(x) + ½(normalᵀx − target)², in the search coordinates of f."""

    def __init__(self, plain: Objective, normal: Tensor, target: float) -> None:
        self.plain, self.normal, self.target = plain, normal, target
        inherit(self, plain, plain.size)
        self.shape, self.scale, self.ranks = plain.shape, plain.scale, plain.ranks

    def at(self, x: Tensor) -> Point:
        return PenalizedPoint(self, x)

    def restrict(self, indices: Tensor) -> Objective:
        return Penalized(self.plain.restrict(indices), self.normal[indices], self.target)

    def zeros(self) -> Tensor:
        return self.plain.zeros()


class PenalizedPoint(Point):
    objective: Penalized

    def __init__(self, objective: Penalized, x: Tensor, plain: Point | None = None) -> None:
        super().__init__(objective, x)
        self.plain, self.normal = plain or objective.plain.at(x), objective.normal
        self.residual = self.normal @ x - objective.target

    @cached_property
    def value(self) -> float:
        return self.plain.value + float(self.residual) ** 2 / 2

    @cached_property
    def gradient(self) -> Tensor:
        return self.plain.gradient + self.residual * self.normal

    @cached_property
    def diagonal(self) -> Tensor | None:
        return None if self.plain.diagonal is None else self.plain.diagonal + self.normal.square()

    @cached_property
    def rough_diagonal(self) -> Tensor | None:
        rough = self.plain.rough_diagonal
        return None if rough is None else rough + self.normal.square()

    @cached_property
    def smoothed(self) -> Point | None:
        if (plain := self.plain.smoothed) is None:
            return None
        return self if plain is self.plain else PenalizedPoint(self.objective, self.x, plain)

    def partial(self, indices: Tensor) -> Tensor:
        return self.plain.partial(indices) + self.residual * self.normal[indices]

    def _hvp(self, v: Tensor) -> Tensor:
        return self.plain.hvp(v).addr(v @ self.normal, self.normal)

    def hessian(self, rows: Tensor | None = None, cols: Tensor | None = None) -> Tensor:
        return self.plain.hessian(rows, cols).addr(pick(self.normal, rows), pick(self.normal, cols))
