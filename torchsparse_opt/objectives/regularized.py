"""An objective with a convex quadratic added: a ridge, or the square of one linear equation."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .base import Derived, Objective, Point, pick


class Ridge(NamedTuple):
    """½Σⱼ diagonalⱼ·xⱼ²."""

    diagonal: Tensor

    def restrict(self, indices: Tensor) -> Ridge:
        return Ridge(self.diagonal[indices])

    def value(self, x: Tensor) -> float:
        return float((self.diagonal * x) @ x) / 2

    def gradient(self, x: Tensor) -> Tensor:
        return self.diagonal * x

    def hvp(self, v: Tensor) -> Tensor:
        return self.diagonal * v

    def hessian(self, rows: Tensor | None, cols: Tensor | None) -> Tensor:
        every = torch.arange(len(self.diagonal), device=self.diagonal.device)
        return (pick(every, rows)[:, None] == pick(every, cols)) * pick(self.diagonal, cols)


class SquaredResidual(NamedTuple):
    """½(normalᵀx − target)²."""

    normal: Tensor
    target: float

    @property
    def diagonal(self) -> Tensor:
        return self.normal.square()

    def restrict(self, indices: Tensor) -> SquaredResidual:
        return SquaredResidual(self.normal[indices], self.target)

    def value(self, x: Tensor) -> float:
        return float(self.normal @ x - self.target) ** 2 / 2

    def gradient(self, x: Tensor) -> Tensor:
        return (self.normal @ x - self.target) * self.normal

    def hvp(self, v: Tensor) -> Tensor:
        return (v @ self.normal).outer(self.normal)

    def hessian(self, rows: Tensor | None, cols: Tensor | None) -> Tensor:
        return pick(self.normal, rows).outer(pick(self.normal, cols))


class Regularized(Derived):
    """`inner` plus a `penalty` on its search coordinates."""

    def __init__(self, inner: Objective, penalty: Ridge | SquaredResidual) -> None:
        super().__init__(inner, inner.size)
        self.shape, self.scale, self.ranks = inner.shape, inner.scale, inner.ranks
        self.penalty = penalty

    def at(self, x: Tensor) -> Point:
        return RegularizedPoint(self, self.inner.at(x))

    def restrict(self, indices: Tensor) -> Objective:
        return Regularized(self.inner.restrict(indices), self.penalty.restrict(indices))

    def zeros(self) -> Tensor:
        return self.inner.zeros()


class RegularizedPoint(Point):
    objective: Regularized

    def __init__(self, objective: Regularized, inner: Point) -> None:
        super().__init__(objective, inner.x)
        self.inner, self.penalty = inner, objective.penalty

    @cached_property
    def value(self) -> float:
        return self.inner.value + self.penalty.value(self.x)

    @cached_property
    def gradient(self) -> Tensor:
        return self.inner.gradient + self.penalty.gradient(self.x)

    @cached_property
    def diagonal(self) -> Tensor | None:
        diagonal = self.inner.diagonal
        return None if diagonal is None else diagonal + self.penalty.diagonal

    @cached_property
    def rough_diagonal(self) -> Tensor | None:
        rough = self.inner.rough_diagonal
        return None if rough is None else rough + self.penalty.diagonal

    @cached_property
    def smoothed(self) -> Point | None:
        if (inner := self.inner.smoothed) is None:
            return None
        return self if inner is self.inner else RegularizedPoint(self.objective, inner)

    def partial(self, indices: Tensor) -> Tensor:
        return self.inner.partial(indices) + self.penalty.gradient(self.x)[indices]

    def _hvp(self, v: Tensor) -> Tensor:
        return self.inner.hvp(v) + self.penalty.hvp(v)

    def hessian(self, rows: Tensor | None = None, cols: Tensor | None = None) -> Tensor:
        return self.inner.hessian(rows, cols) + self.penalty.hessian(rows, cols)
