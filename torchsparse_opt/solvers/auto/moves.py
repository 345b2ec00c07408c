"""The moves between supports. They serve the quadratic model and the true loss alike."""

import bisect
import itertools
import math
import random
from typing import TypeVar

import torch
from torch import Tensor

from .fit import Fit, weakest
from .model import ModelFit

NEGLIGIBLE = 0.2  # of the cheapest survivor's cost: such insiders all leave at once
BULK = 100  # an excess of less than one unit in this many leaves at once
PACE = 0.3  # the share of the missing units that one step of a refill adds
OVERSHOOTS = 2 / 3  # of the kicks

F = TypeVar("F", bound=Fit)


def trim(fit: F, most: float = 1.0) -> F:
    """Remove the cheaper half of what exceeds the budget, but at most a share `most` of all."""
    leaving, prices, survivor = _excess(fit)
    if not prices:
        return fit
    count = max((len(prices) + 1) // 2, bisect.bisect(prices, NEGLIGIBLE * survivor))
    count = max(min(count, math.ceil(most * fit.size)), fit.size // BULK)
    return fit.moved(fit.mask.index_fill(0, leaving[:count], False))


def _excess(fit: Fit) -> tuple[Tensor, list[float], float]:
    """The insiders beyond the budget and their costs, cheapest first, and the least other cost."""
    budget, costs = fit.budget, fit.costs
    insiders = fit.movable.flip(0)  # among equals, the highest index leaves first
    prices, order = costs[insiders].sort(stable=True)
    if budget.limit is not None:
        excess = max(0, fit.size - budget.limit)
    else:
        stays = budget.select(costs.add(fit.mask, alpha=torch.finfo(costs.dtype).tiny))[insiders]
        excess = int((~stays).sum())
        doomed_first = stays[order].argsort(stable=True)
        prices, order = prices[doomed_first], order[doomed_first]
    listed = [*prices[: excess + 1].tolist(), math.inf]
    return insiders[order[:excess]], listed[:excess], listed[excess]


def shrink(fit: F) -> F:
    """Return within the budget."""
    while fit.budget.limit is None or fit.size > fit.budget.limit:
        if (smaller := trim(fit)) is fit:
            break
        fit = smaller
    return fit


def fill(fit: F, banned: Tensor | None = None) -> F:
    """Use up the budget, by adding a share of what is missing at a time."""
    while fit.budget.limit is None or fit.size < fit.budget.limit:
        gains = fit.gains if banned is None else fit.gains.index_fill(0, banned, 0)
        best, entering = fit.budget.additions(fit.mask, gains)
        count = math.ceil(PACE * int((best > fit.resolution).sum()))
        if not count:
            break
        options = entering[None, :count]
        if count == 1 and fit.finalists > 1 and fit.budget.limit is not None:
            best, entering = gains.topk(min(fit.finalists, len(gains)))
            options = entering[best > fit.resolution, None]
        trials = (fit.moved(fit.mask.index_fill(0, units, True)) for units in options)
        larger = min(trials, key=lambda trial: trial.loss)
        if not larger.beats(fit):
            break
        fit = larger
    return fit


def overshoot(fit: F, count: int, blur: Tensor | None = None) -> F:
    """Add `count` outsiders beyond the budget, so that those that help together can stay."""
    gains = fit.gains if blur is None else fit.gains * blur
    rivals = fit.budget.rivals(gains * (gains > fit.resolution), count)
    return shrink(fit.moved(fit.mask | rivals))


def replace(fit: F, leaving: Tensor) -> F:
    """Drop these units, and refill without them."""
    return fill(fit.moved(fit.mask.index_fill(0, leaving, False)), banned=leaving)


def exchange(fit: F, tries: int) -> F:
    """Replace one of the `tries` weakest insiders, for as long as that helps."""
    while True:
        trials = (replace(fit, unit) for unit in weakest(fit, tries)[:, None])
        better = next((trial for trial in trials if trial.beats(fit)), None)
        if better is None:
            return fit
        fit = better


def swap(fit: ModelFit, rounds: int | None = None) -> ModelFit:
    """Take improving swaps of one unit for another, until none is left or the work is spent."""
    budget = fit.budget
    if budget.unit is not None or budget.opaque:
        return exchange(fit, tries=4)
    for _ in itertools.count() if rounds is None else range(rounds):
        if not fit.size or fit.model.meter.left <= 0:
            break
        entering, gains = fit.best_swaps()
        gains, order = gains.sort(descending=True, stable=True)
        count = int((gains > fit.resolution).sum())
        leaving, entering = fit.schur.inside[order], entering[order]
        # Swaps in different places barely interact, so try many at once before the best alone.
        while count:
            trial = _swapped(fit, leaving[:count], entering[:count])
            if count == 1 or trial.loss < fit.loss - float(gains[0]):
                break
            count = max(1, count // 4)
        if not count or not trial.beats(fit):
            break
        fit = trial
    return fit


def kick(fit: F, dice: random.Random, boldest: float) -> F:
    """A random jump: grow by up to `boldest`·k and shrink back, or drop a part and refill."""
    k = len(fit.movable)
    if not k or dice.random() < OVERSHOOTS:
        count = min(headroom(fit), max(2, round(k * dice.uniform(0.2, boldest))))
        # Columns that help only together gain little alone, so the ranking is blurred heavily.
        return fill(overshoot(fit, count, noise(fit.gains, dice).pow_(4)))
    return drop(fit, dice)


def drop(fit: F, dice: random.Random) -> F:
    """Drop a random part, and refill without it."""
    k = len(fit.movable)
    if not k:
        return fit
    # Under an opaque constraint a few insiders may rule out every other support.
    most = k if fit.budget.opaque else min(k, max(3, k // 2))
    count = most if fit.budget.opaque and dice.random() < 0.5 else dice.randint(1, most)
    return replace(fit, fit.movable[dice.sample(range(k), count)])


def noise(like: Tensor, dice: random.Random) -> Tensor:
    """Uniform on [0, 1)."""
    generator = torch.Generator(like.device).manual_seed(dice.getrandbits(62))
    return torch.empty_like(like).uniform_(generator=generator)


def headroom(fit: Fit) -> int:
    """How far a support may overshoot before it starts to interpolate the data."""
    budget = fit.budget
    objective = budget.problem.objective
    if objective.rows is None:
        return len(fit.mask)
    outputs = objective.shape[:-1].numel()
    return max(1, (objective.rows * outputs // budget.width - budget.k) // 2)


def _swapped(fit: F, leaving: Tensor, entering: Tensor) -> F:
    return fit.moved(fit.mask.index_fill(0, leaving, False).index_fill_(0, entering, True))
