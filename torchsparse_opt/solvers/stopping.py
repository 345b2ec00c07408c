"""Stopping rules and tolerances that do not depend on the scale of the loss."""

from torchsparse_opt.objectives import Point
from torchsparse_opt.objectives.tolerances import fit_error, loss_scale, rounding

from .problem import Problem
from .status import Status


def margin(problem: Problem, value: float) -> float:
    """The least change in a loss that counts, at the run's tolerance."""
    magnitude = loss_scale(problem.objective, value, problem.start.value)
    return max(problem.tol * magnitude, rounding(problem.objective, value))


def noise(problem: Problem, value: float) -> float:
    """`rounding`, widened for the error of an ill-conditioned or exact fit."""
    objective, first = problem.objective, problem.start.value
    return max(fit_error(objective, value, first), objective.eps**1.5 * abs(first))


def resolution(problem: Problem, value: float) -> float:
    """The smallest significant decrease from this loss: the larger of `margin` and `noise`."""
    return max(margin(problem, value), noise(problem, value))


def gap_scale(problem: Problem, value: float) -> float:
    """The denominator of the relative gap: the loss above its floor, or its size if it has none.

    For a fit that is exact but for rounding, a small share of the empty model's stands in.
    """
    objective = problem.objective
    floor = objective.floor or 0.0
    return max(abs(value - floor), objective.eps**0.5 * abs(problem.empty_loss - floor))


def improves(problem: Problem, trial: Point, point: Point) -> bool:
    return trial.value < point.value - margin(problem, point.value)


def final_status(point: Point) -> Status:
    """The status of a solver that finds nothing to do at this point."""
    return Status.CONVERGED if point.gradient.isfinite().all() else Status.NON_FINITE


def stopping_status(problem: Problem, losses: tuple[float, ...], patience: int) -> Status | None:
    """The status of a non-monotone solver, given all its losses so far; None if it should go on.

    A support that comes back brings its loss back, so the losses alone reveal a cycle.
    """
    *earlier, last = losses
    slack = margin(problem, min(losses))
    if abs(last - earlier[-1]) <= slack:
        return Status.CONVERGED
    idle = len(losses) - 1 - losses.index(min(losses))
    # Losses that converge from above are close too, but then the latest is the lowest.
    if idle >= patience or (idle and any(abs(last - loss) <= slack for loss in earlier)):
        return Status.CYCLED
    return None
