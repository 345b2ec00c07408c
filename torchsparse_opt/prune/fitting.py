"""Shared by `head` and `layers`: running a solver, and rounding its result to a weight."""

from typing import Any

import torch
from torch import Tensor

from torchsparse_opt.constraints import Constraint
from torchsparse_opt.models import Layer
from torchsparse_opt.objectives import Objective
from torchsparse_opt.runtime.interrupts import result_on_interrupt
from torchsparse_opt.runtime.warn import warn
from torchsparse_opt.solvers import ConvergenceWarning, Result
from torchsparse_opt.solvers.solve import prepare


def fit(
    objective: Objective, constraint: Constraint, solver: Any, init: Any, progress: bool | None
) -> Result:
    """Run a solver as `solve` does, but without its warnings about the data."""
    run = prepare(objective, constraint, solver, init=init)
    with result_on_interrupt(lambda _: run.interrupted()):
        run.finish(run.solver.default_max_iter(run.problem), progress=progress)
    result = run.result()
    if not result.converged:
        message = f"{type(run.solver).__name__} ended early: {result.status.message}"
        warn(message, ConvergenceWarning)
    return result


def check_fit(layer: Layer, constraint: Constraint, shape: torch.Size) -> None:
    try:
        constraint.check(shape)
    except ValueError as error:
        raise ValueError(f"{constraint} does not fit layer {layer.name!r}: {error}") from error


def rounded(layer: Layer, value: Tensor, constraint: Constraint | None = None) -> Tensor:
    """A value in the layer's dtype, within the constraint's bounds after rounding too."""
    value = value.to(layer.weight.dtype) + 0  # without negative zeros, whose signs take up a file
    if not value.isfinite().all():
        raise OverflowError(
            f"the fitted parameters of layer {layer.name!r} are too large for {value.dtype}: "
            "prune in a wider dtype"
        )
    return constraint.project(value) if constraint and is_bounded(constraint) else value


def is_bounded(constraint: Constraint) -> bool:
    return any(x is not None for x in (constraint.lower, constraint.upper, constraint.radius))


def working_dtype(layer: Layer) -> torch.dtype:
    return torch.promote_types(layer.weight.dtype, torch.float32)


def positive_median(variances: Tensor) -> Tensor:
    """The median of the positive entries, which a few features in other units do not move."""
    return torch.where(variances > 0, variances, torch.nan).nanmedian().nan_to_num(1.0)
