"""Building a path: fitting sizes, scoring them, and deciding which to fit next."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsparse_opt.objectives import GLM, Objective
from torchsparse_opt.runtime.modes import wide_dtype
from torchsparse_opt.runtime.progress import progress_bar
from torchsparse_opt.solvers import Result

from .criteria import Custom, Information
from .fitter import Fitter
from .packed import PackedResult
from .residuals import residual_p_value
from .result import Path, lowest
from .sizes import GRID_RATIO, further_sizes, geometric, refinements, rising
from .validation import Validation

# larger sizes are added if the choice exceeds this share of the largest one fitted
EXTEND_ABOVE_SHARE = 0.9
# a criterion that has risen by less than this share of its penalty may fall again
MIN_PENALTY_SHARE = 0.35
# significance level of the test for signal in the largest model's residuals
MAX_P_VALUE_TO_GO_ON = 0.01
MIN_RELATIVE_GAIN = 0.01  # the least share of the loss that is worth a larger model

Scorer = Information | Custom | Validation


class PathBuilder:
    """Adds and improves the models of a path, and keeps `found` and `chosen` up to date."""

    found: Path

    def __init__(
        self,
        objective: Objective,
        fitter: Fitter,
        scorer: Scorer | None,
        one_se: bool,
        progress: bool | None = False,
    ) -> None:
        self.objective, self.fitter, self.scorer, self.one_se = objective, fitter, scorer, one_se
        self.progress, self.parsimonious = progress, False
        self.models: dict[int, PackedResult] = {}
        self.spare: dict[int, PackedResult] = {}  # fitted for an earlier scorer
        self.chosen: int | None = None
        self.ridges: dict[float, tuple[int, float]] | None = None  # as in `Path`
        self.searched: set[int] = set()  # sizes that have had the solver's full search

    @property
    def paths(self) -> list[dict[int, PackedResult]]:
        """The models on all the rows, and then those of each fold."""
        return [self.models, *(self.scorer.paths if isinstance(self.scorer, Validation) else ())]

    @property
    def scored(self) -> list[int]:
        """The sizes that have a score."""
        scores = zip(self.found.sizes, self.found.scores.tolist(), strict=True)
        return [size for size, score in scores if math.isfinite(score)]

    @property
    def keeps_to_grid(self) -> bool:
        """Whether to skip extra sizes: each fallback fold would have to factor coupled outputs."""
        objective = self.objective
        return self.parsimonious and isinstance(objective, GLM) and not objective.gram_hessian

    def run(self, sizes: Sequence[int], coarse: bool, stops: bool = False) -> None:
        """Fit the sizes, or if `coarse` a grid of them and those near the best.

        With `stops`, fitting ends soon after the score has passed its minimum.
        """
        grid = [sizes[place] for place in geometric(len(sizes), GRID_RATIO)] if coarse else sizes
        total = None if coarse or stops else len(sizes) * len(self.paths)
        with progress_bar("path", self.progress, total) as tick:
            for batch in (
                rising(grid, lambda: self.chosen, self._may_fall_again) if stops else [grid]
            ):
                self.models.update({size: self.spare[size] for size in batch if size in self.spare})
                self._fit([size for size in batch if size not in self.spare], batch, tick)
            if stops and self.objective.quadratic:  # a sweep's larger models improve its small ones
                fitted = [size for size in grid if size in self.models]
                self._fit(fitted, [size for size in fitted if size in self.paths[-1]], tick)
            if coarse and not (stops and (self.keeps_to_grid or self._is_flat())):
                for batch in refinements(sizes, self.scored, lambda: self.chosen):
                    self._fit(batch, batch, tick)

    def switch_to_cv(self, validation: Validation) -> None:
        """Restart with cross-validation in place of a criterion, keeping the existing fits.

        The aim is still a small model, so a larger one must gain enough to matter.
        """
        self.scorer, self.chosen, self.parsimonious = validation, None, True
        self.spare, self.models = self.models, {}

    def extend(self, rows: int, coarse: bool) -> None:
        """Add larger sizes, while they have scores and the best one may lie beyond those tried.

        It may if the choice is among the largest, or if the largest fits far better than chance
        allows: among many equally strong features, none earns its penalty until most are in.
        """
        while self.chosen is not None:
            last = max(self.models)
            if self.chosen <= EXTEND_ABOVE_SHARE * last and not self._overlooks(self.scored[-1]):
                return
            sizes = further_sizes(self.fitter.budget, self.objective.shape, rows, last)
            if not sizes or self.found.scores[-1].isnan():
                return
            self.run(sizes, coarse)

    def solve_each(self, fitter: Fitter) -> None:
        """Solve every size from scratch, keep the better of its two fits, and choose anew."""
        self._solve_again(fitter, dict.fromkeys(self.models))

    def polish(self, polisher: Fitter) -> None:
        """Give the chosen size the full search, starting from its fit."""
        if self.chosen is not None:
            self._solve_again(polisher, {self.chosen: self.models[self.chosen].unpack()})

    def so_far(self) -> Path | None:
        """The path of an unfinished search, or None if it has no model yet."""
        if not (models := self.spare | self.models):
            return None
        other = copy.copy(self)
        other.models = models
        other._score()
        return other.found

    def p_value(self, size: int) -> float:
        """The p-value for the hypothesis that this size's residuals hold no more signal."""
        if not isinstance(self.objective, GLM):
            return 1.0
        return residual_p_value(self.objective, self.models[size].unpack(), self.fitter.seed)

    def _overlooks(self, size: int) -> bool:
        """Whether this size shows that the criterion's choice leaves out much of the signal."""
        if not isinstance(self.scorer, Information) or self.chosen is None or size <= self.chosen:
            return False
        return self.scorer.overlooks(self.models[self.chosen], self.models[size])

    def _solve_again(self, fitter: Fitter, starts: Mapping[int, Result | None]) -> None:
        for size, start in starts.items():
            if size in self.searched or not fitter.has_choice(size):
                continue
            self.searched.add(size)
            if self.models[size].is_beaten_by(fit := fitter.fit(self.objective, size, start)):
                self.models[size] = PackedResult.of(fit)
        self.fitter.level(self.models)
        self._score()

    def _fit(
        self, own: Sequence[int], in_folds: Sequence[int], tick: Callable[[Any], None]
    ) -> None:
        self.fitter.extend(self.objective, self.models, own, tick)
        if isinstance(self.scorer, Validation):
            self.scorer.extend(in_folds, tick)
        self._score()

    def _may_fall_again(self) -> bool:
        """Whether the scores, which have risen since the chosen size, may yet fall again.

        Among many equally strong features they first rise slowly, and fall once most are in.
        """
        assert self.chosen is not None
        last = self.scored[-1]
        return last > self.chosen and (
            not self._is_clearly_worse(last) or self.p_value(last) < MAX_P_VALUE_TO_GO_ON
        )

    def _is_flat(self) -> bool:
        """Whether the chosen size is not clearly better in the folds than the next smaller one."""
        smaller = [size for size in self.scored if size < (self.chosen or 0)]
        validated = isinstance(self.scorer, Validation)
        return validated and bool(smaller) and not self._is_clearly_worse(smaller[-1])

    def _is_clearly_worse(self, size: int) -> bool:
        """Whether this size scores clearly worse than the chosen one.

        That is by two standard errors, or for a criterion by `MIN_PENALTY_SHARE` times its extra
        penalty.
        """
        found, scorer, chosen = self.found, self.scorer, self.chosen
        assert chosen is not None
        places = [found.sizes.index(chosen), found.sizes.index(size)]
        if isinstance(scorer, Information):
            price = scorer.size_penalty(self.models[size]) - scorer.size_penalty(
                self.models[chosen]
            )
            return float(found.scores[places].diff()) >= MIN_PENALTY_SHARE * price
        assert isinstance(scorer, Validation) and found.fold_scores is not None
        rise, error = scorer.summarize(found.fold_scores[:, places].diff())
        return bool(rise >= 2 * error)

    def _margins(self, means: Tensor, errors: Tensor) -> list[float] | None:
        """For each size, how much worse a smaller one may score and still be preferred."""
        if not self.parsimonious:
            return errors.tolist() if self.one_se else None
        left, explained = means - (self.objective.floor or 0.0), means[0] - means
        return (MIN_RELATIVE_GAIN * left.minimum(explained).nan_to_num().clamp(min=0)).tolist()

    def _score(self) -> None:
        scorer, device = self.scorer, self.objective.device
        models = dict(sorted(self.models.items()))
        sizes = list(models)
        if isinstance(scorer, Validation):
            losses = scorer.losses(sizes)
            means, errors = scorer.summarize(losses)
            self.chosen = lowest(sizes, means.tolist(), self._margins(means, errors))
            if self.parsimonious and self.chosen and sizes[0] == 0:
                # The best of many sizes beats the empty model a little by chance alone.
                rise, error = scorer.summarize(losses[:, [sizes.index(self.chosen), 0]].diff())
                self.chosen = 0 if rise < error else self.chosen
            self.found = Path(models, self.chosen, "cv", means, errors, losses, ridges=self.ridges)
        else:
            scores = scorer(list(models.values())) if scorer else [math.nan] * len(sizes)
            self.chosen = lowest(sizes, scores)
            values = torch.tensor(scores, dtype=wide_dtype(device), device=device)
            self.found = Path(models, self.chosen, scorer.name if scorer else None, values)
