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
    """The cross-entropy of the softmax plus `weight` times that of the sigmoids; y holds logits."""

    convex = True
    elementwise = False

    def __init__(self, weight: float) -> None:
        self.weight = weight

    def loss(self, eta: Tensor, y: Tensor) -> Tensor:
        classes = Categorical().loss(eta, y.softmax(-2))
        return classes.add(Bernoulli().loss(eta, y.sigmoid()), alpha=self.weight)

    def value(self, eta: Tensor, y: Tensor, w: Tensor) -> Tensor:
        # A family with a `value` of its own may couple the entries of `loss`.
        return super().value(eta, y, w)

    def slope(self, eta: Tensor, y: Tensor) -> Tensor:
        return (eta.softmax(-2) - y.softmax(-2)).add(eta.sigmoid() - y.sigmoid(), alpha=self.weight)

    def hessian(self, eta: Tensor, y: Tensor, w: Tensor) -> Curvature:
        return _BothCurvatures(eta.softmax(-2), w, self.weight * w * Bernoulli().curvature(eta, y))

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
