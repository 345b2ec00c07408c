"""An objective with a ridge added."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from .base import Modified, Objective, Point, inherit, pick


class Ridged(Modified):
    """f(x) + ½Σⱼ ridgeⱼ·xⱼ², in the search coordinates of f."""

    def __init__(self, plain: Objective, ridge: Tensor) -> None:
        self.plain, self.ridge = plain, ridge
        inherit(self, plain, plain.size)

    def at(self, x: Tensor) -> Point:
        return RidgedPoint(self, x)

    def restrict(self, indices: Tensor) -> Objective:
        return Ridged(self.plain.restrict(indices), self.ridge[indices])

    def vanishes(self, value: float) -> bool:
        return self.plain.vanishes(value)


class RidgedPoint(Point):
    def __init__(self, objective: Ridged, x: Tensor, plain: Point | None = None) -> None:
        super().__init__(objective, x)
        self.plain, self.ridge = plain or objective.plain.at(x), objective.ridge

    @cached_property
    def value(self) -> float:
        return self.plain.value + float((self.ridge * self.x) @ self.x) / 2

    @cached_property
    def gradient(self) -> Tensor:
        return self.plain.gradient.addcmul(self.ridge, self.x)

    @cached_property
    def diagonal(self) -> Tensor | None:
        return None if self.plain.diagonal is None else self.plain.diagonal + self.ridge

    @cached_property
    def rough_diagonal(self) -> Tensor | None:
        rough = self.plain.rough_diagonal
        return None if rough is None else rough + self.ridge

    def partial(self, indices: Tensor) -> Tensor:
        return self.plain.partial(indices).addcmul(self.ridge[indices], self.x[indices])

    def _hvp(self, v: Tensor) -> Tensor:
        return self.plain.hvp(v).addcmul(self.ridge, v)

    def hessian(self, rows: Tensor | None = None, cols: Tensor | None = None) -> Tensor:
        every = torch.arange(len(self.x), device=self.x.device)
        on_diagonal = pick(every, rows)[:, None] == pick(every, cols)
        return self.plain.hessian(rows, cols).addcmul(on_diagonal, pick(self.ridge, cols))
