"""Fitting one model for each size, each warm-started from the one before."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

from torchsparse_opt.constraints import Constraint
from torchsparse_opt.objectives import GLM, Objective
from torchsparse_opt.runtime.warn import warn
from torchsparse_opt.solvers import Auto, ConvergenceWarning, Result, Solver
from torchsparse_opt.solvers.auto.sweep import sweep
from torchsparse_opt.solvers.solve import convergence_message, prepare

from .packed import PackedResult


@dataclass(frozen=True)
class Fitter:
    """How each size is solved. The same settings serve the whole data and every fold."""

    budget: Callable[[int], Constraint]
    solver: Solver[Any]
    max_iter: int | None
    tol: float | None
    seed: int
    full: int | None = None  # the size from which the budget allows everything, if that is known

    def split_effort(self) -> tuple["Fitter", "Fitter | None"]:
        """Settings for all sizes, and for a second run at the chosen one if there is to be one.

        Sizes above the true one fit noise and have many local optima, on which a search is wasted.
        So Auto's effort goes to the chosen size, and only what exceeds 1 is shared among the rest.
        """
        if type(self.solver) is not Auto:
            return self, None
        return replace(self, solver=Auto(max(0.0, self.solver.effort - 1))), self

    def check(self, objective: Objective, size: int) -> None:
        """Refuse, before any work, what `solve` would refuse at this size."""
        prepare(objective, self.budget(size), self.solver, tol=self.tol, seed=self.seed)

    def grow(self, objective: Objective, sizes: Sequence[int], init: Any) -> Iterator[Result]:
        """The fits at these rising sizes, each computed when it is asked for."""
        # A sweep factors a Hessian for each unit that it adds, which is slow for coupled outputs.
        coupled = isinstance(objective, GLM) and not objective.gram_hessian
        if type(self.solver) is Auto and self.max_iter is None and self.tol is None and not coupled:
            constraints = [self.budget(size) for size in sizes]
            yield from sweep(
                objective, constraints, init=init, effort=self.solver.effort, seed=self.seed
            )
        else:
            for size in sizes:
                yield (init := self.fit(objective, size, init))

    def fit(self, objective: Objective, size: int, init: Any) -> Result:
        """Solve for one size as `solve` does, but without warnings."""
        budget, limit = self.budget(size), self.max_iter
        run = prepare(objective, budget, self.solver, init=init, tol=self.tol, seed=self.seed)
        run.finish(self.solver.default_max_iter(run.problem) if limit is None else limit)
        return run.result()

    def extend(
        self,
        objective: Objective,
        models: dict[int, PackedResult],
        sizes: Sequence[int],
        tick: Callable[[float | None], None],
    ) -> None:
        """Add these rising sizes to `models`. A size that is there already keeps its better fit."""
        alike = [size for size in sizes if self.is_unlimited(size)]
        if solved := sizes[: len(sizes) - len(alike[1:])]:
            below = max((size for size in models if size < solved[0]), default=None)
            init = None if below is None else models[below].unpack()
            for size, fit in zip(solved, self.grow(objective, solved, init), strict=True):
                if size not in models or fit.loss < models[size].loss:
                    models[size] = PackedResult.of(fit)
                tick(None)
        for size in alike[1:]:
            models[size] = models[alike[0]]
            tick(None)
        self.level(models)

    def is_unlimited(self, size: int) -> bool:
        """Whether the size is known to allow every coefficient."""
        return self.full is not None and size >= self.full

    def has_choice(self, size: int) -> bool:
        """Whether there is more than one support of this size to search among."""
        return size > 0 and not self.is_unlimited(size)

    def level(self, models: dict[int, PackedResult]) -> None:
        """Replace each size's model by the previous one, if that is better and in its budget."""
        for smaller, larger in pairwise(sorted(models)):
            worse = models[larger].loss > models[smaller].loss
            if worse and self.budget(larger).contains(models[smaller].unpack().coef):
                models[larger] = models[smaller].in_place_of(models[larger])

    def warn(
        self,
        objective: Objective,
        paths: Sequence[Mapping[int, PackedResult]],
        watched: Sequence[int],
        *others: str | None,
    ) -> None:
        """Warn once: of unfinished runs, ill-determined `watched` sizes, and `others`."""
        reasons = [self._unfinished(paths), self._ill_determined(objective, paths[0], watched)]
        if message := "; ".join(filter(None, [*reasons, *others])):
            warn(message, ConvergenceWarning)

    def _unfinished(self, paths: Sequence[Mapping[int, PackedResult]]) -> str | None:
        statuses = {
            size: model.packed.status
            for models in paths
            for size, model in models.items()
            if not model.packed.converged
        }
        if not statuses:
            return None
        size, name = min(statuses), type(self.solver).__name__
        others = f" and {len(statuses) - 1} more" if len(statuses) > 1 else ""
        return f"{name} did not converge at size {size}{others}: {statuses[size].message}"

    def _ill_determined(
        self, objective: Objective, models: Mapping[int, PackedResult], sizes: Sequence[int]
    ) -> str | None:
        for size in sizes:
            run = prepare(objective, self.budget(size), self.solver, init=models[size].unpack())
            if caveat := convergence_message(run):
                return f"at size {size}, {caveat}"
        return None
