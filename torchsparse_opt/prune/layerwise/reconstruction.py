"""A layer's output error as a quadratic in its weight."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsparse_opt.objectives.blocks import BlockQuadratic
from torchsparse_opt.prune.calibration.moments import Moments
from torchsparse_opt.prune.fitting import positive_median


class ScaledRegression(NamedTuple):
    """The arguments of `sparse_regression`, for the weight times `scale`."""

    scale: Tensor  #: (groups, 1, features)
    hessian: Callable[[], Tensor]  #: with a unit diagonal
    centre: Tensor
    pull: Tensor | None


class Reconstruction:
    """The mean of ‖(V − W)x + shift − d‖², for the dense weight W, a new one V, and the drift d.

    Weights are (groups, outputs, features) and biases (groups, outputs, 1). A fit adds a ridge of
    some `damping`, which pulls V towards W where the data says little, and makes up for the share
    `correction` of the drift.

    Args:
        outputs: The layer's share of the outputs in `moments`.
        free_bias: Whether the bias may shift. If so it takes up the means, and V fits the rest.
    """

    def __init__(self, moments: Moments, outputs: slice, free_bias: bool) -> None:
        self.moments, self.weight, self.free_bias = moments, moments.weight[:, outputs], free_bias
        self.x = moments.mean()
        self.d, self.dx, self.dd = moments.drift(outputs)

    def objective(self, shape: torch.Size, damping: float, correction: float = 1) -> BlockQuadratic:
        H, pull = self._hessian(), self._pull()
        H.diagonal(dim1=1, dim2=2).copy_(self.diagonal(damping)[:, 0])
        b = self.weight @ H
        return BlockQuadratic(H, b if pull is None else b.add_(pull, alpha=correction), shape)

    def standardized(self, damping: float, correction: float = 1) -> ScaledRegression:
        """The quadratic scaled to a unit diagonal, with a lazy Hessian, in the weight's dtype."""
        scale, pull = self.diagonal(damping).sqrt(), self._pull()

        def hessian() -> Tensor:
            H = self._hessian().div_(scale).div_(scale.mT)
            H.diagonal(dim1=1, dim2=2).fill_(1)
            return H

        pull = None if pull is None else pull * (correction / scale)
        return ScaledRegression(scale, hessian, self.weight * scale, pull)

    def diagonal(self, damping: float) -> Tensor:
        """The diagonal of the damped Hessian: (groups, 1, features)."""
        squares = self.moments.variances()
        squares = squares if self.free_bias else squares + self.x.square()
        floor = torch.finfo(squares.dtype).tiny / torch.finfo(squares.dtype).eps  # for underflow
        return squares + damping / 2 * (squares + positive_median(squares)) + floor

    def shift(self, weight: Tensor) -> Tensor:
        """The best change of the bias for this weight."""
        return self.d - (weight - self.weight) @ self.x.mT

    def output_errors(self, weight: Tensor, shift: Tensor | float) -> Tensor:
        """The error of each output, (groups, outputs, 1), if the bias changes by `shift`."""
        return self._spread(weight - self.weight) + (self.shift(weight) - shift).square()

    def error_sums(self, weight: Tensor, bias: Tensor | None) -> Tensor:
        """The error with W, the error with this weight, and the dense output's mean square."""
        mean = self.weight @ self.x.mT + self.d
        mean = mean if bias is None else mean + bias.view(mean.shape)
        total = self._spread(-self.weight) + mean.square()
        after = self.output_errors(weight, self.shift(weight) if self.free_bias else 0.0)
        return torch.stack([(self.dd + self.d.square()).sum(), after.sum(), total.sum()])

    def _spread(self, change: Tensor) -> Tensor:
        """The variance of each entry of change·x − d."""
        spread = self.moments.spread(change) + self.dd
        return spread if self.dx is None else spread - 2 * (change * self.dx).sum(2, keepdim=True)

    def _hessian(self) -> Tensor:
        H = self.moments.covariance()
        return H if self.free_bias else H.addcmul_(self.x.mT, self.x)

    def _pull(self) -> Tensor | None:
        return self.dx if self.dx is None or self.free_bias else self.dx.addcmul(self.d, self.x)


def as_shares(sums: Tensor) -> tuple[float, float]:
    """Convert `error_sums` to the errors before and after, relative to the dense output."""
    before, after, total = sums.tolist()
    return max(0.0, before / (total or 1.0)), max(0.0, after / (total or 1.0))
