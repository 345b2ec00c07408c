"""Cross-validation. A fold is a set of row weights, or their moments, so X is never copied."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import chain

import torch
from torch import Tensor

from torchsparse_opt.objectives import GLM
from torchsparse_opt.objectives.glm.linear import Response
from torchsparse_opt.objectives.glm.profiled.base import Profiled

from .compression import compressed_folds
from .fitter import Fitter
from .folds import Fold, classes_of
from .packed import PackedResult, predictors


class Validation:
    """A path for each fold, grown from that fold's own models only, and its held-out losses."""

    def __init__(self, objective: GLM, folds: Sequence[Fold], fitter: Fitter) -> None:
        self.objective, self.fitter = objective, fitter
        self.classes = classes_of(objective)
        equal = objective.response.weights.new_ones(objective.raw.shape[0])
        self.weights = equal if objective.weights is None else objective.weights
        for place, fold in enumerate(folds):
            self._check(fold, f"fold {place} of cv")
        masses = [float(objective.total(self._weights(fold)[1].sum())) for fold in folds]
        if not any(masses):
            raise ValueError("cv has no test rows with a positive weight and a class it trains on")
        self.folds = [fold for fold, mass in zip(folds, masses, strict=True) if mass]
        self.shares = self.weights.new_tensor([mass for mass in masses if mass])
        self.shares /= self.shares.sum()
        self.compressed = compressed_folds(objective, self.weights, [f.train for f in self.folds])
        self.paths: list[dict[int, PackedResult]] = [{} for _ in self.folds]
        self.settled: frozenset[int] = frozenset()  # sizes that are not to be fitted again

    @property
    def sizes(self) -> list[int]:
        """The sizes that any fold has fitted."""
        return sorted({size for models in self.paths for size in models})

    def ridged(self, l2: float, standardized: bool) -> "Validation":
        """The same folds for another ridge, with no models yet."""
        other = copy.copy(self)
        other.objective = self.objective.ridged(l2, standardized=standardized)
        other.paths = [{} for _ in self.folds]
        return other

    def parts(self) -> Iterator[GLM]:
        """The objective on each fold's training rows, or on a few rows with the same moments."""
        for fold, compressed in zip(self.folds, self.compressed, strict=True):
            yield compressed or self.objective.reweighted(self._weights(fold)[0])

    def extend(self, sizes: Sequence[int], tick: Callable[[float | None], None]) -> None:
        """Fit these sizes in every fold, except those that are `settled`."""
        if sizes := [size for size in sizes if size not in self.settled]:
            for place, part in enumerate(self.parts()):
                self.extend_fold(place, part, sizes, tick)

    def extend_fold(
        self, place: int, part: GLM, sizes: Sequence[int], tick: Callable[[float | None], None]
    ) -> None:
        """Fit the sizes that a fold's rows determine. `part` may come from another ridge."""
        if (
            part.l2 != self.objective.l2
            or part.ridge_standardized != self.objective.ridge_standardized
        ):
            part = part.ridged(self.objective.l2, standardized=self.objective.ridge_standardized)
        determined = [size for size in sizes if self._determines(part, size)]
        self.fitter.extend(part, self.paths[place], determined, tick)

    def losses(self, sizes: Sequence[int]) -> Tensor:
        """The mean held-out loss, without the ridge: (folds, sizes). NaN where there is no fit."""
        losses = self.shares.new_full((len(self.folds), len(sizes)), math.nan)
        for row, fold, models in zip(losses, self.folds, self.paths, strict=True):
            places = [place for place, size in enumerate(sizes) if size in models]
            if places:
                row[places] = self._held_out([models[sizes[place]] for place in places], fold)
        return losses

    def summarize(self, losses: Tensor) -> tuple[Tensor, Tensor]:
        """The mean over the folds, by their held-out weight, and its standard error."""
        mean = self.shares @ losses
        variance = self.shares @ (losses - mean).square()
        return mean, (variance / max(1, len(self.folds) - 1)).sqrt()

    def _weights(self, fold: Fold) -> tuple[Tensor, Tensor]:
        """Row weights for training and for testing. No model can score a class it never saw."""
        train, test = (rows.bincount(minlength=len(self.weights)) * self.weights for rows in fold)
        if self.classes is not None:
            test = test * self._seen(train)[self.classes]
        return train, test

    def _seen(self, weights: Tensor) -> Tensor:
        """The mask of the classes that have weight."""
        assert self.classes is not None
        mass = weights.new_zeros(len(self.objective.link.classes or ()))
        return self.objective.total(mass.index_add_(0, self.classes, weights)) > 0

    def _check(self, fold: Fold, name: str) -> None:
        train, _ = self._weights(fold)
        if not self.objective.total(train.sum()):
            raise ValueError(f"the training rows of {name} all have weight zero")
        if self.classes is not None and self._seen(train).sum() < 2:
            raise ValueError(
                f"the training rows of {name} hold one class only: use stratified folds, "
                "or a criterion if a class has a single row"
            )

    def _determines(self, part: GLM, size: int) -> bool:
        assert part.rows is not None
        rank = (part.rows - part.intercept) * part.response.outputs
        return part.l2 > 0 or self.fitter.budget(size).capacity(part.shape) <= rank

    def _held_out(self, models: Sequence[PackedResult], fold: Fold) -> Tensor:
        objective, (train, test) = self.objective, self._weights(fold)
        batches, response = predictors(objective, models), objective.response
        if isinstance(objective.family, Profiled):  # with each model's own nuisance parameters
            families = (model.family for model in models)
            pairs = zip(chain.from_iterable(batches), families, strict=True)
            loss = torch.stack([_loss(eta, replace(response, family=f), test) for eta, f in pairs])
        elif objective.family.by_rows:
            loss = torch.cat([_loss(eta, response, objective.by_entry(test)) for eta in batches])
        else:  # what the test rows add to the training rows (Verweij and van Houwelingen, 1993)
            joint = self._joint_loss
            loss = torch.cat([joint(eta, train + test) - joint(eta, train) for eta in batches])
        return objective.total(loss) / objective.total(test.sum())

    def _joint_loss(self, eta: Tensor, weights: Tensor) -> Tensor:
        response = self.objective.reweighted(weights).response
        return _loss(eta, response, response.weights) * weights.sum()


def _loss(eta: Tensor, response: Response, weights: Tensor) -> Tensor:
    return response.family.value(eta.masked_fill(weights == 0, 0), response.y, weights)
