"""The GLM families that only heads need."""

from torch import Tensor

from torchsparse_opt.objectives.glm.families import Bernoulli, Categorical, SoftmaxCurvature
from torchsparse_opt.objectives.glm.family import Curvature, Family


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


class BothLinks(Family):
    """The cross-entropy of the softmax plus `weight` times that of the sigmoids; y holds logits.

    Args:
        squared: The weight of a third term, half the squared error.
        temperature: What divides the logits in all three.
    """

    convex = True
    elementwise = False

    def __init__(self, weight: float, squared: float = 0.0, temperature: float = 1.0) -> None:
        self.weight, self.squared, self.temperature = weight, squared, temperature

    def loss(self, eta: Tensor, y: Tensor) -> Tensor:
        eta, y = eta / self.temperature, y / self.temperature
        loss = Categorical().loss(eta, y.softmax(-2))
        loss = loss.add(Bernoulli().loss(eta, y.sigmoid()), alpha=self.weight)
        return loss.add((eta - y).square(), alpha=self.squared / 2)

    def value(self, eta: Tensor, y: Tensor, w: Tensor) -> Tensor:
        # A family with a `value` of its own may couple the entries of `loss`.
        return super().value(eta, y, w)

    def slope(self, eta: Tensor, y: Tensor) -> Tensor:
        eta, y = eta / self.temperature, y / self.temperature
        slope = (eta.softmax(-2) - y.softmax(-2)).add(
            eta.sigmoid() - y.sigmoid(), alpha=self.weight
        )
        return slope.add(eta - y, alpha=self.squared) / self.temperature

    def hessian(self, eta: Tensor, y: Tensor, w: Tensor) -> Curvature:
        eta, w = eta / self.temperature, w / self.temperature**2
        added = self.weight * Bernoulli().curvature(eta, y) + self.squared
        return _BothCurvatures(eta.softmax(-2), w, w * added)

    def link(self, mean: Tensor) -> Tensor:
        return mean

    def least(self, y: Tensor) -> Tensor:
        return self.loss(y, y)


class _BothCurvatures(SoftmaxCurvature):
    """A softmax's Hessian plus a diagonal one."""

    def __init__(self, probabilities: Tensor, w: Tensor, added: Tensor) -> None:
        super().__init__(probabilities, w)
        self.softmax = SoftmaxCurvature(probabilities, w)
        self.weights, self.added = self.weights + added, added

    @property
    def diagonal(self) -> Tensor:
        return self.softmax.diagonal + self.added

    def apply(self, u: Tensor) -> Tensor:
        return self.softmax.apply(u).addcmul(self.added, u)
