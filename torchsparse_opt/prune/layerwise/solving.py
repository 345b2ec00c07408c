"""From a layer's reconstruction error to its sparse weight."""

from typing import Any

import torch
from torch import Tensor

from torchsparse_opt.constraints import Constraint
from torchsparse_opt.prune.fitting import fit, is_bounded
from torchsparse_opt.solvers import Solver
from torchsparse_opt.solvers.multioutput.admm import ADMM
from torchsparse_opt.solvers.multioutput.gram import Gram
from torchsparse_opt.solvers.multioutput.hessian import ExactHessian
from torchsparse_opt.solvers.multioutput.lbfgs import lbfgs
from torchsparse_opt.solvers.multioutput.splitting import sparse_regression

from .reconstruction import Reconstruction
from .regularization import Regularization

FEWEST, MOST = 7, 32  # rounds of ADMM
CHEAP = 5 * 10**9  # multiplications that any layer may spend on its rounds
SMALL = CHEAP / 4  # those up to which it takes the whole route, with its exchanges
REFIT = 0.01  # of its rounds' work, up to which a larger layer's support is factored


def sparse_weight(
    error: Reconstruction,
    shape: torch.Size,
    constraint: Constraint,
    settings: Regularization,
    solver: Solver[Any] | None,
    regrow: bool,
) -> Tensor:
    """The weight, in the `shape` in which the constraint sees it, that keeps the error low.

    A model has many layers, so each gets as much of `Auto`'s route for quadratics as is cheap: all
    of it, or ADMM's rounds and a refit, or only the rounds, in place and in the weight's dtype.
    """
    dense, capacity = error.weight.reshape(shape), constraint.capacity(shape)
    if not regrow and not dense.all():
        constraint = _Within(constraint, dense != 0)
    groups, outputs, features = error.weight.shape
    work = ADMM().work(groups * outputs, features, capacity)
    if solver is not None or is_bounded(constraint) or work <= SMALL:
        objective = error.objective(shape, *settings)
        return fit(objective, constraint, solver or ADMM(effort=0), dense, False).coef
    scale, hessian, centre, pull = error.standardized(*settings)
    found = sparse_regression(
        hessian,
        centre,
        pull,
        lambda scores: constraint.support(scores.view(shape)).view(scores.shape),
        rounds := _rounds(error),
        least=settings.damping / (1 + settings.damping),
    )
    if ExactHessian.work(groups * outputs, capacity) <= REFIT * rounds * found.numel() * features:
        b = centre @ (H := hessian())
        found = _refitted(Gram(H, b if pull is None else b.add_(pull)), found)
    return found.div_(scale).view(shape)


def _refitted(loss: Gram, W: Tensor) -> Tensor:
    slots = W.flatten().nonzero()[:, 0]
    values = W.flatten()[slots]
    solve = ExactHessian(loss, slots, values).solve
    return loss.dense(slots, lbfgs(loss.on(slots), values, solve, 2, loss.rounding)[0]).view_as(W)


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
