"""What `solve` returns."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchsparse_opt.objectives.glm.prediction import Link, by_row

from .status import Status
from .summary import summary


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
    _features: list[Any] | None = None

    @property
    def converged(self) -> bool:
        return self.status.converged

    @property
    def classes(self) -> list[Any] | None:
        """The sorted labels of a classification, in the order of `predict`'s columns."""
        return None if self._link is None else self._link.classes

    @property
    def feature_names(self) -> list[Any] | None:
        """The names of all the features, in the order of `coef`, if X was a data frame."""
        names = self._features if self._link is None else self._link.features
        return None if names is None else list(names)

    def summary(self) -> str:
        """A table of the selected features, by name where they have names."""
        return summary(self.coef, self.intercept, self.feature_names, self._link, self._headline())

    def predict(self, X: Any, offset: Any = None) -> Tensor:
        """Predictions on the response's scale: means, probabilities, or relative risks.

        For two classes, the probability of the greater label.
        """
        link, intercept = self._linear("predict")
        return link.predict(X, self.coef, intercept, offset)

    def linear_predictor(self, X: Any, offset: Any = None) -> Tensor:
        """X·coef + intercept + offset: logits, log means, or log relative risks."""
        link, intercept = self._linear("linear_predictor")
        eta, dtype = link.predictor(X, self.coef, intercept, offset)
        return by_row(eta.to(dtype))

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

    def _headline(self) -> str:
        count = f"{len(self.support)} of {self.coef.numel()} coefficients"
        return f"{count}, loss {self.loss:.6g}, {self.status.name}"

    def _linear(self, method: str) -> tuple[Link, Tensor]:
        if self._link is None or self.intercept is None:
            raise TypeError(f"{method} needs a linear model, such as LeastSquares: use .coef")
        return self._link, self.intercept
