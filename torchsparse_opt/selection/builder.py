"""A path under construction."""

import math
from collections.abc import Iterable, Sequence

import torch

from torchsparse_opt.objectives import Objective
from torchsparse_opt.runtime.modes import wide
from torchsparse_opt.runtime.progress import progress_bar

from .criteria import Custom, Information
from .fitter import Fitter
from .packed import PackedResult
from .result import Path, lowest
from .sizes import coarse_to_fine, full_size, further_sizes
from .validation import Validation

EDGE = 0.9  # a choice above this share of the largest default size has more sizes tried
POLISHED = 3  # the most sizes that get a second run, if each moves the choice

Scorer = Information | Custom | Validation


class PathBuilder:
    """Models are added and improved, and `found` and `chosen` follow."""

    found: Path

    def __init__(
        self, objective: Objective, fitter: Fitter, scorer: Scorer | None, one_se: bool
    ) -> None:
        self.objective, self.fitter, self.scorer, self.one_se = objective, fitter, scorer, one_se
        self.models: dict[int, PackedResult] = {}
        self.paths = [self.models, *(scorer.paths if isinstance(scorer, Validation) else ())]
        self.chosen: int | None = None
        self.witnesses: list[int] = []  # sizes that have shown a choice to leave out much signal

    def run(
        self, sizes: Sequence[int], coarse: bool, open_ended: bool, progress: bool | None
    ) -> None:
        batches: Iterable[Sequence[int]] = [sizes]
        if coarse:
            batches = coarse_to_fine(sizes, lambda: self.chosen, open_ended=open_ended)
        total = None if coarse else len(sizes) * len(self.paths)
        with progress_bar("path", progress, total) as tick:
            for batch in batches:
                self.fitter.extend(self.objective, self.models, batch, tick)
                if isinstance(self.scorer, Validation):
                    self.scorer.extend(batch, tick)
                self._score()

    def extend(self, rows: int, coarse: bool, progress: bool | None) -> None:
        """Add larger sizes, while they have scores and the best one may lie beyond those tried.

        It may if the choice is among the largest, or if the largest fits far better than chance
        allows: among many equally strong features, none pays its price until most of them are in.
        """
        while self.chosen is not None:
            last, scores = max(self.models), self.found.scores.tolist()
            pairs = zip(self.found.sizes, scores, strict=True)
            if self._overlooks(top := max(size for size, score in pairs if math.isfinite(score))):
                self.witnesses.append(top)
            elif self.chosen <= EDGE * last:
                return
            sizes = further_sizes(self.fitter.budget, self.objective.shape, rows, last)
            if not sizes or self.found.scores[-1].isnan():
                return
            self.run(sizes, coarse, False, progress)

    def edge(self) -> str | None:
        """Say so if the chosen size is the last that has a score, and features are left out."""
        found, chosen = self.found, self.chosen
        if not chosen or chosen >= full_size(self.fitter.budget, self.objective.shape):
            return None
        if found.scores[found.sizes.index(chosen) + 1 :].isfinite().any():
            return None
        return (
            f"k={chosen} is the largest size that these rows can judge, so a larger model may be "
            "better, or this one may fit noise: choose by cv= with l2 > 0, or pass sizes="
        )

    def shortfall(self) -> str | None:
        """Say so if larger sizes have not mended a choice that leaves out much of the signal."""
        if (size := next(filter(self._overlooks, self.witnesses), None)) is None:
            return None
        return (
            f"{self.found.criterion} chooses k={self.chosen}, but size {size} fits far better than "
            "chance allows, so the signal is spread over many features: choose by cv=5, perhaps "
            "with l2='auto'"
        )

    def solve_each(self, fitter: Fitter) -> None:
        """Solve every size from scratch, keep the better of its two fits, and choose anew."""
        for size, model in self.models.items():
            if size and model.is_beaten_by(fit := fitter.fit(self.objective, size, None)):
                self.models[size] = PackedResult.of(fit)
        self.fitter.level(self.models)
        self._score()

    def polish(self, polisher: Fitter) -> None:
        """Solve the chosen size again, pass any gain on to its neighbours, and choose anew."""
        done: set[int] = set()
        while (size := self.chosen) and size not in done and len(done) < POLISHED:
            done.add(size)
            fit = polisher.fit(self.objective, size, self.models[size].unpack())
            if self.models[size].is_beaten_by(fit):
                self.models[size] = PackedResult.of(fit)
                self.fitter.spread(self.objective, self.models, size)
                self.fitter.level(self.models)
                self._score()

    def _overlooks(self, size: int) -> bool:
        if not isinstance(self.scorer, Information) or self.chosen is None or size <= self.chosen:
            return False
        return self.scorer.overlooks(self.models[self.chosen], self.models[size])

    def _score(self) -> None:
        scorer, device = self.scorer, self.objective.device
        models = dict(sorted(self.models.items()))
        sizes = list(models)
        if isinstance(scorer, Validation):
            losses = scorer.losses(sizes)
            means, errors = scorer.summarize(losses)
            self.chosen = lowest(sizes, means.tolist(), errors.tolist() if self.one_se else None)
            self.found = Path(models, self.chosen, "cv", means, errors, losses)
        else:
            scores = scorer(list(models.values())) if scorer else [math.nan] * len(sizes)
            self.chosen = lowest(sizes, scores)
            values = torch.tensor(scores, dtype=wide(device), device=device)
            self.found = Path(models, self.chosen, scorer.name if scorer else None, values)
