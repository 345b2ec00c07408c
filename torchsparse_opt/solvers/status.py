"""Why a run ended."""

from enum import Enum


class ConvergenceWarning(UserWarning):
    """A run ended early, or its problem has no single answer. The result is still feasible."""


class Status(Enum):
    """Why a run ended. `message` says what to do about it."""

    CONVERGED = "the solver converged"
    CYCLED = "the solver keeps moving among supports without improving on the best one"
    MAX_ITER = "the iteration limit was reached: raise max_iter, or loosen tol"
    MAX_TIME = "the time limit was reached: raise max_time"
    STALLED = (
        "no step lowers the loss, though the solver's test is not met: try Auto or a larger tol"
    )
    NON_FINITE = (
        "the loss or its gradient became non-finite, and the best finite point is returned: "
        "rescale the loss, or keep it in its domain with lower=, upper= or radius="
    )
    NOT_STATIONARY = (
        "the loss can still be lowered on the support that was found, or within the budget that "
        "is left: go on with the default solver and init=, and see that the loss has a minimum"
    )
    MAX_EVALUATIONS = "the limit on evaluations of the loss was reached: raise max_evaluations"
    IMPRECISE = (
        "rounding keeps the gap from closing, as it does where columns are nearly dependent or the "
        "fit is nearly exact: set l2 > 0, or ask for a larger gap"
    )
    STOPPED = "the callback asked to stop"
    INTERRUPTED = "the run was interrupted: pass the result as init= to go on"

    @property
    def message(self) -> str:
        return self.value

    @property
    def converged(self) -> bool:
        """Whether the solver ended by its own rule."""
        return self in (Status.CONVERGED, Status.CYCLED)

    def __repr__(self) -> str:
        return f"Status.{self.name}"
