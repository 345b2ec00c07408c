"""The strategy of a path: which sizes are fitted, what scores them, and where the effort goes."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from torchsparse_opt.objectives import GLM, Objective
from torchsparse_opt.solvers import Auto
from torchsparse_opt.solvers.shrinkage import needs_ridge, with_chosen_ridge
from torchsparse_opt.solvers.solve import prepare

from .builder import PathBuilder, Scorer
from .criteria import Information, as_criterion
from .doubts import is_unsound, omits_signal
from .fitter import Fitter
from .folds import as_folds, default_folds
from .observations import Observations
from .ridge import Ridges, RidgeSearch
from .sizes import (
    MAX_THOROUGH_SIZES,
    MAX_UNGRIDDED_SIZES,
    default_sizes,
    feasible_sizes,
    ridge_trials,
)
from .validation import Validation

# entries of X up to which a full search for each of a few sizes takes seconds
MAX_THOROUGH_ENTRIES = 2**17
# sizes up to which stopping saves little, and one whole sweep finds better models
MAX_SIZES_NO_STOP = 16


@dataclass(frozen=True)
class Search:
    """The checked settings of `path`. `polisher` gives a size its full search."""

    fitter: Fitter
    polisher: Fitter | None
    given: list[int] | None
    n: float | None
    one_se: bool
    coarse: bool | None
    thorough: bool | None
    progress: bool | None
    builders: list[PathBuilder] = field(default_factory=list)  # every builder started so far

    def by_default(self, objective: Objective, counted: Observations) -> PathBuilder:
        """Choose k by EBIC, or by cross-validation where EBIC proves unreliable."""
        builder = self._scored_by(objective, "ebic")
        count = default_folds(objective) if isinstance(objective, GLM) else None
        open_ended = self.given is None
        if count is None:
            return self._searched(builder)
        if not is_unsound(builder, counted, open_ended):
            self._searched(builder)  # this may move the choice, or mend what would refute it
            if not (is_unsound(builder, counted, open_ended) or omits_signal(builder)):
                return builder
        if ridged := self.with_ridge(builder, max(builder.models)):  # the folds would separate too
            return self.by_default(ridged, counted)
        assert isinstance(objective, GLM)
        folds = as_folds(count, objective, None, self.fitter.seed)
        builder.switch_to_cv(Validation(objective, folds, self.fitter))
        gridded = self.coarse is None and open_ended and not objective.quadratic  # refits are slow
        return self._searched((replace(self, coarse=True) if gridded else self)._grown(builder))

    def by_criterion(self, objective: Objective, criterion: Any) -> PathBuilder:
        """Choose k by a criterion. If that is None, the sizes get no scores."""
        return self._searched(self._scored_by(objective, criterion))

    def by_validation(self, validation: Validation, ridges: Ridges | None) -> PathBuilder:
        """Choose k by cross-validation. Of several ridges, only the best is fitted on all rows."""
        if self.one_se and len(validation.folds) < 2:
            raise ValueError("one_se needs at least two folds to estimate a standard error")
        if ridges is None or len(ridges.values) == 1:
            return self._searched(self._grown(self._builder(validation.objective, validation)))
        sizes = self._sizes(validation.objective)
        search = RidgeSearch(validation, ridges)
        search.run(self.given, self._is_coarse(sizes), self.progress)
        validation = search.chosen()
        builder = self._builder(validation.objective, validation)
        builder.ridges = search.best
        builder.run(self.given or search.sizes() or sizes, bool(self.coarse and self.given))
        self._extend(builder, True)
        return self._searched(builder)

    def with_ridge(self, builder: PathBuilder, size: int | None) -> GLM | None:
        """The objective with a ridge, if that was left open and this size has no finite fit."""
        objective, budget = builder.objective, self.fitter.budget
        if not size or not isinstance(objective, GLM) or objective.l2_given:
            return None
        start = builder.models[size].unpack()
        if not needs_ridge(
            prepare(objective, budget(size), self.fitter.solver, init=start), objective
        ):
            return None
        return with_chosen_ridge(objective, map(budget, ridge_trials(self._sizes(objective))))

    def _scored_by(self, objective: Objective, criterion: Any) -> PathBuilder:
        largest = self.fitter.budget(self._sizes(objective)[-1])
        scorer = None if criterion is None else as_criterion(criterion, objective, largest, self.n)
        return self._grown(self._builder(objective, scorer))

    def _searched(self, builder: PathBuilder) -> PathBuilder:
        """Give every size of a small problem the full search, or else the chosen one."""
        thorough = self.thorough
        if thorough is None:
            few = (
                len(self._sizes(builder.objective)) <= MAX_THOROUGH_SIZES
                and len(builder.models) <= MAX_THOROUGH_SIZES
            )
            slow = isinstance(builder.scorer, Validation) and not builder.objective.quadratic
            thorough = few and builder.objective.cost <= MAX_THOROUGH_ENTRIES and not slow
        if thorough and type(self.fitter.solver) is Auto:
            builder.solve_each(self.polisher or self.fitter)
        elif self.polisher is not None:
            builder.polish(self.polisher)
        return builder

    def _builder(self, objective: Objective, scorer: Scorer | None) -> PathBuilder:
        self.builders.append(
            PathBuilder(objective, self.fitter, scorer, self.one_se, self.progress)
        )
        return self.builders[-1]

    def _grown(self, builder: PathBuilder) -> PathBuilder:
        sizes = self._sizes(builder.objective)
        stops = self.given is None and self.coarse is not False
        stops &= isinstance(builder.scorer, Information | Validation)
        # The best subsets of a narrow table cost little, and are of interest in themselves.
        few = MAX_THOROUGH_SIZES if sizes[-1] == self.fitter.full else MAX_SIZES_NO_STOP
        stops &= not (builder.objective.quadratic and len(sizes) <= few)
        builder.run(sizes, coarse := self._is_coarse(sizes), stops)
        if max(builder.models) >= sizes[-1] and not builder.keeps_to_grid:
            self._extend(builder, coarse)
        return builder

    def _extend(self, builder: PathBuilder, coarse: bool) -> None:
        if self.given is None and self.n is not None:
            builder.extend(builder.objective.rows or int(self.n), coarse)

    def _is_coarse(self, sizes: Sequence[int]) -> bool:
        return (
            self.given is None and len(sizes) > MAX_UNGRIDDED_SIZES
            if self.coarse is None
            else self.coarse
        )

    def _sizes(self, objective: Objective) -> Sequence[int]:
        if self.given is not None:
            return self.given
        n, budget, shape = self.n, self.fitter.budget, objective.shape
        if n is not None and objective.rows is not None and n > objective.rows:
            n = min(n, 2 * (objective.rows - 1))  # repeated rows fit no more than their number
        return feasible_sizes(budget, shape, default_sizes(budget, shape, n))
