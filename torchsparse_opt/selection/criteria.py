"""Information criteria: a measure of fit, and a price for each coefficient."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsparse_opt.constraints import Constraint
from torchsparse_opt.objectives import GLM, Objective
from torchsparse_opt.objectives.glm.families import Categorical, GammaFamily, Gaussian, HuberFamily
from torchsparse_opt.runtime.modes import wide
from torchsparse_opt.solvers import Result

from .dispersion import huber_dispersion, rounding
from .packed import PackedResult
from .result import lowest


class Terms(NamedTuple):
    """What a criterion is made of, for one model."""

    deviance: float
    n: float  # observations
    d: int  # free coefficients
    k: int  # entries or groups that were selected
    p: int  # entries or groups that there were to select from

    @property
    def gic(self) -> float:
        return self.deviance + self.d * math.log(self.p) * math.log(max(1.0, math.log(self.n)))


FORMULAS: dict[str, Callable[[Terms], float]] = {
    "aic": lambda t: t.deviance + 2 * t.d,
    "bic": lambda t: t.deviance + t.d * math.log(t.n),
    "ebic": lambda t: t.deviance + t.d * math.log(t.n) + 2 * t.k * math.log(t.p),
    "gic": lambda t: t.gic,
    "hbic": lambda t: t.gic / t.n,
}


def observations(objective: Objective) -> float | None:
    """The n of the criteria. Whole weights repeat rows; others give Kish's effective number."""
    weights = objective.weights if isinstance(objective, GLM) else None
    if weights is None:
        return objective.rows
    fractions, mass = objective.total(torch.stack([weights.frac().sum(), weights.sum()])).tolist()
    return 1 / float(objective.total((weights / mass).square().sum())) if fractions else mass


def as_criterion(
    criterion: Any,
    objective: Objective,
    constraint: Constraint,
    n: float | None,
    *,
    cautious: bool = True,
) -> "Information | Custom":
    """The caller's `criterion`, as a function from models to their scores."""
    if callable(criterion):
        return Custom(criterion)
    if not isinstance(criterion, str) or criterion.lower() not in FORMULAS:
        raise ValueError(
            f"criterion must be one of {', '.join(FORMULAS)}, or a function from a Result to its "
            f"score; got {criterion!r}. For cross-validation pass cv=5 instead"
        )
    if n is None:
        raise ValueError(
            f"criterion {criterion!r} needs the number of observations, which a "
            f"{type(objective).__name__} does not know: pass n=, if the loss is a mean negative "
            "log-likelihood, or pass a function as criterion"
        )
    return Information(criterion.lower(), objective, constraint, n, cautious)


@dataclass(frozen=True)
class Custom:
    """A function of the caller's."""

    function: Callable[[Result], Any]
    name = "score"

    def __call__(self, models: Sequence[PackedResult]) -> list[float]:
        return [self._score(model.unpack()) for model in models]

    def _score(self, fit: Result) -> float:
        score = self.function(fit)
        try:
            return float(score.detach() if isinstance(score, Tensor) else score)
        except (TypeError, ValueError, RuntimeError):
            raise TypeError(f"criterion must return one number, got {score!r:.80}") from None


class Information:
    """One of the `FORMULAS`. A model with too few observations left to judge it scores NaN.

    If `cautious`, that includes models with over n/2 coefficients chosen from n or more, where
    the variance is estimated: the search can then drive the residuals towards zero on any data.
    """

    def __init__(
        self, name: str, objective: Objective, constraint: Constraint, n: float, cautious: bool
    ) -> None:
        self.name, self.objective, self.n = name, objective, n
        shape, device = objective.shape, objective.device
        self.glm = glm = objective if isinstance(objective, GLM) else None
        self.family = None if glm is None else glm.family
        self.outputs = 1 if glm is None else glm.response.outputs
        self.profiled = isinstance(self.family, Gaussian | GammaFamily | HuberFamily)
        self.kept = constraint.kept(shape, device)
        partition = constraint.partition(shape, device)
        grouped = partition is not None and partition.groups is not None
        self.labels = partition.labels if partition and grouped else None
        self.candidates = max(1, self._selected(torch.arange(shape.numel(), device=device)))
        self.most = math.inf
        if glm is not None:
            self.most = (min(n, glm.rows or n) - glm.intercept) * self.outputs - 1
            if cautious and self.profiled and shape[-1] >= n:
                self.most = min(self.most, n * self.outputs / 2)

    def __call__(self, models: Sequence[PackedResult]) -> list[float]:
        floor = self.objective.floor or 0.0
        excesses = [2 * (data_loss(self.objective, model) - floor) for model in models]
        if self.glm is None or not self.profiled:
            return self._scores(models, [self.n * excess for excess in excesses])
        if isinstance(self.family, HuberFamily):
            return self._robust_scores(self.glm, models, excesses)
        least = rounding(self.glm)
        logs = [math.log(max(excess / self.outputs, least)) for excess in excesses]
        return self._scores(models, [self.n * self.outputs * log for log in logs])

    def _scores(self, models: Sequence[PackedResult], deviances: Sequence[float]) -> list[float]:
        terms = [
            Terms(deviance, self.n, self._free(m), self._selected(m.support), self.candidates)
            for m, deviance in zip(models, deviances, strict=True)
        ]
        return [FORMULAS[self.name](t) if t.d <= max(0, self.most) else math.nan for t in terms]

    def _robust_scores(
        self, objective: GLM, models: Sequence[PackedResult], excesses: Sequence[float]
    ) -> list[float]:
        """Outliers would swamp a logarithm of the loss, so it is divided by a dispersion instead.

        That is estimated at the smallest model, and again at each choice until one repeats.
        """
        place, tried = 0, set[int]()
        while place not in tried:
            tried.add(place)
            dispersion = huber_dispersion(objective, models[place])
            scores = self._scores(models, [self.n * excess / dispersion for excess in excesses])
            place = lowest(range(len(models)), scores) or 0
        return scores

    def _free(self, model: PackedResult) -> int:
        """The non-zeros, less one for each feature in all classes: softmax ignores a shift."""
        if not isinstance(self.family, Categorical):
            return len(model.support)
        _, classes = (model.support % model.shape[-1]).unique(return_counts=True)
        return len(model.support) - int((classes == self.outputs).sum())

    def _selected(self, support: Tensor) -> int:
        if self.kept is not None:
            support = support[~self.kept.flatten()[support]]
        return len(support if self.labels is None else self.labels[support].unique())


def data_loss(objective: Objective, model: PackedResult) -> float:
    """The model's loss without the ridge."""
    if not isinstance(objective, GLM) or not objective.l2:
        return model.loss
    values = model.values.to(wide(objective.device))
    return model.loss - objective.l2 / 2 * float(values @ values)
