"""Stability selection: how often each feature is selected on random halves of the rows."""

from typing import Any

import torch
from torch import Tensor

from torchsparse_opt.constraints import Constraint
from torchsparse_opt.objectives import GLM
from torchsparse_opt.runtime.inputs import as_count
from torchsparse_opt.runtime.interrupts import result_on_interrupt
from torchsparse_opt.runtime.modes import wide_dtype
from torchsparse_opt.runtime.progress import progress_bar
from torchsparse_opt.runtime.warn import warn
from torchsparse_opt.solvers import ConvergenceWarning, Solver
from torchsparse_opt.solvers.solve import prepare

from .folds import as_folds, classes_of


def stability(
    objective: GLM,
    constraint: Constraint | int,
    solver: Solver[Any] | str | None = None,
    *,
    samples: int = 50,
    seed: int = 0,
    progress: bool | None = None,
) -> Tensor:
    """For each feature, the share of half-samples of the rows whose fit selects it.

    This is stability selection (Meinshausen and Bühlmann, 2010). The halves come in complementary
    pairs (Shah and Samworth, 2013), and keep the shares of the classes or of the events. Each is
    fitted from scratch, so that no fit is biased towards another's features.

    Args:
        objective: a linear model, such as `LeastSquares(X, y)`.
        constraint: the budget of each fit. An integer k means `TopK(k)`.
        solver: as for `solve`.
        samples: the number of halves. A share's standard error is at most about 0.5/√samples.
        seed: for the halves and the solver. The global generators are left alone.
        progress: show a bar. By default, on a terminal or in a notebook after two seconds.

    Returns:
        (features,), in the order of X's columns. With several outputs, a feature counts as
        selected if any output uses it.
    """
    capacity = prepare(objective, constraint, solver, seed=seed).problem.capacity
    if not isinstance(objective, GLM):
        raise TypeError(
            f"stability needs rows to sample, which a {type(objective).__name__} does not have: "
            "pass a linear model, such as LeastSquares(X, y)"
        )
    samples = as_count(samples, "samples", least=2)
    _check_halves(objective, capacity)
    (n, p), dtype = objective.raw.shape, wide_dtype(objective.device)
    counts, unfinished = torch.zeros(p, dtype=dtype, device=objective.device), []
    done = 0

    def shares(_: Any) -> Tensor | None:
        return (counts / done).to(objective.dtype) if done else None

    with result_on_interrupt(shares), progress_bar("stability", progress, samples) as advance:
        for sample in range(samples):
            pair, side = divmod(sample, 2)
            rows = as_folds(2, objective, None, hash((seed, pair)) % 2**32)[side].train
            weights = counts.new_zeros(n).index_fill_(0, rows, 1)
            weights = weights if objective.weights is None else weights * objective.weights
            run = prepare(objective.reweighted(weights), constraint, solver, seed=seed)
            run.finish(run.solver.default_max_iter(run.problem), progress=False)
            fit = run.result()
            counts, done = counts + fit.coef.view(-1, p).any(0), done + 1
            unfinished += [] if fit.converged else [fit.status]
            advance(None)
    if unfinished:
        message = f"{len(unfinished)} of {samples} fits did not converge: {unfinished[0].message}"
        warn(message, ConvergenceWarning)
    return (counts / samples).to(objective.dtype)


def _check_halves(objective: GLM, capacity: int) -> None:
    """Refuse halves on which the selection would be arbitrary."""
    half = (objective.rows or 0) // 2
    rank = (half - objective.intercept) * objective.response.outputs
    if half < 2 or (capacity >= rank and not objective.l2):
        raise ValueError(
            f"half of the rows are {half}, and any {capacity} coefficients fit so few exactly: "
            "lower k, or set l2 > 0"
        )
    if (classes := classes_of(objective)) is not None:
        present = objective.response.present
        present = torch.ones_like(classes) if present is None else present.long()
        counts = present.new_zeros(len(objective.link.classes or ())).index_add_(
            0, classes, present
        )
        if (objective.total(counts) > 1).sum() < 2:
            raise ValueError("a half of the rows would hold one class only: two need two rows each")
