"""The GLM family that only heads need."""

from torch import Tensor

from torchsparse_opt.objectives.glm.families import Bernoulli


class WeightedBernoulli(Bernoulli):
    """The logistic loss with a weight for each output."""

    elementwise = False  # a solver may not take some of the outputs alone

    def __init__(self, weights: Tensor) -> None:
        self.weights = weights[:, None]

    def loss(self, eta: Tensor, y: Tensor) -> Tensor:
        return super().loss(eta, y) * self.weights

    def slope(self, eta: Tensor, y: Tensor) -> Tensor:
        return super().slope(eta, y) * self.weights

    def curvature(self, eta: Tensor, y: Tensor) -> Tensor:
        return super().curvature(eta, y) * self.weights

    def least(self, y: Tensor) -> Tensor:
        return super().least(y) * self.weights
