"""The scale of a loss and of its rounding errors, against which tolerances are measured."""

from .base import Objective


def loss_scale(objective: Objective, value: float, first: float) -> float:
    """The scale for relative tolerances, in a descent from the loss `first` to `value`.

    It is the loss above its floor; without one, the lesser of its magnitude and its decrease.
    """
    if objective.floor is None:
        return max(min(abs(value), abs(first - value)), objective.eps * abs(first))
    return max(value - objective.floor, objective.eps * (first - objective.floor))


def rounding(objective: Objective, value: float) -> float:
    """The change in a loss that rounding alone can make."""
    return 8 * objective.eps * abs(value)


def fit_error(objective: Objective, value: float, first: float) -> float:
    """The uncertainty of a fitted loss: its `rounding`, or more for ill-conditioning."""
    conditioning = min(objective.eps**0.7, 1e-10) * loss_scale(objective, value, first)
    return max(rounding(objective, value), conditioning)
