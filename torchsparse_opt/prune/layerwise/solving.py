"""From a layer's reconstruction error to its sparse weight."""

from typing import Any

import torch
from torch import Tensor

from torchsparse_opt.constraints import Constraint
from torchsparse_opt.objectives.minimize.newton import DIRECT
from torchsparse_opt.prune.fitting import fit, is_bounded
from torchsparse_opt.solvers import Solver
from torchsparse_opt.solvers.multioutput.admm import ADMM
from torchsparse_opt.solvers.multioutput.splitting import sparse_regression

from .reconstruction import Reconstruction
from .regularization import Regularization

FEWEST, MOST = 7, 32  # rounds of ADMM
CHEAP = 5 * 10**9  # multiplications that any layer may spend on its rounds


def sparse_weight(
    error: Reconstruction,
    shape: torch.Size,
    constraint: Constraint,
    settings: Regularization,
    solver: Solver[Any] | None,
    regrow: bool,
) -> Tensor:
    """The weight, in the `shape` in which the constraint sees it, that keeps the error low."""
    dense = error.weight.reshape(shape)
    small = constraint.capacity(shape) <= DIRECT
    if not regrow and not dense.all():
        constraint = _Within(constraint, dense != 0)
    if solver is not None or small or is_bounded(constraint):
        return fit(
            error.objective(shape, *settings), constraint, solver or ADMM(), dense, False
        ).coef
    scale, hessian, centre, pull = error.standardized(*settings)
    found = sparse_regression(
        hessian,
        centre,
        pull,
        lambda scores: constraint.support(scores.view(shape)).view(scores.shape),
        _rounds(error),
        least=settings.damping / (1 + settings.damping),
    )
    return found.div_(scale).view(shape)


def _rounds(error: Reconstruction) -> int:
    """About as many as cost what summing the rows did: more rounds pay only with more rows."""
    _, outputs, features = error.weight.shape
    affordable = CHEAP // (error.weight.numel() * features)
    return min(MOST, max(FEWEST, affordable, error.moments.count // (2 * outputs)))


class _Within(Constraint):
    """A constraint on the entries of a mask, with all others at zero."""

    def __init__(self, constraint: Constraint, allowed: Tensor) -> None:
        self._constraint, self._allowed = constraint, allowed
        self.keep, self.radius = constraint.keep, constraint.radius
        self.lower, self.upper = constraint.lower, constraint.upper

    def select(self, scores: Tensor) -> Tensor:
        allowed = self._allowed.to(scores.device)
        return self._constraint.select(scores.where(allowed, 0.0)) & allowed
