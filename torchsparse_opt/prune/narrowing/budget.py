"""Allocating a reduction of FLOPs or parameters among a model's groups of units."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchsparse_opt.prune.units.groups import HOST, UnitGroup

from .costs import CostModel, cost_of
from .harm import Harm
from .knapsack import Knapsack
from .planning import CutPlan, Option, Planner
from .request import COSTS, Demand


class Unreachable(ValueError):
    """The requested sparsity exceeds what can be removed."""

    def __init__(self, demand: Demand, cost: str, most: float) -> None:
        kinds = " and ".join(", ".join(map(repr, demand.kinds)).rsplit(", ", 1))
        whole = kinds if cost == "units" else COSTS[cost]
        super().__init__(
            f"sparsity asks for {demand.share:.3g} of the model's {whole}, but its {kinds} "
            f"can give up at most {math.floor(1000 * max(0, most) + 1e-6) / 1000:g}"
        )


class Budget:
    """The ways in which a model can meet FLOP or parameter targets. Raises at once if it cannot.

    Args:
        trial: A plan that cuts every group which may be cut.
        dense: The dense model's cost, of which the demands are shares.
    """

    def __init__(
        self, planner: Planner, trial: CutPlan, demands: Sequence[Demand], cost: str, dense: int
    ) -> None:
        self._planner, self._demands, self._cost, self._dense = planner, demands, cost, dense
        self._model = CostModel(planner.model, planner.flow, cost)
        self._choices, self._left = planner.choices(trial), dict(trial.left)
        self._tried = trial.sizes
        self._require_reach()

    @property
    def groups_to_measure(self) -> list[UnitGroup]:
        """The groups whose sensitivity must be measured: none, if there is only one way to cut."""
        lists = (each for demand in self._demands if len(each := self._serving(demand)) > 1)
        return list({g: None for each in lists for at in each for g in _groups(self._choices[at])})

    def plan(self, harms: Mapping[UnitGroup, Harm]) -> CutPlan:
        """The cut of least predicted error that meets the demands, checked on the cut model."""
        model, runs = self._planner.model, self._planner.flow.typical
        limit, margin = (1 - self._demands[-1].so_far) * self._dense, 0.0
        while True:
            options, expected = self._options(harms, margin)
            plan = self._planner.combined(options)
            if plan.left:
                self._avoid(options, plan.left)
            elif (cost := cost_of(plan.resizing.applied_to(model), runs, self._cost)) > limit + 0.5:
                margin = max(cost - expected, 2 * margin, 1)
            else:
                cut = plan.resizing.selection
                return plan._replace(left={g: x for g, x in self._left.items() if g not in cut})

    def _avoid(self, options: Sequence[Option], faults: Mapping[UnitGroup, str]) -> None:
        """Where a size broke the model's code, allow only the size that passed the trial."""
        for choice, failed in zip(self._choices, options, strict=True):
            if not faults.keys().isdisjoint(failed.sizes):
                others = (x for x in choice if x is not failed)
                choice[:] = [x for x in others if x.sizes.items() <= self._tried.items()]
        self._left |= faults
        self._require_reach()

    def _options(
        self, harms: Mapping[UnitGroup, Harm], margin: float
    ) -> tuple[list[Option], float]:
        """The options that leave a `margin` of the cost unused, and their cost."""
        knapsack = self._knapsack()
        for demand in self._demands:
            before, limit = knapsack.cost + margin, (1 - demand.so_far) * self._dense - margin
            knapsack.reduce(
                limit, {x: _harms(self._choices[x], harms) for x in self._serving(demand)}
            )
            if not knapsack.is_within(limit):
                raise Unreachable(
                    demand, self._cost, (before - knapsack.cost - margin) / self._dense
                )
        return list(map(list.__getitem__, self._choices, knapsack.picks)), knapsack.cost

    def _require_reach(self) -> None:
        """Raise `Unreachable` unless an even cut, which needs no measurement, meets the demands."""
        self._options({}, 0.0)

    def _knapsack(self) -> Knapsack:
        return Knapsack(self._model, [[x.sizes for x in options] for options in self._choices])

    def _serving(self, demand: Demand) -> list[int]:
        kinds = ({group.kind for group in _groups(options)} for options in self._choices)
        return [place for place, own in enumerate(kinds) if not own.isdisjoint(demand.kinds)]


def _groups(options: Sequence[Option]) -> list[UnitGroup]:
    return list({group: None for option in options for group in option.sizes})


def _harms(options: Sequence[Option], harms: Mapping[UnitGroup, Harm]) -> Tensor:
    """Each option's predicted output error. For an unmeasured group it grows as the width falls."""
    totals = [
        sum(harms[g].at(size) if g in harms else g.size.units / size.units - 1 for g, size in x)
        for x in (option.sizes.items() for option in options)
    ]
    return torch.tensor(totals, dtype=torch.float64, device=HOST)
