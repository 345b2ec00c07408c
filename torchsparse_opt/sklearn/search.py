"""An estimator's search for its support, and for k unless that is given."""

from typing import Any

from torchsparse_opt.objectives import GLM
from torchsparse_opt.runtime.inputs import as_count
from torchsparse_opt.runtime.warn import warn
from torchsparse_opt.selection import Path, path
from torchsparse_opt.selection.sizes import as_budget
from torchsparse_opt.solvers import Result, solve

from .ridge import RidgedEstimator


class SearchingEstimator(RidgedEstimator):
    sizes: Any
    criterion: Any
    cv: Any
    one_se: bool
    n: float | None
    solver: Any
    max_iter: int | None
    tol: float | None

    def _search(
        self, objective: GLM, constraint: Any, criterion: Any, n: Any, groups: Any
    ) -> Result | Path:
        n = n if self.n is None else self.n
        options: dict[str, Any] = {"max_iter": self.max_iter, "tol": self.tol, "seed": self._seed()}
        if self.k is not None and not self._chooses_ridge():
            budget = as_budget(constraint, objective.feature_names)(self._size())
            return solve(objective, budget, self.solver, **options)
        if self._chooses_ridge():
            options["l2"] = self.l2
        if self.cv is None and not (self._chooses_ridge() and criterion == "ebic"):
            options["criterion"] = criterion
        sizes = self.sizes if self.k is None else [self._size()]
        options |= {"cv": self.cv, "cv_groups": groups, "one_se": self.one_se}
        return path(objective, sizes, self.solver, constraint=constraint, n=n, **options)

    def _check_choice_settings(self, groups: Any) -> None:
        """Warn of the settings for choosing k that played no part."""
        if self.k is not None:
            reason = f"k={self.k} is given: leave k out to have it chosen"
            self._warn_ignored(["sizes"], reason)
            if not self._chooses_ridge():
                self._warn_ignored(["criterion", "cv", "one_se", "n"], reason)
                if groups is not None:
                    warn(f"cv_groups is ignored, because {reason}")
                return
        if self.cv is not None:
            self._warn_ignored(["criterion"], "cv is given, and chooses in its place")

    def _size(self) -> int:
        try:
            return as_count(self.k, "k")
        except TypeError as error:
            raise TypeError(
                f"{error}; leave k out to have it chosen, among sizes= if you list them, and pass "
                "a Constraint as constraint="
            ) from None
