"""Detecting a loop over mini-batches, as opposed to a loss that changes for a good reason.

A step fits the batch that it is given, noise and all, so the next batch often finds that it did
harm. Under alternating minimisation, a rising penalty or a drifting target, the next loss still
gains from most steps. The method of multipliers and ADMM do overshoot, but they only add a linear
term to the loss, and leave its curvature as it was.
"""

from typing import Any

from .problem import ClosureProblem

# A search is harmful if it raised the next loss by more than this fraction.
MIN_HARM = 0.01
# Harmful searches add to a score, which decays by this factor from one loss to the next.
HARM_DECAY = 0.97
MAX_HARM_SCORE = 8  # the score above which an error is raised
# Harm of this fraction of the first loss (or of a larger, later one) scores nearly the limit.
SEVERE_HARM = 0.3
# Below this relative change in a secant, the loss has only gained a linear term.
SECANT_TOLERANCE = 0.01

#: Plain data, for a checkpoint: where the present search began, the gradient there, the first loss
#: of the loop, and the score of its harmful searches.
Trail = dict[str, Any]


def begin_trail(problem: ClosureProblem, earlier: Trail | None) -> Trail:
    """The `Trail` of a search that begins here, with the score of an `earlier` one carried over."""
    counts = earlier or {"first": abs(problem.here.value), "harmful": 0.0}
    return counts | {"origin": problem.loss.read(), "gradient": problem.here.gradient}


def update_trail(problem: ClosureProblem, trail: Trail, name: str) -> Trail:
    """Update the trail's harm score by the new loss. Raises after too many harmful searches.

    The parameters must be as that search left them, and `trail["last"]` its gradient there.
    """
    loss, now = problem.loss, problem.here
    present = loss.read()
    loss.write(trail["origin"].to(present.device))
    before = loss.evaluate()
    loss.write(present)
    secant = now.gradient - before.gradient
    change = secant - (trail["last"] - trail["gradient"]).to(secant.device)
    harm, weight = now.value - before.value, HARM_DECAY * trail["harmful"]
    if harm > MIN_HARM * abs(now.value) and not change.norm() < SECANT_TOLERANCE * secant.norm():
        scale = max(trail["first"], abs(now.value), abs(before.value))
        weight += 1 + (MAX_HARM_SCORE - 2) * min(1, harm / (SEVERE_HARM * scale))
    if weight > MAX_HARM_SCORE:
        raise RuntimeError(
            f"the loss keeps changing, and {name}'s steps make the next loss worse, as on "
            f"mini-batches: it solves for each batch in turn, and diverges. Give {name} one fixed "
            "batch, or train on mini-batches with optim.Constrained"
        )
    return trail | {"harmful": weight}
