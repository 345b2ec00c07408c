"""The work that a search has done. It is counted, never timed, so that runs repeat."""

from dataclasses import dataclass

from torchsparse_opt.objectives import Objective

# The unit of work is about a millisecond of a slow CPU. Only the ratios matter.
STREAMED = 5e-7  # an entry read from memory
MULTIPLIED = 5e-8  # a multiplication inside a matrix product
CALL = 0.25  # the overhead of a dozen tensor operations
NEWTON_STEPS = 4  # in a typical refit


def products(cost: float, vectors: int = 1) -> float:
    """The work of multiplying a batch of vectors by a matrix of `cost` entries."""
    return CALL + cost * (STREAMED + vectors * MULTIPLIED)


def table(k: int, m: int) -> float:
    """The work of scoring m outsiders against a support of k."""
    return CALL + k * m * (k * MULTIPLIED + 8 * STREAMED)


def factorization(k: int) -> float:
    return 2 * CALL + k * k * (k * MULTIPLIED + 20 * STREAMED)


def block(objective: Objective, rows: int, cols: int) -> float:
    """The work of a block of the Hessian."""
    if objective.rows is None:
        return 4 * products(objective.cost, rows)
    return CALL + objective.rows * rows * (cols * MULTIPLIED + 4 * STREAMED)


def refit(objective: Objective, k: int) -> float:
    steps = 2 if objective.quadratic else NEWTON_STEPS
    return 4 * CALL + steps * (2 * CALL + block(objective, k, k) + factorization(k))


@dataclass
class Meter:
    """The work done so far, and the most that may be done."""

    work: float = 0.0
    allowance: float = float("inf")

    @property
    def left(self) -> float:
        return self.allowance - self.work
