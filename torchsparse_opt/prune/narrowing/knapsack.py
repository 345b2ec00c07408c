"""Choosing one option from each of several lists, for the least harm within a limit on the cost.

This is the multiple-choice knapsack problem, solved greedily by harm for each unit of cost (Sinha
and Zoltners 1979). But costs do not add up here: a layer's is the product of its two widths. So
what an option saves is recomputed whenever a neighbour changes.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .costs import CostModel
from .planning import Sizes

COST_RTOL = 1e-12  # relative rounding error of a cost in float64


class Knapsack:
    """The state of the greedy multiple-choice knapsack search.

    Args:
        choices: Lists of cuts, of which the first cuts nothing. No two lists share a group.

    Attributes:
        picks: The index of the current option in each list.
        cost: The model's cost under those options.
    """

    def __init__(self, model: CostModel, choices: Sequence[Sequence[Sizes]]) -> None:
        self.picks, self.cost = [0] * len(choices), float(model.total)
        self._amounts, self._tolerance = model.amounts, COST_RTOL * model.total
        self._losses = [model.losses(cuts) for cuts in choices]
        self._kept = model.amounts.new_ones(len(model.amounts), model.dimensions)
        terms = [set(each.terms.tolist()) for each in self._losses]
        self._neighbours = [[at for at, x in enumerate(terms) if x & own] for own in terms]
        self._savings = model.amounts.new_zeros(len(choices), max(map(len, choices), default=0))
        for choice in range(len(choices)):
            self._update(choice)

    def is_within(self, limit: float) -> bool:
        return self.cost <= limit + self._tolerance

    def reduce(self, limit: float, harms: dict[int, Tensor]) -> None:
        """Bring the cost within the limit if possible, changing only the lists in `harms`."""
        table = torch.full_like(self._savings, torch.inf)
        for choice, harm in harms.items():
            table[choice, : len(harm)] = harm
        while not self.is_within(limit):
            # What an option saves beyond the limit is worth nothing.
            useful = self._savings.clamp(max=self.cost - limit)
            if not self._pick_least(self._rises(table) / useful, useful > self._tolerance):
                return
        while True:  # a last large step may have left room to undo some small ones
            rises = self._rises(table)
            if not self._pick_least(rises, (rises < 0) & (self._savings >= self.cost - limit)):
                return

    def _rises(self, harms: Tensor) -> Tensor:
        return harms - harms[range(len(harms)), self.picks][:, None]

    def _pick_least(self, scores: Tensor, allowed: Tensor) -> bool:
        if not (allowed := allowed & scores.isfinite()).any():
            return False
        self._pick(*divmod(int(scores.where(allowed, torch.inf).argmin()), scores.shape[1]))
        return True

    def _pick(self, choice: int, option: int) -> None:
        terms, shares = self._losses[choice]
        self.cost -= float(self._savings[choice, option])
        self._kept[terms] += shares[self.picks[choice]] - shares[option]
        self.picks[choice] = option
        for neighbour in self._neighbours[choice]:
            self._update(neighbour)

    def _update(self, choice: int) -> None:
        terms, shares = self._losses[choice]
        now = self._kept[terms]
        then = now + (shares[self.picks[choice]] - shares)
        self._savings[choice, : len(shares)] = (now.prod(1) - then.prod(2)) @ self._amounts[terms]
