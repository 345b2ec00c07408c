"""`solve` on the parameters of a module."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import nn

from torchsparse_opt.constraints import Constraint, as_constraint
from torchsparse_opt.models import has_statistics
from torchsparse_opt.optim.budget import Scope
from torchsparse_opt.optim.choice import Choice
from torchsparse_opt.runtime.inputs import as_number, check_arity
from torchsparse_opt.runtime.interrupts import result_on_interrupt
from torchsparse_opt.solvers import Iterate, Result, Solver, solve
from torchsparse_opt.solvers.registry import as_solver

from .problem import ClosureProblem, Plan, closure_problem


def fit(
    module: nn.Module,
    loss_fn: Callable[[Any], Any],
    constraint: Constraint | int,
    solver: Solver[Any] | str | None = None,
    *,
    scope: Scope = "global",
    layers: Any = None,
    max_iter: int | None = None,
    tol: float | None = None,
    max_time: float | None = None,
    max_evaluations: int | None = None,
    seed: int = 0,
    callback: Callable[[Iterate], Any] | None = None,
    progress: bool | None = None,
) -> Result:
    """Minimise `loss_fn(module)` under a budget, in place, from the present parameters.

    The constraint covers what it does under `optim.Constrained`, and the other parameters are
    free. A batch norm in training mode gets the statistics of the fitted model. Other buffers,
    gradients and the train or eval mode end as they began, and after a failure everything does.
    Ctrl-C leaves the best feasible model so far, and is raised with its `Result` as `result`.

    Args:
        module: Its frozen and unused parameters are left alone.
        loss_fn: From the module to a scalar, on a fixed batch.
        constraint: An integer k means `TopK(k)`.
        scope: "global" for one budget over all the constrained tensors, "tensor" for one each.
        layers: Names, glob patterns, modules or types: the layers to cover instead of the usual.
        max_evaluations: The most calls of `loss_fn`, besides a few beforehand that check it.
        solver, max_iter, tol, max_time, seed, callback, progress: As for `solve`. While the
            callback runs, the module holds the iterate.

    Returns:
        A `Result` whose `coef` is the constrained tensor, or all of them laid end to end, and whose
        `intercept` is the free ones laid end to end, or None.
    """
    began = time.perf_counter()
    if not isinstance(module, nn.Module):
        raise TypeError(
            f"module must be an nn.Module, got {type(module).__name__}: for a function of one "
            "tensor use solve(Function(fn, like), constraint)"
        )
    rule = "loss_fn must be a function from the module to a scalar, such as lambda m: loss(m(X), y)"
    if not callable(loss_fn):
        raise TypeError(f"{rule}; got {type(loss_fn).__name__}")
    check_arity(loss_fn, 1, rule)
    named = dict(module.named_parameters())
    group = {"params": list(named.values()), "param_names": list(named)}
    constraint, solver = as_constraint(constraint), as_solver(solver)
    plan = Plan([group], constraint, scope, Choice(module, layers).coverage([group], applies=True))
    fitted = list(filter(has_statistics, module.modules()))
    kept = set(module.modules()) - {*fitted, *(x.module for x in plan.spectral.values())}
    searched: ClosureProblem | None = None

    def installed(result: Result | None) -> Result | None:
        """Install the best result after Ctrl-C, which has restored the old parameters."""
        if searched is None or result is None:
            return None
        with _buffers_kept(kept), searched.loss.restoring():
            searched.install(result.coef, result.intercept)
        return result

    with (
        result_on_interrupt(installed),
        _buffers_kept(kept),
        closure_problem(plan, lambda: loss_fn(module), fitted) as problem,
    ):
        init, searched = problem.start(solver), problem
        if max_time is not None:
            max_time = max(0.0, began + as_number(max_time, "max_time") - time.perf_counter())

        def show(iterate: Iterate) -> Any:
            problem.objective.install(iterate.coef, iterate.intercept)
            return callback and callback(iterate)

        result = solve(
            problem.objective,
            problem.constraint,
            solver,
            init=init,
            max_iter=max_iter,
            tol=tol,
            max_time=max_time,
            max_evaluations=max_evaluations,
            seed=seed,
            callback=show if callable(callback) else callback,
            progress=progress,
        )
        problem.install(result.coef, result.intercept)
        problem.warn_if_emptied()
    return result


@contextmanager
def _buffers_kept(modules: Iterable[nn.Module]) -> Iterator[None]:
    """Restore the modules' buffers on exit, so that they keep nothing of the trial points."""
    held = [
        (owner, name, buffer)
        for owner in modules
        for name, buffer in owner.named_buffers(recurse=False, remove_duplicate=False)
    ]
    try:
        with torch.inference_mode(False):
            for owner, name, buffer in held:
                setattr(owner, name, buffer.clone())
        yield
    finally:
        for owner, name, buffer in held:
            setattr(owner, name, buffer)
