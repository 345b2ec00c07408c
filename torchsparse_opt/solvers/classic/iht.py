"""Iterative hard thresholding."""

from dataclasses import dataclass

from torch import Tensor

from torchsparse_opt.solvers.problem import Problem

from .pgd import PGD, PGDState


@dataclass(frozen=True)
class IHT(PGD):
    """Blumensath and Davies (2009): x ← Hₖ(x − η∇f), with their normalised step of 2010.

    Choose it when a step must cost no more than a gradient. It is `PGD`, whose arguments it
    shares, with another default step: the one that is best along the gradient on the present
    support, halved until the loss falls. It takes every constraint. `tol` is the relative change
    in the loss at which it stops.
    """

    def _probed(self, problem: Problem, state: PGDState) -> Tensor:
        x = state.point.x
        if state.fitted or not x.masked_fill(problem.free, 0).any():  # no gradient there to follow
            return super()._probed(problem, state)
        return problem.support(x)
