"""L-BFGS with a preconditioner (Nocedal, 1980)."""

from collections import deque
from collections.abc import Callable

from torch import Tensor

from torchsparse_opt.objectives.minimize.line_search import ARMIJO
from torchsparse_opt.runtime.evaluations import check_time

HISTORY_SIZE = 8  # pairs of a step and its change of the gradient
MAX_BACKTRACKS = 20


def lbfgs(
    loss: Callable[[Tensor], tuple[float, Tensor]],
    x: Tensor,
    precondition: Callable[[Tensor], Tensor],
    steps: int,
    negligible: Callable[[float], float],
) -> tuple[Tensor, float]:
    """The point that at most `steps` steps from x reach, and its loss.

    Args:
        loss: Gives the value and the gradient.
        precondition: Multiplies by an estimate of the inverse Hessian.
        negligible: The fall that is too small to count, at a given loss. Two in a row end the run.
    """
    value, gradient = loss(x)
    pairs: deque[tuple[Tensor, Tensor]] = deque(maxlen=HISTORY_SIZE)
    scale, slow = x.new_ones(()), 0
    for _ in range(steps):
        step = -_inverse_times(gradient, pairs, precondition, scale)
        for _ in range(MAX_BACKTRACKS):
            check_time()
            slope = float(gradient @ step)
            if not slope < 0:
                return x, value
            trial, next_gradient = loss(x + step)
            if trial <= value + ARMIJO * slope:
                break
            # To the minimum of the parabola through the two values, within limits.
            step = step * min(0.5, max(0.05, -slope / (2 * (trial - value - slope))))
        else:
            break
        change = next_gradient - gradient
        if step @ change > 0:
            pairs.append((step, change))
            scale = (step @ change) / (change @ precondition(change))
        slow = slow + 1 if value - trial <= negligible(trial) else 0
        x, value, gradient = x + step, trial, next_gradient
        if slow == 2:
            break
    return x, value


def _inverse_times(
    v: Tensor,
    pairs: deque[tuple[Tensor, Tensor]],
    precondition: Callable[[Tensor], Tensor],
    scale: Tensor,
) -> Tensor:
    """The two-loop recursion."""
    shares = []
    for step, change in reversed(pairs):
        shares.append((step @ v) / (step @ change))
        v = v - shares[-1] * change
    v = precondition(v) * scale
    for step, change in pairs:
        v = v + (shares.pop() - (change @ v) / (step @ change)) * step
    return v
