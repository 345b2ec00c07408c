"""Quantile regression: find a feature that moves the upper tail but not the mean."""

import torch

import torchsparse_opt as tso


class Quantile(tso.Family):
    """The pinball loss, which has a kink and no curvature."""

    def __init__(self, level: float) -> None:
        self.level = level

    def loss(self, eta: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        return torch.maximum(self.level * (y - eta), (self.level - 1) * (y - eta))


def draw(n: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Features 3 and 17 set the mean; feature 8 sets the spread."""
    X = torch.rand(n, 40, dtype=torch.float64)
    return X, 3 * X[:, 3] - 2 * X[:, 17] + (0.1 + 2 * X[:, 8]) * torch.randn(n)


torch.manual_seed(0)
fit = tso.solve(tso.GLM(*draw(1000), family=Quantile(0.9)), 3)

X, y = draw(5000)
coverage = (y <= fit.predict(X)).double().mean()
print(f"features {fit.support.tolist()}; {coverage:.1%} of new responses lie below the prediction")
assert fit.support.tolist() == [3, 8, 17]
assert abs(coverage - 0.9) < 0.03
