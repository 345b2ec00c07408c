"""The default solver."""

from dataclasses import dataclass

from ..base import Solver, State
from ..problem import Problem
from ..status import Status


@dataclass(frozen=True)
class Auto(Solver[State]):
    """Select by second-order scores and refit, while the loss falls."""

    effort: float = 1.0

    def init(self, problem: Problem) -> State:
        return State(problem.refit(problem.support(problem.start.x), problem.start.x))

    def step(self, problem: Problem, state: State) -> State:
        point = state.point
        curvature = point.rough_diagonal
        held = point.x.square() * (1 if curvature is None else curvature) / 2
        trial = problem.refit(problem.select(held + problem.gains(point, curvature)), point.x)
        if trial.value < point.value - problem.tol * abs(point.value):
            return State(trial)
        return State(point, status=Status.CONVERGED)
