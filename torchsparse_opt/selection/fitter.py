"""One model for each size, each grown from the one before."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from ..constraints import Constraint
from ..objectives import Objective
from ..solvers import Auto, ConvergenceWarning, Result, Solver, Status
from ..solvers.auto.sweep import sweep
from ..solvers.solve import complaint, prepare
from .model import Model


@dataclass(frozen=True)
class Fitter:
    """How each size is solved. The same settings serve the whole data and every fold."""

    budget: Callable[[int], Constraint]
    solver: Solver[Any]
    max_iter: int | None
    tol: float | None
    seed: int

    def check(self, objective: Objective, size: int) -> None:
        """Refuse, before any work, what `solve` would refuse at this size."""
        prepare(objective, self.budget(size), self.solver, tol=self.tol, seed=self.seed)

    def grow(self, objective: Objective, sizes: Sequence[int], init: Any) -> Iterator[Result]:
        """The fits at these rising sizes, each computed when it is asked for."""
        constraints, solver = [self.budget(size) for size in sizes], self.solver
        if type(solver) is Auto and self.max_iter is None and self.tol is None:
            fits = sweep(objective, constraints, init=init, effort=solver.effort, seed=self.seed)
        else:
            fits = self._warm_started(objective, constraints, init)
        for fit in fits:
            if fit.status is Status.INTERRUPTED:
                raise KeyboardInterrupt
            yield fit

    def extend(
        self,
        objective: Objective,
        models: dict[int, Model],
        sizes: Sequence[int],
        tick: Callable[[float | None], None],
    ) -> None:
        """Add these rising sizes to `models`. A size that is there already keeps its better fit."""
        if not sizes:
            return
        below = max((size for size in models if size < sizes[0]), default=None)
        init = None if below is None else models[below].unpack()
        for size, fit in zip(sizes, self.grow(objective, sizes, init), strict=True):
            if size not in models or fit.loss < models[size].loss:
                models[size] = Model.of(fit)
            tick(None)
        self.level(models)

    def level(self, models: dict[int, Model]) -> None:
        """Let a size take over the model before it, if that is better and within its budget."""
        for smaller, larger in pairwise(sorted(models)):
            worse = models[larger].loss > models[smaller].loss
            if worse and self.budget(larger).contains(models[smaller].unpack().coef):
                models[larger] = models[smaller]

    def warn(
        self,
        objective: Objective,
        paths: Sequence[Mapping[int, Model]],
        watched: Sequence[int],
    ) -> None:
        """Warn once: of unfinished runs on any path, and of ill-determined `watched` sizes."""
        reasons = [self._unfinished(paths), self._ill_determined(objective, paths[0], watched)]
        if message := "; ".join(filter(None, reasons)):
            warnings.warn(message, ConvergenceWarning, stacklevel=3)

    def _warm_started(
        self, objective: Objective, constraints: Sequence[Constraint], init: Any
    ) -> Iterator[Result]:
        for constraint in constraints:
            run = prepare(
                objective, constraint, self.solver, init=init, tol=self.tol, seed=self.seed
            )
            limit = self.max_iter
            run.finish(self.solver.default_max_iter(run.problem) if limit is None else limit)
            init = run.result()
            yield init

    def _unfinished(self, paths: Sequence[Mapping[int, Model]]) -> str | None:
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
        self, objective: Objective, models: Mapping[int, Model], sizes: Sequence[int]
    ) -> str | None:
        for size in sizes:
            run = prepare(objective, self.budget(size), self.solver, init=models[size].unpack())
            if caveat := complaint(run):
                return f"at size {size}, {caveat}"
        return None
