"""Fitted models held by their non-zeros, so that a long path over many features stays small."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchsparse_opt.objectives import GLM, Family
from torchsparse_opt.solvers import Result

MAX_PREDICTOR_ENTRIES = 2**20  # entries in a batch of predictors


@dataclass(frozen=True, eq=False)
class PackedResult:
    """A `Result` whose `coef` has been cut down to the values on its support."""

    packed: Result
    shape: torch.Size

    @classmethod
    def of(cls, fit: Result) -> Self:
        return cls(replace(fit, coef=fit.coef.flatten()[fit.support]), fit.coef.shape)

    @property
    def loss(self) -> float:
        return self.packed.loss

    @property
    def support(self) -> Tensor:
        return self.packed.support

    @property
    def values(self) -> Tensor:
        return self.packed.coef

    @property
    def family(self) -> Family:
        """A linear model's family, with any nuisance parameters that were estimated."""
        assert self.packed._link is not None
        return self.packed._link.family

    def is_beaten_by(self, fit: Result) -> bool:
        return fit.loss < self.loss and not torch.equal(fit.support, self.support)

    def in_place_of(self, other: Self) -> Self:
        """This better model with `other`'s optimality bound, since a bound belongs to a budget.

        The other's gap still holds, and so does its status where that is about a gap.
        """
        fit, old = self.packed, other.packed
        if old.lower_bound is None:
            return replace(self, packed=replace(fit, lower_bound=None, gap=None))
        bound = min(old.lower_bound, fit.loss)
        return replace(self, packed=replace(fit, lower_bound=bound, gap=old.gap, status=old.status))

    def standardized(self) -> Self:
        """This model with each coefficient times its column's standard deviation, if known."""
        fit = self.packed
        if fit._columns is None:
            return self
        return replace(self, packed=replace(fit, coef=fit.coef * fit._columns[0]))

    def unpack(self) -> Result:
        coef = self.values.new_zeros(self.shape.numel()).index_copy_(0, self.support, self.values)
        return replace(self.packed, coef=coef.view(self.shape))

    def to(self, device: torch.device | str) -> Self:
        fit = self.packed
        intercept = None if fit.intercept is None else fit.intercept.to(device)
        coef, support = fit.coef.to(device), fit.support.to(device)
        columns = None if fit._columns is None else fit._columns.to(device)
        fit = replace(fit, coef=coef, support=support, intercept=intercept, _columns=columns)
        return replace(self, packed=fit)


def stack(models: Sequence[PackedResult]) -> tuple[Tensor, Tensor]:
    """The flat indices that any model uses (m,), and each model's values there (models, m)."""
    supports = [model.support for model in models]
    used, columns = torch.cat(supports).unique(return_inverse=True)
    rows = torch.cat([torch.full_like(support, row) for row, support in enumerate(supports)])
    values = torch.cat([model.values for model in models])
    return used, values.new_zeros(len(models), len(used)).index_put_((rows, columns), values)


def predictors(objective: GLM, models: Sequence[PackedResult]) -> Iterator[Tensor]:
    """The models' linear predictors on all rows, in batches of (models, outputs, n)."""
    (n, p), response = objective.raw.shape, objective.response
    used, values = stack(models)
    features, columns = (used % p).unique(return_inverse=True)
    design = objective.raw.subset(features)
    weights = response.weights.new_zeros(len(models), response.outputs, len(features))
    weights[:, used // p, columns] = values.to(weights)
    intercepts = [model.packed.intercept for model in models]
    biases = torch.stack([b for b in intercepts if b is not None]).view(len(models), -1, 1)
    # alike on all processes
    count = max(1, MAX_PREDICTOR_ENTRIES // ((objective.rows or n) * response.outputs))
    for weight, bias in zip(weights.split(count), biases.split(count), strict=True):
        eta = design.matvec(weight.flatten(0, 1)).reshape(*weight.shape[:2], n) + bias
        yield eta if response.offset is None else eta + response.offset
