"""When Auto's answer is known to be the best one."""

import torch

from torchsparse_opt.objectives import GLM, Point
from torchsparse_opt.objectives.minimize.newton import factorable
from torchsparse_opt.solvers.problem import Problem


def is_optimal(problem: Problem, point: Point, enumerated: bool) -> bool:
    """Whether a point that has passed the final check is the global minimum.

    Either the budget holds everything, or all supports were tried with refits in closed form. The
    loss must be smooth and strictly convex: rounding hides what nearly dependent columns can gain.
    """
    objective = problem.objective
    if problem.constraint.radius is not None or not objective.convex:
        return False
    if not (objective.quadratic and enumerated) and problem.capacity < problem.n_coef:
        return False
    if not objective.quadratic:
        return isinstance(objective, GLM) and objective.l2 > 0 and objective.family.smooth
    if not factorable(objective, objective.size):
        return False
    H = point.hessian()
    diagonal = H.diagonal() * (1 - objective.eps**0.5) + (H.diagonal() == 0)
    return not torch.linalg.cholesky_ex(H.diagonal_scatter(diagonal))[1]
