"""Telling a loop over mini-batches from one whose loss changes for a good reason.

A step fits the batch that it is given, noise and all, so the next batch often finds that it did
harm. Under alternating minimisation, a rising penalty or a drifting target, the next loss still
gains from most steps.
"""

from collections.abc import Mapping
from typing import Any

from .problem import ClosureProblem

HARM = 0.01  # the share of the loss from which a step counts as harmful
MEMORY = 0.97  # the weight that a harmful step keeps from one step to the next
LIMIT = 8  # of these weights. The steps of a multiplier method overshoot too, but only at first
GROSS = 0.3  # of the first loss: a step that does so much harm has nearly the weight of the limit


def harmful_steps(problem: ClosureProblem, search: Mapping[str, Any], name: str) -> list[float]:
    """The recent steps that the next loss found harmful, weighted by age, and the first loss.

    Raises at too many. Call it if the last step was the only one on its loss, and its parameters
    still stand.
    """
    loss, now = problem.loss, problem.here.value
    present = loss.read()
    loss.write(search["origin"].to(present.device))
    without = loss.evaluate().value
    loss.write(present)
    (count, first), harm = search["harmful"], now - without
    count *= MEMORY
    if harm > HARM * abs(now):
        count += 1 + (LIMIT - 2) * min(1, harm / (GROSS * max(first, abs(now), abs(without))))
    if count > LIMIT:
        raise RuntimeError(
            f"the loss changes at every step, and {name}'s steps make the next loss worse, as on "
            f"mini-batches: it solves for each batch in turn, and diverges. Give {name} one fixed "
            "batch, or train on mini-batches with optim.Constrained"
        )
    return [count, first]
