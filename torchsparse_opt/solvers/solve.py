"""`solve`, the main entry point: it checks the arguments, runs the solver and warns."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import nn

from torchsparse_opt.constraints import Constraint, as_constraint
from torchsparse_opt.constraints.topk import total_of
from torchsparse_opt.objectives import GLM, Objective, probing
from torchsparse_opt.objectives.structure import as_linear
from torchsparse_opt.runtime.evaluations import LimitReached
from torchsparse_opt.runtime.inputs import as_count, as_number
from torchsparse_opt.runtime.interrupts import result_on_interrupt
from torchsparse_opt.runtime.modes import plain_mode, seeded_generator
from torchsparse_opt.runtime.ranks import Group, digest
from torchsparse_opt.runtime.warn import warn

from .base import Solver
from .caveats import can_diverge, divergence, excess_over_rank
from .loop import Iterate, Run
from .optimality import has_zero_gradient
from .problem import Problem
from .registry import as_solver, check_solver
from .result import Result
from .shrinkage import needs_ridge, with_chosen_ridge
from .status import ConvergenceWarning, Status
from .total import for_total

CUT_SHORT = (Status.STOPPED, Status.MAX_TIME, Status.MAX_EVALUATIONS)


def solve(
    objective: Objective,
    constraint: Constraint | int,
    solver: Solver[Any] | str | None = None,
    *,
    init: Any = None,
    max_iter: int | None = None,
    tol: float | None = None,
    max_time: float | None = None,
    max_evaluations: int | None = None,
    seed: int = 0,
    callback: Callable[[Iterate], Any] | None = None,
    progress: bool | None = None,
) -> Result:
    """Minimise an objective under a sparsity constraint.

    Args:
        objective: such as `LeastSquares(X, y)` or `Function(fn, like)`.
        constraint: such as `Groups(5, labels=g)`. An integer k means `TopK(k)`.
        solver: an instance or its lower-case name. The default is `Auto()`.
        init: where to start: coefficients, a `Result` or an `nn.Linear`. It need not be feasible.
        max_iter: the limit on iterations. The default depends on the solver.
        tol: the solver's relative tolerance.
        max_time: the limit in seconds. It is checked inside the iterations too.
        max_evaluations: the most points at which the loss is evaluated: for a `Function`, the
            most calls of it. Products with the Hessian come from a call's graph, and do not count.
        seed: for solvers that use randomness. The global generators are left alone.
        callback: called with an `Iterate` after each iteration; it returns True to stop the run.
        progress: show a bar. By default, on a terminal or in a notebook after two seconds.

    Returns:
        The best feasible iterate, also after a limit. If the run did not converge, or the problem
        has no single answer, a `ConvergenceWarning` says why.

    Raises:
        KeyboardInterrupt: on Ctrl-C. Its `result` is the best feasible iterate, or None.
    """
    began = time.perf_counter()
    if max_iter is not None:
        max_iter = as_count(max_iter, "max_iter")
    if max_time is not None:
        max_time = as_number(max_time, "max_time")
    if max_evaluations is not None:
        max_evaluations = as_count(max_evaluations, "max_evaluations", least=1)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one Iterate, got {callback!r}")
    run: Run | None = None
    with result_on_interrupt(lambda _: run and run.interrupted()):
        run = prepare(objective, constraint, solver, init=init, tol=tol, seed=seed)
        if max_iter is None:
            max_iter = run.solver.default_max_iter(run.problem)
        objective.ranks.check_same(max_iter=max_iter, max_evaluations=max_evaluations)
        _set_limits(run, max_evaluations, None if max_time is None else began + max_time)
        run.finish(max_iter, callback=callback, progress=progress)
        message = convergence_message(run)
        model = as_linear(objective)
        if message and run.status not in CUT_SHORT and model and needs_ridge(run, model):
            run = _with_ridge(run, model, init)
            run.finish(max_iter, callback=callback, progress=progress)
            message = convergence_message(run)
    if message:
        warn(message, ConvergenceWarning)
    return run.result()


def prepare(
    objective: Objective,
    constraint: Constraint | int,
    solver: Solver[Any] | str | None = None,
    *,
    init: Any = None,
    tol: float | None = None,
    seed: int = 0,
) -> Run:
    """Check the arguments of `solve`, and return a run that has not begun."""
    check_objective(objective)
    solver = as_solver(solver)
    tol = solver.tol if tol is None else as_number(tol, "tol")
    with plain_mode(objective.device):
        problem = Problem(
            objective,
            as_constraint(constraint, meets_total=True),
            init=init,
            tol=tol,
            seed=as_count(seed, "seed"),
        )
        if probing.has_own_points(objective):
            x = objective.zeros() if problem.init is None else problem.init
            probing.check_derivatives(objective, x, problem.generator(0), problem.region)
        check_solver(solver, problem)
        if isinstance(objective.ranks, Group):
            objective.ranks.check_same(**_run_settings(problem), solver=repr(solver))
    return Run(problem, for_total(solver, problem.constraint))


def _set_limits(run: Run, max_evaluations: int | None, deadline: float | None) -> None:
    evaluations, ranks, device = run.evaluations, run.problem.objective.ranks, run.problem.device
    evaluations.limit = max_evaluations or math.inf
    evaluations.deadline = math.inf if deadline is None else deadline
    if isinstance(ranks, Group) and ranks.any(deadline is not None, device):
        evaluations.on_any_rank = partial(ranks.any, device=device)


def _run_settings(problem: Problem) -> dict[str, Any]:
    """The settings that must agree across ranks: all that decides a run apart from the data.

    A constraint of any kind is compared by the supports that it selects for fixed random scores.
    """
    region, like = problem.region, problem.objective.zeros()
    host = torch.device("cpu")  # whose random numbers are the same on every rank
    scores = torch.rand(4, len(like), generator=seeded_generator(0, 0, host), device=host).to(like)
    labels = problem.partition and problem.partition.labels
    return {
        "k": problem.capacity,
        "seed": problem.seed,
        "tol": problem.tol,
        "the_use_of_init": problem.init is not None,
        "init": digest(problem.init),
        "keep": digest(problem.free),
        "the_constraint": repr(problem.constraint),
        "the_box_of_bounds": region and digest(region.lower, region.upper),
        "the_form_of_the_constraint": digest(labels, *map(problem.select, scores)),
    }


def check_objective(objective: Any) -> None:
    """Raise unless this is a usable objective, with advice that suits what it is instead."""
    if isinstance(objective, Objective):
        probing.check_attributes(objective)
        if model := as_linear(objective):
            model.check_unchanged()
        return
    hint, got = "LeastSquares(X, y)", type(objective).__name__
    if isinstance(objective, type):
        got = f"the class {objective.__name__}: call it on the data"
    elif isinstance(objective, nn.Module):
        got += ": for the parameters of a module use fit(module, loss_fn, constraint)"
    elif callable(objective):
        hint = "Function(fn, like)"
    raise TypeError(f"the first argument must be an objective, such as {hint}, got {got}")


def convergence_message(run: Run) -> str | None:
    """The text of the `ConvergenceWarning` for a finished run, or None."""
    problem, reasons = run.problem, []
    if run.status is Status.NON_FINITE and run.state is None:
        reasons.append(
            "the gradient is non-finite where the search starts, as that of a square root is at "
            "zero: pass an init= at which it is finite, or use torch's own norms"
        )
    elif run.status is not None and not run.status.converged:
        name = type(run.solver).__name__
        gap = "" if run.gap is None else f" with a gap of {run.gap:.2g}"
        reasons.append(f"{name} ended after {run.n_iter} iterations{gap}: {run.status.message}")
    elif _had_zero_gradient(run):
        reasons.append(
            "the gradient is zero wherever a coefficient is, so the search cannot tell which to "
            "add: pass a dense init=, or write the loss so that it has a slope at zero"
        )
    with plain_mode(problem.device):
        if caveat := _caveat(run):
            reasons.append(caveat)
    return "; ".join(reasons) or None


def _with_ridge(run: Run, model: GLM, init: Any) -> Run:
    """A new run under a ridge that is chosen from the data; if time runs out, the old one."""
    old = run.problem
    # The folds are no part of the search, so only the limit on time holds for them.
    timed = replace(run.evaluations, limit=math.inf)
    with suppress(LimitReached), timed.counting():
        objective = with_chosen_ridge(model, [old.constraint])
    if timed.reached:
        run.status = Status.MAX_TIME
        return run
    with plain_mode(old.device):
        problem = Problem(objective, old.constraint, init=init, tol=old.tol, seed=old.seed)
    again = Run(problem, run.solver)
    again.evaluations = run.evaluations  # the limit holds for both together
    return again


def _had_zero_gradient(run: Run) -> bool:
    """Whether a run from zero still has zero gradient off the support, and left some loss."""
    problem, start = run.problem, run.problem.start
    with plain_mode(problem.device):
        if not has_zero_gradient(problem, start) or start.x[~problem.free].any():
            return False
        return abs(run.best.value) > 1e-8 * abs(start.value) and has_zero_gradient(
            problem, run.best
        )


def _caveat(run: Run) -> str | None:
    """Why the problem has no single answer, if it has none."""
    problem, point = run.problem, run.best
    if (model := as_linear(problem.objective)) is None or not can_diverge(problem):
        return None
    if caveat := model.caveat(point, problem.capacity):
        return caveat
    if total_of(problem.constraint) is not None or (
        run.status is not None and not run.status.converged
    ):
        return None
    return divergence(problem, point) or excess_over_rank(problem, point)
