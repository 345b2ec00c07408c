"""What `solve` returns."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchsparse_opt.objectives.glm.prediction import Link

from .status import Status


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The best feasible iterate of a run. It does not keep the data alive.

    Attributes:
        coef: in the caller's units; (outputs, features) if there are several outputs.
        intercept: zero if none was fitted; None if the objective is no linear model.
        support: the sorted flat indices of the non-zeros of `coef`.
        loss: the objective at `coef`, ridge included.
        status: why the run ended.
        n_iter: the iterations done.
        history: the loss at the start and after each iteration.
    """

    coef: Tensor
    intercept: Tensor | None
    support: Tensor
    loss: float
    status: Status
    n_iter: int
    history: tuple[float, ...]
    _link: Link | None = None

    @property
    def converged(self) -> bool:
        return self.status.converged

    @property
    def classes(self) -> list[Any] | None:
        """The sorted labels of a classification, in the order of `predict`'s columns."""
        return None if self._link is None else self._link.classes

    def predict(self, X: Any, offset: Any = None) -> Tensor:
        """Predictions on the response's scale: means, probabilities, or relative risks.

        For two classes, the probability of the greater label.
        """
        link, intercept = self._linear("predict")
        return link.predict(X, self.coef, intercept, offset)

    def to_linear(self) -> nn.Linear:
        """A new layer that computes the linear predictor (logits, for a classifier)."""
        _, intercept = self._linear("to_linear")
        weight = torch.atleast_2d(self.coef)
        layer = nn.utils.skip_init(
            nn.Linear, weight.shape[1], len(weight), device=weight.device, dtype=weight.dtype
        )
        layer.load_state_dict({"weight": weight, "bias": intercept.reshape(-1)})
        return layer

    def __repr__(self) -> str:
        shown = [str(index) for index in self.support[:10].tolist()]
        shown += ["..."] * (len(self.support) > len(shown))
        return (
            f"Result(loss={self.loss:.6g}, nonzeros={len(self.support)}/{self.coef.numel()}, "
            f"support=[{', '.join(shown)}], status={self.status.name}, n_iter={self.n_iter})"
        )

    def _linear(self, method: str) -> tuple[Link, Tensor]:
        if self._link is None or self.intercept is None:
            raise TypeError(f"{method} needs a linear model, such as LeastSquares: use .coef")
        return self._link, self.intercept
