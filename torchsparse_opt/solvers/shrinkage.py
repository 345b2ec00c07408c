"""The default ridge, chosen by a cheap cross-validation.

The best k of p columns fit some noise, and the ridge must undo that too. The marginal likelihood
and leave-one-out formulas take the support as given, and so choose too little. Here each fold
selects its own support, by a few steps of hard thresholding pursuit, or for many outputs by
gradual shrinking.
"""

import math
from collections.abc import Iterable

from torch import Tensor

from torchsparse_opt.constraints import Constraint
from torchsparse_opt.linalg.precision import full_precision
from torchsparse_opt.objectives import GLM, Point
from torchsparse_opt.objectives.minimize.newton import minimize
from torchsparse_opt.objectives.structure import as_linear
from torchsparse_opt.runtime.modes import plain_mode

from .caveats import can_diverge, divergence
from .holdout import Holdout, holdouts
from .loop import Run
from .multioutput.gradual import Gradual
from .multioutput.hessian import hessian_of
from .multioutput.lbfgs import lbfgs
from .multioutput.tiled import Tiled
from .problem import Problem

PRIOR_ROWS = 10  # the first ridge that is tried has the curvature of this many rows
RIDGE_RATIO = 3  # between neighbouring ridges
PURSUIT_STEPS = 3  # iterations of hard thresholding pursuit
REFIT_TOL = 1e-3  # the tolerance of the folds' refits
MAX_LBFGS_STEPS = 12  # steps of L-BFGS in a refit of many outputs, at most
MAX_CHOLESKY_SIZE = 64  # coefficients beyond which such a refit is quicker by conjugate gradients


def needs_ridge(run: Run, model: GLM) -> bool:
    """Whether the caller gave no `l2`, and the run has found that the loss has no minimum."""
    problem = run.problem
    if model.l2_given or not can_diverge(problem):
        return False
    with plain_mode(problem.device):
        return bool(model.caveat(run.best, capacity=0) or divergence(problem, run.best))


def with_chosen_ridge(objective: GLM, budgets: Iterable[Constraint]) -> GLM:
    """The objective with `chosen_ridge`, in the two digits that are reported."""
    return objective.ridged(float(f"{chosen_ridge(objective, budgets)[0]:.2g}"), standardized=True)


def chosen_ridge(objective: GLM, budgets: Iterable[Constraint]) -> tuple[float, Point | None]:
    """The standardised ridge under which a sparse fit predicts best, and any good fit to a fold.

    Of several `budgets`, in rising order, the ridge is chosen for the one that predicts best.
    """
    with plain_mode(objective.device):
        n, folds = objective.observations, holdouts(objective)
        l2 = PRIOR_ROWS * objective.null_curvature() / n
        if not objective.family.elementwise and (classes := objective.response.outputs) > 1:
            # Each of many classes has little curvature, but no larger coefficients for that.
            l2 *= RIDGE_RATIO ** round(math.log(classes / 2, RIDGE_RATIO))
        if not folds:
            return l2, None
        # Separable rows always gain from less ridge, so a gain must exceed one row's loss.
        row = abs(objective.at(objective.zeros()).value - (objective.floor or 0.0)) / n
        fits = _best_size(folds, budgets, l2)
        return _best_ridge(fits, l2, row), fits.points[0] if isinstance(fits, _Shrunk) else None


class _Fits:
    """A rough sparse fit to each fold, and their mean held-out `loss`."""

    def __init__(self, folds: list[Holdout], budget: Constraint, points: list[Point]) -> None:
        self.folds, self.budget, self.points = folds, budget, points
        losses = (fold.loss(point) for fold, point in zip(folds, points, strict=True))
        self.loss = sum(losses) / sum(fold.share for fold in folds)

    def refitted(self, l2: float) -> "_Fits":
        """The fits on the same supports under another ridge."""
        problems = _problems(self.folds, self.budget, l2)
        points = [
            _refit(problem, problem.support(point.x), point.x)
            for problem, point in zip(problems, self.points, strict=True)
        ]
        return type(self)(self.folds, self.budget, points)

    def pursued(self, l2: float, budget: Constraint) -> "_Fits":
        """Better supports, within this budget or a larger one. `l2` is the fits' own ridge."""
        problems = _problems(self.folds, budget, l2)
        return _Fits(self.folds, budget, list(map(_pursue, problems, self.points)))


class _Shrunk(_Fits):
    """Fits by gradual shrinking, for many outputs.

    There, pursuit finds far worse supports, which would favour too small a ridge.
    """

    def pursued(self, l2: float, budget: Constraint) -> _Fits:
        return self


def _best_size(folds: list[Holdout], budgets: Iterable[Constraint], l2: float) -> _Fits:
    """The fits at the last budget before the held-out loss stops falling."""
    first, *others = budgets
    problems = _problems(folds, first, l2)
    if not others and _by_blocks(problems[0]):
        return _Shrunk(folds, first, list(map(_shrink, problems)))
    fits = _Fits(folds, first, [problem.start for problem in problems]).pursued(l2, first)
    for budget in others:
        if not (larger := fits.pursued(l2, budget)).loss < fits.loss:
            break
        fits = larger
    return fits


def _best_ridge(fits: _Fits, l2: float, least: float) -> float:
    """The best ridge: step up from `l2`, or else down, while that gains more than `least`.

    Neighbours are compared on the same supports, which keeps the noise of selection out.
    """
    first = l2
    for ratio in (RIDGE_RATIO, 1 / RIDGE_RATIO):
        while fits.loss - (moved := fits.refitted(l2 * ratio)).loss > least:
            l2 *= ratio
            fits = moved.pursued(l2, fits.budget)
        if l2 != first:
            break
    return l2


def _problems(folds: list[Holdout], budget: Constraint, l2: float) -> list[Problem]:
    return [Problem(fold.train.ridged(l2, standardized=True), budget) for fold in folds]


def _pursue(problem: Problem, point: Point) -> Point:
    """Hard thresholding pursuit (Foucart, 2011), whose step is halved whenever it fails."""
    point, step = problem.objective.at(point.x), 1.0
    for _ in range(PURSUIT_STEPS):
        # The exact diagonal takes a pass over X for each output.
        curvature = point.diagonal if len(problem.shape) == 1 else point.rough_diagonal
        assert curvature is not None
        scores = problem.worth(point.x - step * point.gradient / curvature) * curvature
        support = problem.select(scores.nan_to_num_(0))
        if not (support & (point.x == 0)).any():
            break
        if (moved := _refit(problem, support, point.x)).value < point.value:
            point = moved
        else:
            step /= 2
    return point


def _by_blocks(problem: Problem) -> bool:
    return problem.shape[:-1].numel() > 1 and not Gradual().objection(problem)


def _shrink(problem: Problem) -> Point:
    solver = Gradual(effort=0)
    state = solver.init(problem)
    while state.size > problem.capacity:
        state = solver.step(problem, state)
    return _refit(problem, problem.support(state.point.x), state.point.x)


def _refit(problem: Problem, support: Tensor, x: Tensor) -> Point:
    objective = as_linear(problem.objective)
    assert objective is not None
    if _by_blocks(problem):
        return _refit_by_blocks(objective, support, x)
    indices = support.nonzero()[:, 0]
    part, region = objective.restrict(indices), problem.region
    part.design.max_gram_size = MAX_CHOLESKY_SIZE
    fitted = minimize(part, x[indices], region and region.restrict(indices), tol=REFIT_TOL)
    return fitted.extended(problem.objective, indices)


def _refit_by_blocks(objective: GLM, support: Tensor, x: Tensor) -> Point:
    """An L-BFGS refit for many outputs, where conjugate gradients take hundreds of matvecs."""
    loss = Tiled(objective)
    slots = (loss.live & loss.matrix(support)).flatten().nonzero()[:, 0]
    values = loss.matrix(x).flatten()[slots].to(loss.dtype)
    floor = objective.floor or 0.0
    with full_precision(objective.device):
        solve = hessian_of(loss, slots, values).solve
        values, _ = lbfgs(
            loss.on(slots), values, solve, MAX_LBFGS_STEPS, lambda f: REFIT_TOL * abs(f - floor)
        )
    return objective.at(loss.flat(loss.dense(slots, values)).to(x.dtype))
