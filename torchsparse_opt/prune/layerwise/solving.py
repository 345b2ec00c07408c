"""Minimising a layer's reconstruction error under its sparsity constraint."""

from typing import Any

import torch
from torch import Tensor

from torchsparse_opt.constraints import Constraint
from torchsparse_opt.linalg.gram import newton_step
from torchsparse_opt.prune.fitting import fit, is_bounded
from torchsparse_opt.solvers import Auto, Solver
from torchsparse_opt.solvers.multioutput.admm import ADMM
from torchsparse_opt.solvers.multioutput.splitting import sparse_regression
from torchsparse_opt.solvers.routes import affordable_rounds

from .reconstruction import Reconstruction
from .regularization import Regularization

MAX_REFIT_DENSITY = 0.1  # ADMM's last rounds are slow to converge on a support that is sparser
CG_ITERATIONS = 4


def sparse_weight(
    error: Reconstruction,
    shape: torch.Size,
    constraint: Constraint,
    settings: Regularization,
    solver: Solver[Any] | None,
    regrow: bool,
) -> Tensor:
    """The weight, in the `shape` in which the constraint sees it, that keeps the error low.

    A layer gets all of `Auto`'s route if that is cheap. Otherwise it gets only the first stage,
    ADMM's rounds: in place and in the weight's dtype, unless there are bounds to refit within.
    """
    dense, capacity = error.weight.reshape(shape), constraint.capacity(shape)
    if not regrow and not dense.all():
        constraint = _Within(constraint, dense != 0)
    groups, outputs, features = error.weight.shape
    rounds = affordable_rounds(groups * outputs, features, capacity, error.moments.count)
    if solver is not None or is_bounded(constraint) or rounds is None:
        objective = error.objective(shape, *settings)
        solver = solver or (Auto(effort=0) if rounds is None else ADMM(effort=0))
        return fit(objective, constraint, solver, dense, False).coef
    scale, hessian, centre, pull = error.standardized(*settings)
    found = sparse_regression(
        hessian,
        centre,
        pull,
        lambda scores: constraint.support(scores.view(shape)).view(scores.shape),
        rounds,
        least=settings.damping / (1 + settings.damping),
    )
    if capacity <= MAX_REFIT_DENSITY * found.numel():
        descent = (centre - found) @ (H := hessian())
        descent = descent if pull is None else descent.add_(pull)
        found += newton_step(H, descent, found != 0, CG_ITERATIONS)
    return found.div_(scale).view(shape)


class _Within(Constraint):
    """A constraint on the entries of a mask, with all others at zero."""

    def __init__(self, constraint: Constraint, allowed: Tensor) -> None:
        self._constraint, self._allowed = constraint, allowed
        self.keep, self.radius = constraint.keep, constraint.radius
        self.lower, self.upper = constraint.lower, constraint.upper

    def select(self, scores: Tensor) -> Tensor:
        allowed = self._allowed.to(scores.device)
        return self._constraint.select(scores.where(allowed, 0.0)) & allowed
