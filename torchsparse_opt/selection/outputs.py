"""Standardising outputs in different units, so that each has equal influence on the support."""

import copy
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchsparse_opt.constraints import Constraint
from torchsparse_opt.objectives import GLM, Objective

from .packed import PackedResult, predictors
from .result import Path


@dataclass(frozen=True)
class OutputScales:
    """The standard deviation (outputs,) of each output of `objective`."""

    objective: GLM
    deviations: Tensor

    @classmethod
    def of(cls, objective: Objective, constraint: Constraint) -> Self | None:
        """The scales; None unless there are several outputs, and the fit is scale-equivariant."""
        if not isinstance(objective, GLM) or objective.response.outputs == 1:
            return None
        degree, response = objective.family.degree, objective.response
        # A ridge is of degree 2, so it scales with the loss only if that is too.
        if degree is None or (objective.l2 and degree != 2) or _has_units(constraint):
            return None
        y = response.y if response.offset is None else response.y - response.offset
        mean = objective.total(response.means(y))
        deviations = objective.total(response.means((y - mean[:, None]).square())).sqrt()
        varies = deviations > 100 * torch.finfo(y.dtype).eps * mean.abs()
        return cls(objective, deviations.where(varies, mean.abs() + (mean == 0)))

    def standardized(self) -> GLM:
        """The objective on outputs of unit variance. X is shared."""
        other, deviations = copy.copy(self.objective), self.deviations[:, None]
        other._y = other._y / deviations
        other._offset = None if other._offset is None else other._offset / deviations
        return other.reweighted(other.weights)

    def restored(self, path: Path, searched: GLM) -> Path:
        """The path of `searched`, with coefficients and losses in the caller's units."""
        objective = self.objective.ridged(searched.l2, standardized=searched.ridge_standardized)
        models = {size: self._restored(model, objective) for size, model in path._models.items()}
        return replace(path, _models=models)

    def _restored(self, model: PackedResult, objective: GLM) -> PackedResult:
        fit, response = model.packed, objective.response
        assert fit.intercept is not None
        coef = (fit.coef * self.deviations[fit.support // model.shape[-1]]).to(fit.coef)
        fit = replace(fit, coef=coef, intercept=(fit.intercept * self.deviations).to(fit.intercept))
        (eta,) = predictors(objective, [replace(model, packed=fit)])
        loss = float(objective.total(response.family.value(eta[0], response.y, response.weights)))
        loss += objective.penalty(fit.support, coef)
        fit = replace(fit, loss=loss, history=(loss,), lower_bound=None, gap=None)
        return replace(model, packed=fit)


def _has_units(constraint: Constraint) -> bool:
    """Whether the constraint limits the magnitude of the coefficients, and not only their signs."""
    if constraint.radius is not None or getattr(constraint, "total", None) is not None:
        return True
    given = [side for side in (constraint.lower, constraint.upper) if side is not None]
    return any(torch.as_tensor(side).nan_to_num(0, 0, 0).any() for side in given)
