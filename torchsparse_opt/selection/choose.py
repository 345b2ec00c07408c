"""`path`: a model for each size, and the choice among them."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from torchsparse_opt.constraints import Constraint, Groups
from torchsparse_opt.objectives import GLM, Objective
from torchsparse_opt.runtime.inputs import as_count
from torchsparse_opt.runtime.interrupts import result_on_interrupt
from torchsparse_opt.runtime.modes import plain_mode
from torchsparse_opt.solvers import Result, Solver
from torchsparse_opt.solvers.coordinates import names_of
from torchsparse_opt.solvers.registry import as_solver
from torchsparse_opt.solvers.solve import check_objective
from torchsparse_opt.solvers.total import for_total

from .builder import PathBuilder
from .criteria import weights_warning
from .fitter import Fitter
from .folds import DEFAULT_FOLDS, Fold, as_folds
from .observations import as_observations
from .outputs import OutputScales
from .result import Path
from .ridge import Ridges, as_ridges
from .search import Search
from .shortlist import Shortlist
from .sizes import as_budget, as_sizes, feasible_sizes, full_size
from .validation import Validation


def path(
    objective: Objective,
    sizes: Iterable[int] | None = None,
    solver: Solver[Any] | str | None = None,
    *,
    constraint: Constraint | Callable[[int], Constraint] | None = None,
    criterion: str | Callable[[Result], Any] | None = None,
    n: float | None = None,
    cv: Any = None,
    cv_groups: Any = None,
    one_se: bool = False,
    l2: Any = None,
    coarse: bool | None = None,
    thorough: bool | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Path:
    """Fit a model for each size, each starting from the one before, and choose among them.

    Args:
        objective: such as `LeastSquares(X, y)`.
        sizes: the values of k. By default from 0 until soon after the score's minimum.
        solver: an instance or its lower-case name. The default is `Auto()`.
        constraint: what k counts: a constraint whose own k is replaced by each size, such as
            `Groups(1, labels=g)`, or a function from k to a constraint. The default is `TopK`.
            Under `Groups`, one that is far larger than the others is left out of every size unless
            it pays for its coefficients; under a function, each size goes by the loss alone.
        criterion: "aic", "bic", "ebic", "gic", "hbic", or a function from a `Result` to a score,
            the lower the better. Without `cv` the default is "ebic", if n is known, and five
            folds where that is unsound or leaves out signal. `Path.criterion` says which chose.
        n: the number of observations, where the objective does not know it or its weights
            leave it open: whole ones may count repeated rows, or be sampling weights.
        cv: choose by the held-out loss instead: a number of folds (shuffled, and stratified for
            classes), a scikit-learn splitter, or pairs of (train, test) rows.
        cv_groups: each row's group, for a splitter such as `GroupKFold`.
        one_se: choose the smallest size within one standard error of the least held-out loss.
        l2: ridges to choose from together with k, in place of a linear model's own: a list in the
            units of X, or "auto" for a grid on standardised columns. `cv` is then 5 by default.
        coarse: fit only a geometric grid of the sizes, and then all those near the best. By
            default that is done if `sizes` is left out and the default range is long. False
            fits the whole range.
        thorough: give every size the default solver's full search, so that each is as good as
            `solve` would make it. Otherwise only the chosen size gets it. By default that is done
            for up to 32 sizes of a small problem; under cross-validation, only for least squares.
        max_iter, tol: as in `solve`, for each size.
        seed: for the folds and the solver.
        progress: show a bar. By default, on a terminal or in a notebook after two seconds.

    Returns:
        A `Path`: `.best` is the chosen model, and `[k]` that of size k.

    Raises:
        KeyboardInterrupt: on Ctrl-C. Its `result` is the path of the sizes so far, or None.
    """
    check_objective(objective)
    limit = None if max_iter is None else as_count(max_iter, "max_iter")
    budget = as_budget(constraint, names_of(objective))
    fitter = Fitter(budget, as_solver(solver), limit, tol, as_count(seed, "seed"))
    given = None if sizes is None else as_sizes(sizes)
    if given is None and callable(constraint):
        raise ValueError("sizes must be given when constraint is a function")
    largest = given[-1] if given else feasible_sizes(budget, objective.shape, range(2))[-1]
    fitter.check(objective, largest)
    fitter = replace(fitter, solver=for_total(fitter.solver, budget(largest)))
    shortlist = None
    if type(constraint) is Groups and isinstance(objective, GLM):
        groups, counted = constraint.aligned(objective.feature_names), as_observations(n, objective)
        assert counted is not None
        if shortlist := Shortlist.of(objective, groups, criterion, counted, given):
            budget = as_budget(shortlist.budget(groups, objective.shape))
            objective, criterion = shortlist.objective(objective), shortlist.criterion(criterion)
            fitter = replace(fitter, budget=budget)
    if not callable(constraint):
        fitter = replace(fitter, full=full_size(budget, objective.shape))
    with plain_mode(objective.device):
        ridges = None if l2 is None else as_ridges(l2, objective)
        if ridges is not None:
            assert isinstance(objective, GLM)
            objective = objective.ridged(ridges.values[0], standardized=ridges.standardized)
            cv = _folds_for(ridges, cv, criterion)
        if isinstance(objective, GLM) and objective.entry_weights is not None:
            cv = _folds_by_entry(cv, criterion)
        scales = None if callable(criterion) else OutputScales.of(objective, budget(largest))
        objective = objective if scales is None else scales.standardized()
        counted = as_observations(n, objective)
        n = None if counted is None else counted.n
        scored = cv is not None or criterion is not None or n is not None
        fitter, polisher = fitter.split_effort() if scored else (fitter, None)
        if cv is None and (one_se or cv_groups is not None):
            raise ValueError(f"{'one_se' if one_se else 'cv_groups'} needs cv=, such as cv=5")
        folds = None if cv is None else _folds(objective, criterion, cv, cv_groups, fitter.seed)
        search = Search(fitter, polisher, given, n, one_se, coarse, thorough, progress)

        def choose(objective: Objective) -> PathBuilder:
            if folds is not None:
                assert isinstance(objective, GLM)
                return search.by_validation(Validation(objective, folds, fitter), ridges)
            if criterion is None and counted is not None:
                return search.by_default(objective, counted)
            return search.by_criterion(objective, criterion)

        def reported(found: Path, searched: Objective) -> Path:
            if not isinstance(searched, GLM):
                return found
            if ridges is not None or searched is not objective:
                found = replace(found, l2=searched.stated_l2)
            found = found if scales is None else scales.restored(found, searched)
            return found if shortlist is None else shortlist.widened_path(found)

        def so_far(_: Any) -> Path | None:
            for builder in reversed(search.builders):
                if found := builder.so_far():
                    return reported(found, builder.objective)
            return None

        with result_on_interrupt(so_far):
            builder = choose(objective)
            if ridged := search.with_ridge(builder, builder.chosen):
                builder = choose(ridged)
        watched = [size for size in (builder.chosen, given and given[-1]) if size]
        weights = weights_warning(builder.scorer, counted, builder.models, builder.chosen)
        fitter.warn(builder.objective, builder.paths, watched, weights)
        return reported(builder.found, builder.objective)


def _folds_by_entry(cv: Any, criterion: Any) -> Any:
    """The `cv` for per-entry weights, where each output has its own n, and a criterion only one."""
    if isinstance(criterion, str):
        raise ValueError(
            f"criterion {criterion!r} needs one number of observations, but with weights for each "
            "entry of y every output has its own: leave it out, and pass cv=5"
        )
    return DEFAULT_FOLDS if cv is None and criterion is None else cv


def _folds_for(ridges: Ridges, cv: Any, criterion: Any) -> Any:
    """The `cv` for these ridges. Several need held-out rows, since a criterion penalises only k."""
    if len(ridges.values) == 1:
        return cv
    if criterion is not None:
        raise ValueError("a criterion cannot choose among ridges: leave it out, and pass cv=5")
    return DEFAULT_FOLDS if cv is None else cv


def _folds(objective: Objective, criterion: Any, cv: Any, groups: Any, seed: int) -> list[Fold]:
    if criterion is not None:
        raise ValueError("criterion and cv are two ways to choose k: pass only one of them")
    if not isinstance(objective, GLM):
        raise TypeError(
            f"cv needs an objective with rows to hold out, such as LeastSquares, not a "
            f"{type(objective).__name__}: pass as criterion a function that returns a held-out loss"
        )
    return as_folds(cv, objective, groups, seed)
