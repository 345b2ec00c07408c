"""Information criteria: a measure of fit, and a penalty for each coefficient."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsparse_opt.constraints import Constraint
from torchsparse_opt.objectives import GLM, Objective
from torchsparse_opt.solvers import Result

from .chance import beats_chance
from .dispersion import Dispersion, dispersion_of, log_variances
from .observations import Observations
from .packed import PackedResult
from .result import lowest


class Terms(NamedTuple):
    """The quantities from which one model's criterion is computed."""

    deviance: float
    n: float  # observations
    d: int  # free coefficients
    k: int  # entries or groups that were selected
    p: int  # entries or groups that there were to select from
    levels: int = 0  # of the d, those that only tell further levels of a selected factor apart

    @property
    def ebic(self) -> float:
        """A factor is one hypothesis, so its further levels cost only their variance, as in AIC."""
        coefficients = (self.d - self.levels) * math.log(self.n) + 2 * self.levels
        return self.deviance + coefficients + 2 * self.k * math.log(self.p)

    @property
    def gic(self) -> float:
        return self.deviance + self.d * math.log(self.p) * math.log(max(1.0, math.log(self.n)))


FORMULAS: dict[str, Callable[[Terms], float]] = {
    "aic": lambda t: t.deviance + 2 * t.d,
    "bic": lambda t: t.deviance + t.d * math.log(t.n),
    "ebic": lambda t: t.ebic,
    "gic": lambda t: t.gic,
    "hbic": lambda t: t.gic / t.n,
}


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
    """A criterion that the caller gave as a function."""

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
    """An information criterion from `FORMULAS`. A model too large for the observations scores NaN.

    If `cautious`, that includes models with over n/2 coefficients chosen from n or more, where
    the variance is estimated: the search can then drive the residuals towards zero on any data.
    """

    def __init__(
        self, name: str, objective: Objective, constraint: Constraint, n: float, cautious: bool
    ) -> None:
        self.name, self.objective, self.n = name, objective, n
        self.constraint, self.cautious = constraint, cautious
        shape, device = objective.shape, objective.device
        self.glm = glm = objective if isinstance(objective, GLM) else None
        self.outputs = 1 if glm is None else glm.response.outputs
        self.dispersion = None if glm is None else dispersion_of(glm)
        self.profiled = self.dispersion is not None and self.dispersion.free
        self.kept = constraint.kept(shape, device)
        partition = constraint.partition(shape, device)
        grouped = partition is not None and partition.groups is not None
        self.labels = partition.labels if partition and grouped else None
        levels = getattr(constraint, "further_levels", None)  # a mask of the features
        self.levels = None if levels is None else levels.to(device)
        usable = torch.arange(shape.numel(), device=device)
        if glm is not None:  # a constant column is no candidate
            usable = usable[glm.column_spread[usable % shape[-1]] > 0]
        self.candidates = max(1, self._selected(usable))
        self.most = math.inf
        if glm is not None:
            self.most = (min(n, glm.rows or n) - glm.intercept) * self.outputs - 1
            if cautious and self.profiled and shape[-1] >= n:
                self.most = min(self.most, n * self.outputs / 2)

    def __call__(self, models: Sequence[PackedResult]) -> list[float]:
        floor = self.objective.floor or 0.0
        excesses = [2 * (data_loss(self.objective, model) - floor) for model in models]
        if self.dispersion is not None and self.dispersion.estimated:
            return self._dispersed_scores(self.dispersion, models, excesses)
        if self.glm is not None and self.outputs > 1 and self.glm.family.degree == 2:
            return self._scores(models, (self.n * log_variances(self.glm, models)).tolist())
        if self.dispersion is not None and self.profiled:
            return self._profiled_scores(self.dispersion, models, excesses)
        return self._scores(models, [self.n * excess for excess in excesses])

    def overlooks(self, chosen: PackedResult, larger: PackedResult) -> bool:
        """Whether `larger` shows that `chosen` leaves out much of the signal.

        Outputs may be correlated, so together they count as one.
        """
        if (dispersion := self.dispersion) is None:
            return False
        glm = dispersion.objective
        before, after = (2 * (data_loss(glm, m) - (glm.floor or 0.0)) for m in (chosen, larger))
        gain = max(0.0, before - after) / self.outputs
        if dispersion.estimated:
            gain = math.log1p(gain / dispersion.estimate(larger, self.n))
        elif self.profiled:
            gain = math.log1p(gain / max(after / self.outputs, dispersion.floor()))
        new = larger.support[~torch.isin(larger.support, chosen.support)]
        used, added = (len((part % glm.shape[-1]).unique()) for part in (chosen.support, new))
        rows = self.n - glm.intercept - used
        return beats_chance(gain, rows, added, self._selected(new), self.candidates)

    def terms(self, model: PackedResult, deviance: float = 0.0) -> Terms:
        return self.terms_of(model.support, deviance)

    def terms_of(self, support: Tensor, deviance: float = 0.0) -> Terms:
        d, k, levels = self._free(support), self._selected(support), 0
        if self.levels is not None:
            levels = self._free(support[self.levels[support % len(self.levels)]])
        return Terms(deviance, self.n, d, k, self.candidates, levels)

    def size_penalty(self, model: PackedResult) -> float:
        """The penalty term of the model's score."""
        return FORMULAS[self.name](self.terms(model))

    def deviance(self, model: PackedResult) -> float:
        """The model's deviance, at a dispersion of 1."""
        return 2 * self.n * (data_loss(self.objective, model) - (self.objective.floor or 0.0))

    def expected_saving(self, model: PackedResult, larger: PackedResult) -> float:
        """The share of the model's loss on new rows that `larger` saves, by Akaike's estimate."""
        before, after = self.deviance(model), self.deviance(larger)
        if self.dispersion and before <= self.n * self.outputs * self.dispersion.floor():
            return 0.0
        added = self._free(larger.support) - self._free(model.support)
        unit = before / (self.n * self.outputs) if self.profiled else 1.0
        return (before - after - 2 * added * unit) / before

    def _scores(self, models: Sequence[PackedResult], deviances: Sequence[float]) -> list[float]:
        terms = [self.terms(*pair) for pair in zip(models, deviances, strict=True)]
        return [FORMULAS[self.name](t) if t.d <= max(0, self.most) else math.nan for t in terms]

    def _profiled_scores(
        self,
        dispersion: Dispersion[Any],
        models: Sequence[PackedResult],
        excesses: Sequence[float],
        weight: float = 1.0,
    ) -> list[float]:
        """Scores with each model's dispersion profiled out, as for normal errors."""
        least = dispersion.floor()
        logs = [math.log(max(excess / self.outputs, least)) for excess in excesses]
        return self._scores(models, [weight * self.n * self.outputs * log for log in logs])

    def _dispersed_scores(
        self,
        dispersion: Dispersion[Any],
        models: Sequence[PackedResult],
        excesses: Sequence[float],
    ) -> list[float]:
        """Scores under one shared dispersion, re-estimated at each choice until a choice repeats.

        The first choice is by the profiled scores, which need no estimate.
        """
        places, tried = range(len(models)), set[int]()
        weight = dispersion.profile_weight
        place = lowest(places, self._profiled_scores(dispersion, models, excesses, weight))
        while (place := place or 0) not in tried:
            tried.add(place)
            phi = dispersion.estimate(models[place], self.n)
            scores = self._scores(models, [self.n * excess / phi for excess in excesses])
            place = lowest(places, scores)
        return scores

    def _free(self, support: Tensor) -> int:
        """The free coefficients: the non-zeros, less one per feature that all softmax classes use.

        Softmax is invariant to a shift that is common to all classes.
        """
        if self.glm is None or not self.glm.family.relative:
            return len(support)
        _, classes = (support % self.objective.shape[-1]).unique(return_counts=True)
        return len(support) - int((classes == self.outputs).sum())

    def _selected(self, support: Tensor) -> int:
        if self.kept is not None:
            support = support[~self.kept.flatten()[support]]
        return len(support if self.labels is None else self.labels[support].unique())


def weights_warning(
    scorer: Any,
    counted: Observations | None,
    models: Mapping[int, PackedResult],
    chosen: int | None,
) -> str | None:
    """A warning if reading integer weights the other way, as counts or as sampling, changes k."""
    if not isinstance(scorer, Information) or counted is None or counted.otherwise is None:
        return None
    n, sizes = counted.otherwise, sorted(models)
    alternative = Information(scorer.name, scorer.objective, scorer.constraint, n, scorer.cautious)
    other = lowest(sizes, alternative([models[size] for size in sizes]))
    if other is None or other == chosen:
        return None
    readings = ["counts of repeated rows", "sampling weights"][:: 1 if counted.n > n else -1]
    return (
        f"the weights are whole numbers, and were read as {readings[0]} (n={counted.n:.0f}), "
        f"which gives k={chosen}; as {readings[1]} (n={n:.0f}) they give k={other}: pass the n= "
        "that you mean"
    )


def data_loss(objective: Objective, model: PackedResult) -> float:
    """The model's loss without the ridge."""
    if not isinstance(objective, GLM):
        return model.loss
    return model.loss - objective.penalty(model.support, model.values)
