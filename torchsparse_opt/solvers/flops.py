"""The unit in which solvers estimate cost: one multiplication in a matrix product.

Costs are never timings, so that runs repeat.
"""

from torchsparse_opt.objectives import Objective

OP_FLOPS = 1e5  # the overhead of one tensor operation
ENTRY_FLOPS = 20  # one entry of an elementwise operation
ROW_LOSS_FLOPS = 20 * ENTRY_FLOPS  # one row's loss


def evaluation_flops(objective: Objective) -> float:
    """The FLOPs of a gradient and of the step that follows it, with their overhead."""
    return 60 * OP_FLOPS + 10 * objective.cost
