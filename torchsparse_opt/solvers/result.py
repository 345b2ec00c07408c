"""`Result`, the return value of `solve`."""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from torchsparse_opt.objectives import StandardizedRidge
from torchsparse_opt.objectives.glm.prediction import Link, by_row
from torchsparse_opt.objectives.glm.profiled.negative_binomial import NegativeBinomialFamily
from torchsparse_opt.objectives.glm.profiled.ordinal import CumulativeLogit
from torchsparse_opt.runtime.frames import check_row_order

from .status import Status
from .summary import Text, coefficient_frame, coefficient_table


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
        n_evaluations: the points at which the loss was evaluated; for a `Function`, its calls.
        l2: a linear model's ridge, whether it was given or chosen; None for other objectives.
        lower_bound: a loss that no feasible model gets below; None unless the solver proved one.
        gap: (loss − lower_bound) / (the loss above its floor, or its size if it has no floor).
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
    n_evaluations: int | None = field(default=None, kw_only=True)
    l2: float | None = field(default=None, kw_only=True)
    lower_bound: float | None = field(default=None, kw_only=True)
    gap: float | None = field(default=None, kw_only=True)
    _columns: Tensor | None = field(default=None, kw_only=True)  # `GLM.describe` of the support

    @property
    def converged(self) -> bool:
        return self.status.converged

    @property
    def classes(self) -> list[Any] | None:
        """The labels of a classification, in rising order, as are `predict`'s columns."""
        return None if self._link is None else self._link.classes

    @property
    def feature_names(self) -> list[Any] | None:
        """The names of all the features, in the order of `coef`, if X was a data frame."""
        names = self._features if self._link is None else self._link.features
        return None if names is None else list(names)

    @property
    def thresholds(self) -> Tensor | None:
        """For `Ordinal`, the rising thresholds between the classes: (classes − 1,)."""
        if self._link is None or not isinstance(self._link.family, CumulativeLogit):
            return None
        return self._link.family.thresholds.to(self.coef, copy=True)

    @property
    def dispersion(self) -> Tensor | None:
        """For `NegativeBinomial`, the α of the variance μ + α·μ², in the shape of `intercept`."""
        if self._link is None or not isinstance(self._link.family, NegativeBinomialFamily):
            return None
        dispersion = self._link.family.dispersion
        alpha = torch.as_tensor(dispersion, dtype=self.coef.dtype, device=self.coef.device)
        return alpha.squeeze().expand(self.coef.shape[:-1]).clone()

    def summary(self) -> str:
        """A table of the selected features, by name where they have names."""
        first, last, classes = {}, {}, self.classes
        if self.intercept is not None and self.intercept.any():
            first["(intercept)"] = self.intercept
        if self.thresholds is not None and classes is not None:
            for (low, high), value in zip(pairwise(classes), self.thresholds, strict=True):
                last[f"({low} | {high})"] = value
        if self.dispersion is not None:
            last["(dispersion)"] = self.dispersion
        count = f"{len(self.support)} of {self.coef.numel()} coefficients"
        gap = "" if self.gap is None else f", gap {self.gap:.2g}"
        ridge = f", l2={self.l2!r}" if isinstance(self.l2, StandardizedRidge) else ""
        title = f"{count}, loss {self.loss:.6g}{ridge}{gap}, {self.status.name}"
        if classes is not None and len(classes) == 2 and self.coef.shape[:-1].numel() == 1:
            title += f", for P(y = {classes[1]!r})"
        rows = coefficient_table(self.coef, self.feature_names, classes, first, last)
        return Text(f"{title}\n{rows}")

    def to_frame(self) -> Any:
        """A pandas frame with a row for each non-zero, by feature and, if several, by output.

        `coef` is in the caller's units. `effect` is the change of the linear predictor for one
        standard deviation of the feature. For a column of zeros and ones, `rows` counts the
        rarer value, on which the coefficient rests; with weights, its weighted share of the rows.
        """
        return coefficient_frame(
            self.coef, self.support, self.feature_names, self.classes, self._columns
        )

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

    def survival(self, X: Any, times: Any, strata: Any = None, offset: Any = None) -> Tensor:
        """For `Cox`, each row's probability of surviving beyond each of `times`: (n, times).

        A stratified model needs `strata`: one label, or one for each row. Past the last event of
        a stratum its curves stay level.
        """
        link, intercept = self._linear("survival")
        check_row_order(X=X, strata=strata)
        eta, dtype = link.predictor(X, self.coef, intercept, offset)
        return link.survival(eta, times, strata).to(dtype)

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
        gap = "" if self.gap is None else f", gap={self.gap:.2g}"
        return (
            f"Result(loss={self.loss:.6g}, nonzeros={len(self.support)}/{self.coef.numel()}, "
            f"support=[{', '.join(shown)}], status={self.status.name}, n_iter={self.n_iter}{gap})"
        )

    def _linear(self, method: str) -> tuple[Link, Tensor]:
        if self._link is None or self.intercept is None:
            raise TypeError(f"{method} needs a linear model, such as LeastSquares: use .coef")
        return self._link, self.intercept
