"""The quadratic model of a loss within a radius."""

import math

import torch
from torch import Tensor

from torchsparse_opt.linalg.box import solve_in_ball, times
from torchsparse_opt.linalg.cholesky import damped
from torchsparse_opt.linalg.schur import dependence_tol
from torchsparse_opt.objectives import Point
from torchsparse_opt.objectives.minimize.region import Region
from torchsparse_opt.solvers.flops import OP_FLOPS

from .base import Fits, padded
from .quadratic import QuadraticBatch

SOLVES_PER_MULTIPLIER = 4  # linear solves that finding the Lagrange multiplier usually takes


class BallBatch(QuadraticBatch):
    """A quadratic batch whose refits respect a radius, which scores treat as a ridge.

    Refits under that `ridge` would understate the loss of every support with another Lagrange
    multiplier. The point and H include the ridge, and H must be semidefinite without it.
    """

    radius: float

    def __init__(
        self, point: Point, indices: Tensor, region: Region, H: Tensor, ridge: Tensor | None = None
    ) -> None:
        super().__init__(point, indices, region, H, fixed=0)
        assert region.radius is not None
        self.radius, self.metric = region.radius, padded(region.metric[indices])
        self.ridge = torch.zeros_like(self.metric)
        if ridge is not None:
            self.ridge[:-1] = ridge[indices]

    @staticmethod
    def serves(point: Point, indices: Tensor, H: Tensor, ridge: Tensor) -> bool:
        """Whether the model is convex without the ridge."""
        if point.objective.convex:
            return True
        plain = damped(H, dependence_tol(point.objective.eps)) - ridge[indices].diag()
        return not torch.linalg.cholesky_ex(plain).info

    def options(self, size: int) -> int:
        return 3

    def refit_flops(self, size: int) -> float:
        return SOLVES_PER_MULTIPLIER * super().refit_flops(size)

    def _fit(self, inside: Tensor) -> Fits:
        H, b = self._block(inside), self.b.take(inside)
        factor = torch.linalg.cholesky_ex(H)[0]
        H.diagonal(dim1=1, dim2=2).sub_(self.ridge[inside])
        bounds = self.bounds and (self.bounds[0][inside], self.bounds[1][inside])
        x = solve_in_ball(H, b, self.metric[inside], self.radius, bounds)
        self.work += 40 * SOLVES_PER_MULTIPLIER * OP_FLOPS
        losses = self.constant + ((times(H, x) / 2 - b) * x).sum(1)
        return Fits(inside, x, losses.nan_to_num_(math.inf), factor)
