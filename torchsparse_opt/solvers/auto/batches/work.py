"""FLOP estimates for the batched refits of a linear model, which a search needs in advance."""

from __future__ import annotations

from typing import NamedTuple

from torchsparse_opt.objectives.glm.linear import LinearPoint
from torchsparse_opt.solvers.flops import ENTRY_FLOPS, OP_FLOPS, ROW_LOSS_FLOPS

NEWTON_STEPS = 3  # doubled for heavy-tailed columns, where Newton steps fall short
REWEIGHTED_STEPS = 16  # for a nonsmooth loss, where convergence is only linear
STEP_FLOPS = 100 * OP_FLOPS  # the overhead of a Newton step, or of scoring all the columns


class LinearWork(NamedTuple):
    """The cost model of a linear model's batched refits. The methods take a support's size."""

    rows: int  # counted twice where their losses are coupled
    columns: int
    outputs: int
    steps: int  # of a refit

    @classmethod
    def of(cls, point: LinearPoint, columns: int) -> LinearWork:
        loss = point.objective
        steps = 1 if loss.quadratic else NEWTON_STEPS * (1 + loss.heavy_tails)
        steps = REWEIGHTED_STEPS if point.nonsmooth else steps
        rows = (loss.rows or 1) * (1 if loss.response.family.elementwise else 2)
        return cls(rows, columns, loss.response.outputs, steps)

    @property
    def setup(self) -> float:
        return 20 * OP_FLOPS + 3 * ENTRY_FLOPS * self.columns * self.rows

    @property
    def rough_steps(self) -> int:
        """The Newton steps of an intermediate fit, which the search refines later."""
        return max(1, self.steps - 1)

    def step(self, size: int) -> float:
        """The FLOPs of one support's Newton step."""
        return OP_FLOPS / 2 + self.rows * (
            size * (size + 4 * ENTRY_FLOPS) + 5 * ROW_LOSS_FLOPS * self.outputs
        )

    def scores(self, size: int) -> float:
        """The FLOPs of the products with all the columns that score additions to one support."""
        return (
            (size + 2)
            * self.outputs
            * (self.rows + 3 * ENTRY_FLOPS)
            * (self.columns + 4 * ENTRY_FLOPS)
        )

    def level(self, size: int, children: int) -> tuple[float, float]:
        """The FLOPs of scoring supports and refitting `children` of each: fixed, per support."""
        steps = self.rough_steps
        return (1 + steps) * STEP_FLOPS, self.scores(size) + steps * children * self.step(size)
