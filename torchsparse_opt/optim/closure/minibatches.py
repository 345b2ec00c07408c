"""Telling a loop over mini-batches from one whose loss changes for a good reason.

A step fits the batch that it is given, noise and all, so the next batch often finds that it did
harm. Under alternating minimisation, a rising penalty or a drifting target, the next loss still
gains from most steps. The method of multipliers and ADMM do overshoot, but they only tilt the loss,
and leave its curvature as it was.
"""

from typing import Any

from .problem import ClosureProblem

HARM = 0.01  # the share of the loss from which a search counts as harmful
MEMORY = 0.97  # the weight that a harmful search keeps from one loss to the next
LIMIT = 8  # of these weights
GROSS = 0.3  # of the first loss: a search that does so much harm has nearly the weight of the limit
SAME_CURVATURE = 0.01  # the relative change in a secant below which the loss was only tilted

#: Plain data, for a checkpoint: where the present search began, the gradient there, the first loss
#: of the loop, and the weight of its harmful searches.
Trail = dict[str, Any]


def begin_trail(problem: ClosureProblem, earlier: Trail | None) -> Trail:
    """For a search that begins here, after the `earlier` one on another loss."""
    counts = earlier or {"first": abs(problem.here.value), "harmful": 0.0}
    return counts | {"origin": problem.loss.read(), "gradient": problem.here.gradient}


def checked(problem: ClosureProblem, trail: Trail, name: str) -> Trail:
    """The trail with its last search judged by the new loss. Raises after too many harmful ones.

    The parameters must be as that search left them, and `trail["last"]` its gradient there.
    """
    loss, now = problem.loss, problem.here
    present = loss.read()
    loss.write(trail["origin"].to(present.device))
    before = loss.evaluate()
    loss.write(present)
    secant = now.gradient - before.gradient
    change = secant - (trail["last"] - trail["gradient"]).to(secant.device)
    harm, weight = now.value - before.value, MEMORY * trail["harmful"]
    if harm > HARM * abs(now.value) and not change.norm() < SAME_CURVATURE * secant.norm():
        scale = max(trail["first"], abs(now.value), abs(before.value))
        weight += 1 + (LIMIT - 2) * min(1, harm / (GROSS * scale))
    if weight > LIMIT:
        raise RuntimeError(
            f"the loss keeps changing, and {name}'s steps make the next loss worse, as on "
            f"mini-batches: it solves for each batch in turn, and diverges. Give {name} one fixed "
            "batch, or train on mini-batches with optim.Constrained"
        )
    return trail | {"harmful": weight}
