"""Conversions between the caller's units and the search coordinates."""

import math
from typing import Any

import torch
from torch import Tensor

from torchsparse_opt.constraints import Constraint, TopK
from torchsparse_opt.constraints.topk import total_of
from torchsparse_opt.objectives import Objective
from torchsparse_opt.objectives.minimize.region import Region
from torchsparse_opt.runtime.inputs import all_finite, as_finite
from torchsparse_opt.runtime.modes import through_host, wide_dtype
from torchsparse_opt.runtime.named import ByName, in_feature_order

from .result import Result


def names_of(objective: Objective) -> list[Any] | None:
    """The names of the features, if the objective was made from a data frame."""
    return getattr(objective, "feature_names", None)


def encode(objective: Objective, init: Any) -> Tensor:
    """The search coordinates of the user's `init`: coefficients, a `Result` or an `nn.Linear`."""
    coef, intercept = (init.coef, init.intercept) if isinstance(init, Result) else (init, None)
    if isinstance(init, torch.nn.Linear):
        coef, intercept = init.weight, init.bias
    names, given = names_of(objective), getattr(init, "feature_names", None)
    if names and given and given != names and set(given) == set(names):
        coef = coef[..., ByName(tuple(given), tuple(range(len(given)))).arranged(names, "init")]
    dtype = wide_dtype(objective.device)
    coef = as_finite(in_feature_order(coef, names, "init"), "init", dtype, objective.device)
    if coef.shape not in (objective.shape, (1, *objective.shape)):
        raise ValueError(
            f"init must have the coefficients' shape, {tuple(objective.shape)}, "
            f"got {tuple(coef.shape)}"
        )
    if intercept is not None:
        intercept = as_finite(intercept, "the intercept of init", dtype, objective.device)
    return objective.encode(coef.reshape(objective.shape), intercept)


def decode(objective: Objective, constraint: Constraint, x: Tensor) -> tuple[Tensor, Tensor | None]:
    """Coefficients and intercept in the caller's units and dtype, feasible after rounding."""
    (exact, intercept), dtype = objective.decode(x), objective.dtype
    if total_of(constraint) is not None:
        exact = _onto_total(exact, constraint)
    coef = exact.to(dtype, copy=True)
    if dtype != exact.dtype and not all_finite(coef):
        raise OverflowError(f"the coefficients are too large for {dtype}: use a wider dtype")
    if _limits_values(constraint):
        coef = constraint.project(coef)
    return coef, None if intercept is None else intercept.to(dtype, copy=True)


def region_of(objective: Objective, constraint: Constraint) -> Region | None:
    """The bounds and the radius in search coordinates, or None if there are none."""
    if not _limits_values(constraint):
        return None
    like, n_coef = objective.zeros(), objective.shape.numel()
    scale = like.new_ones(n_coef) if objective.scale is None else objective.scale
    lower, upper = torch.full_like(like, -math.inf), torch.full_like(like, math.inf)
    given = constraint.bounds(scale.view(objective.shape))
    for side, bound in zip((lower, upper), given, strict=True):
        if bound is not None:
            side[:n_coef] = bound.expand(objective.shape).flatten() * scale
    metric = torch.zeros_like(like)
    metric[:n_coef] = scale**-2
    return Region(lower, upper, metric, constraint.radius)


def with_total(objective: Objective, constraint: Constraint, x: Tensor) -> Tensor:
    """x with its coefficients projected, on their own support if that allows the `total`."""
    n_coef, scale = objective.shape.numel(), 1.0 if objective.scale is None else objective.scale
    coef = _onto_total((x[:n_coef] / scale).view(objective.shape), constraint)
    return torch.cat([coef.flatten() * scale, x[n_coef:]])


def _limits_values(constraint: Constraint) -> bool:
    return not (constraint.lower is None and constraint.upper is None and constraint.radius is None)


@through_host
def _onto_total(coef: Tensor, constraint: Constraint) -> Tensor:
    assert isinstance(constraint, TopK)
    projection, exact = constraint.sum_projection(coef.shape, coef.device), coef.flatten().double()
    mask = (exact != 0) | projection.kept
    if not (constraint.allows(mask.view(coef.shape)) and projection.reaches(mask)):
        mask = projection.support(exact)
    return projection.onto(exact, mask).to(coef).view(coef.shape)
