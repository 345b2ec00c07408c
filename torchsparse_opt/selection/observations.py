"""The effective sample size of weighted rows: the n of the information criteria."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsparse_opt.objectives import GLM, Objective
from torchsparse_opt.objectives.glm.base import MAX_RARE_COUNT
from torchsparse_opt.objectives.glm.families import Bernoulli, Categorical
from torchsparse_opt.runtime.inputs import as_number
from torchsparse_opt.runtime.modes import seeded_generator

from .folds import classes_of

# the largest ratio of distinct rows of X to all rows in a contingency table
MAX_DISTINCT_SHARE = 0.75


class Observations(NamedTuple):
    """The number of observations, and an alternative where integer weights have two readings."""

    n: float
    otherwise: float | None = None


def as_observations(n: Any, objective: Objective) -> Observations | None:
    """The caller's n, or else the objective's own."""
    if n is None:
        return observations(objective)
    return n if isinstance(n, Observations) else Observations(as_number(n, "n", positive=True))


def observations(objective: Objective, importance: Tensor | None = None) -> Observations | None:
    """The n of an objective, if it has rows, after their weights are multiplied by `importance`.

    Integer weights count repeated rows, unless all are large, as those of a survey are. Importance,
    such as a class's weight, never adds observations.
    """
    if not isinstance(objective, GLM) or (objective.weights is None and importance is None):
        return None if objective.rows is None else Observations(objective.rows)
    given = objective.weights
    if given is None:
        assert importance is not None
        return Observations(_effective_sample_size(objective, importance, 1.0))
    weights = given if importance is None else given * importance
    sampled = _effective_sample_size(objective, weights, 1.0)
    if not is_integer_valued(objective, given) or not objective.total((given > 1).sum()):
        return Observations(sampled)
    repeated = _effective_sample_size(objective, weights, given.clamp(min=1))
    if isinstance(objective.family, Bernoulli) and not is_integer_valued(
        objective, objective.response.y
    ):
        return Observations(repeated)  # proportions, with their numbers of trials
    if _is_contingency_table(objective, given):
        return Observations(repeated)
    if objective.total(((given > 0) & (given <= MAX_RARE_COUNT)).sum()):
        return Observations(repeated, sampled)
    return Observations(sampled, repeated)


def is_integer_valued(objective: GLM, values: Tensor) -> bool:
    """Whether these values of the rows are integers, in all the processes that hold rows."""
    return not objective.total(values.frac().abs().sum())


def _is_contingency_table(objective: GLM, weights: Tensor) -> bool:
    """Whether the rows are a contingency table: X recurs, but never with the same class."""
    if (classes := classes_of(objective)) is None:
        return False
    device, present = objective.device, weights > 0
    direction = torch.rand(
        1, objective.shape[-1], generator=seeded_generator(0, 0, device), device=device
    )
    keys = objective.raw.matvec(direction.to(weights))[0, present].float()  # equal for equal rows
    cells, cell_of = keys.unique(return_inverse=True)
    entries = (cell_of + len(cells) * classes[present]).unique()
    counts = objective.total(weights.new_tensor([len(cells), len(entries)])).tolist()
    return bool(counts[1] == objective.rows and counts[0] <= MAX_DISTINCT_SHARE * counts[1])


def _effective_sample_size(objective: GLM, weights: Tensor, repeats: Tensor | float) -> float:
    """Kish's effective sample size (Σw)²/Σw², where each row stands for `repeats` rows.

    Those rows share its weight. Class-dependent weights fall on residuals of unequal size, so for
    classes each row counts by its squared residual in the empty model (Rao and Scott, 1981).
    """
    total = objective.total
    shares, y = weights / total(weights.sum()), objective.response.y
    squares = torch.ones_like(shares)
    if isinstance(objective.family, Bernoulli | Categorical) or objective.link.classes:
        residuals = (y - total(y @ shares)[:, None]).square().sum(0)
        squares = residuals if total(shares @ residuals) > objective.eps**2 * 1e6 else squares
    n = float(total(shares @ squares) / total((shares.square() / repeats) @ squares))
    return round(n) if abs(n - round(n)) < 1e-9 * n else n
