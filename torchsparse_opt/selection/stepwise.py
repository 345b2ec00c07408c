"""Stepwise selection (Efroymson, 1960) of units that differ in their number of coefficients.

Each move is refitted and judged by an information criterion. Two departures save refits. A wide
unit is tried again only if its last gain would win (Minoux, 1978), or when nothing else gains.
Narrow units are ranked by the gradient, and enter a large model several at a time.

A criterion cannot tell signal from outliers that have levels of their own, nor judge a model with
nearly as many coefficients as rows. So to enter, a wide unit must also hold up on held-out rows.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchsparse_opt.constraints import Groups
from torchsparse_opt.objectives import GLM
from torchsparse_opt.solvers import Result, Status
from torchsparse_opt.solvers.coordinates import decode
from torchsparse_opt.solvers.gains import coordinate_gains
from torchsparse_opt.solvers.holdout import FOLDS, Holdout, holdouts
from torchsparse_opt.solvers.problem import Problem
from torchsparse_opt.solvers.shrinkage import PRIOR_ROWS

from .columns import Columns, is_repeat
from .criteria import FORMULAS, Information, as_criterion, data_loss
from .packed import PackedResult

# A unit is wide if its price is over this many times the cheapest. A level costs 2 and gains 1 by
# chance, so from there on noise alone is expected to outrank a feature that just pays its price.
MAX_NARROW_PRICE_RATIO = 3
MAX_ENTERING_SHARE = 1 / 8  # narrow units that enter together, as a share of the model's units
REFIT_TOL = 1e-6


class Fit(NamedTuple):
    units: frozenset[int]
    x: Tensor
    model: PackedResult


class Move(NamedTuple):
    gain: float  # the fall of the criterion, for each unit that enters
    fit: Fit


class Stepwise:
    """The search. `labels` has each feature's unit, or −1 if it is kept or constant.

    `wide` lists the widest first.
    """

    def __init__(
        self, problem: Problem, scorer: Information, labels: Tensor, wide: list[int]
    ) -> None:
        self.problem, self.scorer, self.labels, self.wide = problem, scorer, labels, wide
        assert isinstance(problem.objective, GLM)
        self.objective = problem.objective
        self.units = set(labels[labels >= 0].tolist())
        self.bounds = dict.fromkeys(wide, math.inf)  # each wide unit's gain when it was last tried
        self.held_out: dict[frozenset[int], float] = {}

    @cached_property
    def folds(self) -> list[tuple[Holdout, Problem]]:
        budget = self.problem.constraint
        return [(fold, Problem(fold.train, budget)) for fold in holdouts(self.objective)]

    @classmethod
    def of(cls, objective: GLM, budget: Groups, criterion: str, n: float) -> Self | None:
        """The search; None unless some unit is wide."""
        shape, device, p = objective.shape, objective.device, objective.shape[-1]
        if budget.labels is None or budget.labels.shape != (p,) or budget.within is not None:
            return None
        budget.check(shape)
        counted = objective.column_spread[:p] > 0
        if (kept := budget.kept(shape, device)) is not None:
            counted &= ~kept.reshape(-1, p)[0]
        labels = budget.labels.to(device).where(counted, -1)
        units, widths = labels[counted].unique(return_counts=True)
        if len(widths.unique()) < 2:
            return None
        options = {name: getattr(budget, name) for name in ("labels", "keep", "lower", "upper")}
        everything = Columns(is_repeat(labels.cpu().numpy()), **options).resized(p)
        if objective.family.separable:  # a level of one class has no finite coefficient
            l2 = PRIOR_ROWS * objective.null_curvature() / objective.observations
            objective = objective.ridged(l2, standardized=True)
        if criterion.lower() == "hbic":  # the same choice, in units of deviance
            criterion = "gic"
        scorer = as_criterion(criterion, objective, everything, n)
        assert isinstance(scorer, Information)
        prices = {}
        for unit, width in zip(units.tolist(), widths.tolist(), strict=True):
            if width not in prices:
                support = (labels == unit).expand(shape).flatten().nonzero()[:, 0]
                prices[width] = FORMULAS[scorer.name](scorer.terms_of(support))
        limit = MAX_NARROW_PRICE_RATIO * min(prices.values())
        pairs = sorted(zip(widths.tolist(), units.tolist(), strict=True), reverse=True)
        wide = [unit for width, unit in pairs if prices[width] > limit]
        return cls(Problem(objective, everything), scorer, labels, wide) if wide else None

    def rejected(self, sizes: list[int] | None) -> Tensor:
        """The mask of the features of the wide units that the best model of these sizes lacks."""
        least, most = (0, len(self.units)) if sizes is None else (sizes[0], sizes[-1])
        spare = len(self.units) - least
        if spare <= 0:
            return self._features([])
        chosen = self._search(least, most).units
        return self._features([unit for unit in self.wide if unit not in chosen][:spare])

    def _search(self, least: int, most: int) -> Fit:
        fit, seen = self._fit(frozenset(), self.problem.start.x), set()
        while fit.units not in seen:  # with an estimated dispersion, gains may go round in a circle
            seen.add(fit.units)
            fit = self._step(fit, least, most) or fit
        return fit

    def _step(self, fit: Fit, least: int, most: int) -> Fit | None:
        """The next model: by an addition, or else by a removal, or else by an exchange."""
        size = len(fit.units)
        needed = -math.inf if size < least else 0.0
        if size < most:
            count = min(most - size, math.ceil(MAX_ENTERING_SHARE * size))
            if (added := self._addition(fit, max(1, count))) and added.gain > needed:
                return added.fit
        if size > least and (removed := self._removal(fit, fit.units)).gain > 0:
            return removed.fit
        self.bounds = dict.fromkeys(self.wide, math.inf)
        if not most or not (added := self._addition(fit, 1)):
            return None
        if size < most and added.gain > needed:
            return added.fit
        if not size or (size < most and size > least):
            return None
        exchanged = self._removal(added.fit, fit.units).fit
        return exchanged if self._gain(fit, exchanged) > 0 else None

    def _addition(self, fit: Fit, count: int) -> Move | None:
        """The better of the `count` most promising narrow units and the best wide one."""
        best = None
        if narrow := self.units.difference(self.wide, fit.units):
            point = self.objective.at(fit.x)
            gains = self._totals(
                coordinate_gains(self.problem, point, point.smoothed.rough_diagonal)
            )
            best = self._move(fit, fit.units.union(sorted(narrow, key=lambda u: -gains[u])[:count]))
        for unit in sorted(set(self.wide) - fit.units, key=lambda u: -self.bounds[u]):
            bar = -math.inf if best is None else best.gain
            if self.bounds[unit] <= bar:
                break
            move = self._move(fit, fit.units | {unit})
            self.bounds[unit] = move.gain
            if move.gain > bar and self._holds_up(fit, move):
                best = move
        return best

    def _removal(self, fit: Fit, units: frozenset[int]) -> Move:
        """The best removal among these units: of any wide one, or of the slightest narrow one."""
        tried = sorted(units.intersection(self.wide))
        if narrow := units.difference(self.wide):
            point = self.objective.at(fit.x)
            worth = self._totals(fit.x.square() * point.smoothed.rough_diagonal)
            tried.append(min(narrow, key=worth.__getitem__))
        return max((self._move(fit, fit.units - {unit}) for unit in tried), key=lambda m: m.gain)

    def _move(self, fit: Fit, units: frozenset[int]) -> Move:
        moved = self._fit(units, fit.x)
        return Move(self._gain(fit, moved) / len(units ^ fit.units), moved)

    def _gain(self, fit: Fit, moved: Fit) -> float:
        """The fall of the criterion; −∞ for a model that the rows are too few to judge."""
        before, after = self.scorer([fit.model, moved.model])
        return before - after if math.isfinite(before - after) else -math.inf

    def _holds_up(self, fit: Fit, move: Move) -> bool:
        """Whether an addition does no harm on held-out rows, beyond what the folds account for.

        They fit on fewer rows, which raises each coefficient's variance, and on many rows they
        hold out only some, for which two standard errors are allowed. All is in units of deviance.
        """
        scorer, larger = self.scorer, move.fit.model
        saved = data_loss(self.objective, fit.model) - data_loss(self.objective, larger)
        deviance = move.gain + scorer.size_penalty(larger) - scorer.size_penalty(fit.model)
        if not self.folds or min(saved, deviance) <= 0:
            return saved > 0
        share = min(1.0, sum(fold.share for fold, _ in self.folds))
        harm = (self._held_out(move.fit) - self._held_out(fit)) / share * deviance / saved
        added = scorer.terms(larger).d - scorer.terms(fit.model).d
        return harm <= added / (FOLDS - 1) + 4 * math.sqrt(deviance * (1 - share) / share)

    def _held_out(self, fit: Fit) -> float:
        if fit.units not in self.held_out:
            mask, start = self._mask(fit.units), self.objective.decode(fit.x)
            self.held_out[fit.units] = sum(
                fold.loss(problem.refit(mask, fold.train.encode(*start), tol=REFIT_TOL))
                for fold, problem in self.folds
            )
        return self.held_out[fit.units]

    def _fit(self, units: frozenset[int], start: Tensor) -> Fit:
        problem = self.problem
        point = problem.refit(self._mask(units), start, tol=REFIT_TOL)
        coef, intercept = decode(problem.objective, problem.constraint, point.x)
        support, link = coef.flatten().nonzero()[:, 0], problem.link(point)
        result = Result(coef, intercept, support, point.value, Status.CONVERGED, 0, (), link)
        return Fit(units, point.x, PackedResult.of(result))

    def _mask(self, units: frozenset[int]) -> Tensor:
        mask = self.problem.free.clone()
        mask[: self.problem.n_coef] |= self._features(units).expand(self.problem.shape).flatten()
        return mask

    def _features(self, units: Iterable[int]) -> Tensor:
        return torch.isin(self.labels, self.labels.new_tensor(list(units)))

    def _totals(self, values: Tensor) -> list[float]:
        """The sum in each unit of values by coordinate."""
        by_feature = values[: self.problem.n_coef].view(-1, len(self.labels)).sum(0)
        totals = by_feature.new_zeros(len(self.labels) + 1)
        return totals.index_add_(0, self.labels + 1, by_feature)[1:].tolist()
