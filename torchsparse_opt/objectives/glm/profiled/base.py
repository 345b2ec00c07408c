"""A profile likelihood: the loss at the best value of its nuisance parameters."""

from abc import abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from torchsparse_opt.objectives.glm.family import Family
from torchsparse_opt.runtime.torch_internals import version

MAX_NUISANCE_STEPS = 100


class NewtonStep(NamedTuple):
    """The loss at some nuisance parameters, and the step to be subtracted from them."""

    value: Tensor  # (..., outputs, 1)
    step: Tensor  # (..., outputs, parameters)
    gain: Tensor  # (..., outputs, 1): the fall in the loss that the step promises


class Profiled(Family):
    """The loss of one data set, minimised over nuisance parameters anew for each predictor.

    Solvers then see coefficients alone. At that minimum the gradient in the predictor is the one
    with the parameters held fixed. A subclass holds its own targets `y` and row weights `w`.
    """

    elementwise = by_rows = False
    y: Tensor
    w: Tensor
    _latest: tuple[Tensor, int, Tensor, Tensor] | None = None

    @abstractmethod
    def given(self, parameters: Tensor) -> Family:
        """The family with its nuisance parameters fixed."""

    @abstractmethod
    def guess(self, eta: Tensor) -> Tensor:
        """The starting point of Newton's method: (..., outputs, parameters)."""

    @abstractmethod
    def newton(self, eta: Tensor, parameters: Tensor) -> NewtonStep:
        """The Newton step from these parameters. The value is NaN where they are infeasible."""

    def parameters(self, eta: Tensor) -> Tensor:
        """The best nuisance parameters for each predictor."""
        return self._minimum(eta)[0]

    def loss(self, eta: Tensor, y: Tensor) -> Tensor:
        return self.given(self.parameters(eta)).loss(eta, self.y)

    def slope(self, eta: Tensor, y: Tensor) -> Tensor:
        return self.given(self.parameters(eta)).slope(eta, self.y)

    def curvature(self, eta: Tensor, y: Tensor) -> Tensor:
        return self.given(self.parameters(eta)).curvature(eta, self.y)

    def value(self, eta: Tensor, y: Tensor, w: Tensor) -> Tensor:
        return self._minimum(eta)[1].sum((-2, -1))

    def _minimum(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        """The best nuisance parameters and their loss, cached for the latest predictor."""
        latest = self._latest
        if latest is None or latest[0] is not eta or latest[1] != version(eta):
            self._latest = latest = (eta, version(eta), *self._search(eta))
        return latest[2:]

    def _search(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        """Damped Newton steps, with a step length for each predictor of a batch."""
        tol = torch.finfo(eta.dtype).eps ** 0.7
        parameters = self.guess(eta)
        value, step, gain = self.newton(eta, parameters)
        length = torch.ones_like(value)
        for _ in range(MAX_NUISANCE_STEPS):
            if not (gain * length > tol).any():
                break
            moved = parameters - length * step
            trial = self.newton(eta, moved)
            lower = trial.value <= value
            parameters = moved.where(lower, parameters)
            value, step, gain = map(torch.where, [lower] * 3, trial, (value, step, gain))
            length = torch.where(lower, 4 * length, length / 4).clamp_(max=1)
        close = gain <= tol  # the last step is too short to need a check
        return parameters - step.where(close, 0), value - gain.where(close, 0)
