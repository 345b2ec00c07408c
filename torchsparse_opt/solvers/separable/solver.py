"""The solver to which `Auto` and `OMP` hand outputs that are separate problems."""

from dataclasses import dataclass
from typing import ClassVar

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsparse_opt.solvers.base import Solver, State
from torchsparse_opt.solvers.problem import Problem
from torchsparse_opt.solvers.status import Status

from .outputs import Outputs, separates
from .search import Chunk
from .stepwise import Supports

LARGEST = 128  # non-zeros of an output: beyond, ADMM's cost is lower, which does not grow with them
CHUNK_ON_HOST, CHUNK_ON_DEVICE = 2**20, 2**24  # entries that the outputs of a chunk work on
CHUNKS = 4  # in an iteration, after which limits and callbacks have their turn


@dataclass(frozen=True)
class SeparableState(State):
    done: int = 0  # the outputs that have been solved
    inflation: tuple[Tensor, ...] = ()  # by chunks, each one's largest variance inflation factor


@dataclass(frozen=True)
class Separable(Solver[SeparableState]):
    """Stepwise regression for all the outputs at once, in chunks, on their one Gram matrix.

    Args:
        effort: scales the search after forward selection. With 0 there is none.
        greedy: add the column of greatest gain (orthogonal least squares), not the steepest.
    """

    effort: float = 1.0
    greedy: bool = True

    tol: ClassVar[float] = 1e-9

    @staticmethod
    def suits(problem: Problem) -> bool:
        """Whether this is the best that the default solver can do."""
        return separates(problem) and problem.capacity <= LARGEST * problem.shape[0]

    def init(self, problem: Problem) -> SeparableState:
        return SeparableState(problem.start)

    def step(self, problem: Problem, state: SeparableState) -> SeparableState:
        outputs, x, done = Outputs(problem), state.point.x.clone(), state.done
        entries = CHUNK_ON_HOST if x.is_cpu else CHUNK_ON_DEVICE
        length = max(16, entries // (outputs.p + outputs.most**2))
        # A CPU ranks the outsiders three times as fast in float32. A GPU would wait for the check.
        inflation, scoring = state.inflation, outputs.G.float() if x.is_cpu else outputs.G
        for first in range(done, min(done + CHUNKS * length, outputs.count), length):
            rows, done = slice(first, first + length), min(first + length, outputs.count)
            with torch.inference_mode():
                b, unit = outputs.b(rows)
                chunk = Chunk(outputs.G, scoring, b, outputs.limits[rows], outputs.most)
                start = outputs.start(None if problem.init is None else x, rows)
                if self.effort and chunk.most:
                    found = chunk.search(start, self.effort, problem.generator(first))
                else:
                    weights = None if self.greedy else outputs.unspanned
                    found = chunk.pursue(start._replace(weights=weights), self.greedy)
                outputs.write(x, rows, found.inside.T, _significant(found).T * unit)
                scoring = chunk.scoring
                inflation += (F.pad(found.inflation, (0, 0, 0, 1)).amax(0),)
        if done < outputs.count:
            return SeparableState(problem.objective.at(x), done, inflation)
        point = problem.objective.at(x)
        inexact = torch.cat(inflation) > problem.objective.eps**-0.4
        if inexact.any():  # their normal equations have lost many digits
            own = outputs.coordinates(inexact)
            refitted = problem.refit(own & (x != 0), x).x.where(own, x)
            point = min(point, problem.objective.at(refitted), key=lambda fit: fit.value)
        return SeparableState(point, done, status=Status.CONVERGED)


def _significant(supports: Supports) -> Tensor:
    """The coefficients, without those that are only the rounding of an exact fit."""
    rounding = torch.finfo(supports.x.dtype).eps ** 1.5 * supports.explained
    return supports.x.masked_fill(supports.costs <= rounding, 0)
