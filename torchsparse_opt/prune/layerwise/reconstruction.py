"""A layer's output error as a quadratic in its weight."""

import torch
from torch import Tensor

from torchsparse_opt.objectives.blocks import BlockQuadratic
from torchsparse_opt.prune.calibration.moments import Moments
from torchsparse_opt.prune.fitting import typical


class Reconstruction:
    """The mean of ‖(V − W)x + shift − d‖², for the dense weight W, a new one V, and the drift d.

    Weights are (groups, outputs, features) and biases (groups, outputs, 1).

    Args:
        outputs: The layer's share of the outputs in `moments`.
        free_bias: Whether the bias may shift. If so it takes up the means, and V fits the rest.
    """

    def __init__(self, moments: Moments, outputs: slice, free_bias: bool) -> None:
        self.weight, self.free_bias = moments.weight[:, outputs], free_bias
        self.x, self.d = moments.means(outputs)
        self.xx, self.dx, self.dd = moments.covariances(outputs)

    def objective(self, shape: torch.Size, damping: float) -> BlockQuadratic:
        """The error, plus a ridge that pulls V towards W where the data says little."""
        H, pull = self.xx.clone(), self.dx
        if not self.free_bias:
            H, pull = H.addcmul_(self.x.mT, self.x), pull.addcmul(self.d, self.x)
        diagonal = H.diagonal(dim1=1, dim2=2).clamp_(min=0)
        diagonal += damping / 2 * (diagonal + typical(diagonal))
        diagonal += torch.finfo(H.dtype).tiny / torch.finfo(H.dtype).eps  # below this, H underflows
        return BlockQuadratic(H, pull.baddbmm(self.weight, H), shape)

    def shift(self, weight: Tensor) -> Tensor:
        """The best change of the bias for this weight."""
        return self.d - (weight - self.weight) @ self.x.mT

    def errors(self, weight: Tensor, bias: Tensor | None) -> tuple[float, float]:
        """The error with W and with this weight, as shares of the dense output's mean square."""
        mean = self.weight @ self.x.mT + self.d
        mean = mean if bias is None else mean + bias.view(mean.shape)
        total = self._spread(-self.weight) + mean.square().sum()
        before = self.dd.sum() + self.d.square().sum()
        after = self._spread(weight - self.weight)
        after = after if self.free_bias else after + self.shift(weight).square().sum()
        total = total + (total == 0)
        return max(0.0, float(before / total)), max(0.0, float(after / total))

    def _spread(self, change: Tensor) -> Tensor:
        """The total variance of change·x − d."""
        return (change * self.dx.baddbmm(change, self.xx, beta=-2)).sum() + self.dd.sum()
