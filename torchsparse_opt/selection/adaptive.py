"""Adaptive SDAR: Huang, Jiao, Liu and Lu (2018), algorithm 2."""

from collections.abc import Callable
from itertools import chain
from typing import Any

import torch

from torchsparse_opt.constraints import Constraint, as_constraint
from torchsparse_opt.objectives import GLM, Objective
from torchsparse_opt.runtime.inputs import as_count, as_number
from torchsparse_opt.runtime.interrupts import result_on_interrupt
from torchsparse_opt.runtime.modes import plain_mode, wide_dtype
from torchsparse_opt.runtime.progress import progress_bar
from torchsparse_opt.solvers import Result, Solver
from torchsparse_opt.solvers.coordinates import names_of
from torchsparse_opt.solvers.registry import as_solver

from .criteria import as_criterion, data_loss, weights_warning
from .dispersion import dispersion_of
from .fitter import Fitter
from .observations import as_observations
from .packed import PackedResult, stack
from .result import Path, lowest
from .sizes import as_budget, estimable, full_size


def asdar(
    objective: Objective,
    step: int = 1,
    *,
    noise: float | None = None,
    change: float | None = None,
    max_size: int | None = None,
    criterion: str | Callable[[Result], Any] = "hbic",
    n: float | None = None,
    constraint: Constraint | None = None,
    solver: Solver[Any] | str = "sdar",
    init: Any = None,
    max_iter: int | None = None,
    progress: bool | None = None,
) -> Path:
    """Run SDAR at the sizes 0, step, 2·step, ..., each from the one before, until a rule stops it.

    If `noise` stops the run, its last model is chosen. Otherwise the criterion chooses.

    Args:
        objective: such as `LeastSquares(X, y)`.
        step: the paper's τ.
        noise: the deviation σ of the noise. Stop once ‖y − Xβ‖ ≤ √n·σ. For least squares only.
        change: stop once ‖β − β_before‖ ≤ change·‖β‖.
        max_size: the last size. By default the first multiple of `step` above L = n/log n.
        criterion, n, constraint: as in `path`.
        solver: settings for SDAR, or another solver to take its place.
        init: where the first non-zero size starts, as in `solve`.
        max_iter: the limit on iterations at each size.
        progress: show a bar. By default, on a terminal or in a notebook after two seconds.
    """
    step = as_count(step, "step", least=1)
    limit = None if max_iter is None else as_count(max_iter, "max_iter")
    fitter = Fitter(as_budget(constraint, names_of(objective)), as_solver(solver), limit, None, 0)
    as_constraint(fitter.budget(step))  # its sizes start at 0, which can meet no total
    fitter.check(objective, step)
    explains = _residual_rule(objective, noise)
    change = None if change is None else as_number(change, "change")
    device, models = objective.device, dict[int, PackedResult]()
    with plain_mode(device):
        counted = as_observations(n, objective)
        n = None if counted is None else counted.n
        scorer = as_criterion(criterion, objective, fitter.budget(step), n, cautious=False)
        sizes = _sizes(step, max_size, full_size(fitter.budget, objective.shape), n)
        fits = chain(
            fitter.grow(objective, sizes[:1], None), fitter.grow(objective, sizes[1:], init)
        )

        def so_far() -> Path:
            scores = scorer(list(models.values()))
            last = max(models)
            chosen = last if explains(models[last]) else lowest(list(models), scores)
            values = torch.tensor(scores, dtype=wide_dtype(device), device=device)
            return Path(models, chosen, scorer.name, values)

        with (
            result_on_interrupt(lambda _: so_far() if models else None),
            progress_bar("ASDAR", progress, len(sizes)) as tick,
        ):
            for size, fit in zip(sizes, fits, strict=True):
                models[size] = PackedResult.of(fit)
                tick(fit.loss)
                if explains(models[size]) or _settled(list(models.values())[-2:], change):
                    break
        fitter.level(models)
        chosen = (found := so_far())._chosen
        weights = (
            None if explains(models[size]) else weights_warning(scorer, counted, models, chosen)
        )
        fitter.warn(objective, [models], [chosen] if chosen else [], weights)
        return found


def _sizes(step: int, max_size: int | None, full: int, n: float | None) -> list[int]:
    if max_size is not None:
        last = as_count(max_size, "max_size")
    else:
        last = full if n is None else (estimable(n) // step + 1) * step
    last = min(last, full)
    return [*range(0, last, step), last]


def _residual_rule(objective: Objective, noise: float | None) -> Callable[[PackedResult], bool]:
    """A test of whether a model's residuals are down to the noise level, or to rounding error."""
    if noise is None:
        return lambda model: False
    if not isinstance(objective, GLM) or objective.family.degree != 2:
        raise ValueError(
            f"noise is the deviation of least-squares residuals, which a "
            f"{type(objective).__name__} does not have: leave it out, and the criterion chooses"
        )
    with plain_mode(objective.device):
        variance = max(as_number(noise, "noise") ** 2, dispersion_of(objective).floor())
    return lambda model: 2 * data_loss(objective, model) <= objective.response.outputs * variance


def _settled(pair: list[PackedResult], change: float | None) -> bool:
    if change is None or len(pair) < 2:
        return False
    before, after = stack(pair)[1]
    return bool((after - before).norm() <= change * after.norm())
