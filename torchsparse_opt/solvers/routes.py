"""The default solver's choice of algorithm (its route), by least estimated cost.

Every entry point comes here, through `Auto`. Cost is counted in multiplications, as in
solvers/flops.py. The choice switches where two routes cost about the same, so an estimate need
only be right within a small factor. None depends on the effort, which must not change the route.
"""

from typing import Any, NamedTuple

import torch

from torchsparse_opt.objectives.minimize.newton import MAX_CHOLESKY_SIZE, by_cholesky, factorable
from torchsparse_opt.objectives.structure import as_linear
from torchsparse_opt.runtime.memory import ALWAYS_FITS_ENTRIES, total_bytes

from .base import Solver
from .flops import ENTRY_FLOPS, OP_FLOPS, ROW_LOSS_FLOPS
from .multioutput.admm import ADMM
from .multioutput.gradual import Gradual
from .multioutput.gram import Gram
from .problem import Problem
from .separable.solver import Separable

DESCENT_PASSES = 10  # passes over X that a descent is assumed to make
# Cost factor for a route that ranks by the Hessian's diagonal, and so fits worse.
DIAGONAL_PENALTY = 3
# On a GPU, the time to launch the thousands of kernels by which a solver exceeds a descent.
LAUNCH_FLOPS = 10**12
LAYER_FLOPS = 5 * 10**9  # multiplications that any layer of a network may spend on ADMM's rounds
MIN_ROUNDS, MAX_ROUNDS = 7, ADMM().rounds


class Route(NamedTuple):
    """The sequence of algorithms that `Auto` runs on a problem.

    Attributes:
        solver: finds the first support, unless that is left to the descent.
        descends: whether the descent runs, after the solver if there is one.
        factors: whether a descent factors the Hessian of its support. If not, it splices.
        checked: whether the solver ends with a final check of its own.
        flat: the stationarity tolerance that the solver's last refit meets, at its precision.
    """

    solver: Solver[Any] | None
    descends: bool
    factors: bool
    checked: bool = False
    flat: float = 0.0


def choose_route(problem: Problem, effort: float) -> Route:
    """The route of least estimated cost, among those that support the problem."""
    objective, size = problem.objective, problem.capacity
    search, splice = _search_cost(problem), DIAGONAL_PENALTY * _splice_cost(problem)
    factors = factorable(objective, size) and search <= splice
    descent, works = search if factors else splice, _solver_costs(problem, effort)
    if Separable.suits(problem):
        # Only on unbounded least squares does ADMM come near the batched solver's loss.
        rival = works.get(ADMM(effort=effort)) if problem.region is None else None
        if rival is None or Separable.work(problem) <= DIAGONAL_PENALTY * rival:
            return Route(Separable(effort), False, factors, checked=True)
    solver, stuck = min(works, key=works.__getitem__, default=None), _lacks_swaps(problem)
    if solver is None or not size:
        return Route(None, True, factors)
    launches = factors and _outputs(problem) == 1 and problem.device.type != "cpu"
    if not stuck and descent + _pruning_cost(problem) <= works[solver] + launches * LAUNCH_FLOPS:
        return Route(None, True, factors)
    descends = factors and (DIAGONAL_PENALTY if stuck else 1) * search <= works[solver]
    if problem.region is not None:
        return Route(solver, True, descends)
    precision = torch.finfo(torch.promote_types(objective.dtype, torch.float32)).eps
    return Route(solver, descends, factors, flat=precision**0.5)


def affordable_rounds(outputs: int, p: int, capacity: int, rows: int) -> int | None:
    """The number of ADMM rounds that a layer is limited to; None if it can afford the whole route.

    A network has many layers, so a large one may cost about as much as its Gram matrix did: more
    rounds pay only with more rows. It takes sizes, as a `Problem` might not fit in memory.
    """
    if ADMM().work(outputs, p, capacity) <= LAYER_FLOPS / 4:
        return None
    return min(MAX_ROUNDS, max(MIN_ROUNDS, LAYER_FLOPS // (outputs * p * p), rows // (2 * outputs)))


def _lacks_swaps(problem: Problem) -> bool:
    """Whether the budget limits groups that overlap, so that the descent cannot exchange one.

    An exchange under the loosened constraint can, so a solver goes first whatever it costs.
    """
    return problem.partition is None and problem.constraint.loosened(problem.shape, 1) is not None


def _solver_costs(problem: Problem, effort: float) -> dict[Solver[Any], float]:
    """The solvers for large supports that accept the problem, each with its estimated cost."""
    works: dict[Solver[Any], float] = {}
    objective, admm, gradual = problem.objective, ADMM(effort=effort), Gradual(effort=effort)
    if not admm.objection(problem) and _holds_gram(problem, p := Gram.width(objective)):
        # Gathering all of X for its Gram matrix takes as long as a descent's passes.
        each_entry = p / 2 + DESCENT_PASSES * ENTRY_FLOPS
        gram = 0 if objective.rows is None else _column_length(problem) * p * each_entry
        work = gram + admm.work(problem.n_coef // p, p, problem.capacity)
        works[admm] = work if problem.region is None else DIAGONAL_PENALTY * work
    if not gradual.objection(problem):
        works[gradual] = gradual.work(problem, _pass_cost(problem))
    return works


def _search_cost(problem: Problem) -> float:
    """The cost of a descent that factors the Hessian: each pass builds a block and searches it.

    On a quadratic the swaps go on to a local optimum. Another loss gets a few, and then refits.
    """
    objective, size = problem.objective, problem.capacity + problem.n_free
    moves = (40 if objective.quadratic else 8) * size**3 + _row_loss_cost(problem)
    return DESCENT_PASSES * (_pass_cost(problem) + _hessian_cost(problem, size) + moves)


def _splice_cost(problem: Problem) -> float:
    """The cost of a descent by splicing, which only refits (by Cholesky or conjugate gradients).

    A loose refit of one output takes few products. Coupled outputs are ill-conditioned.
    """
    objective, size = problem.objective, problem.capacity + problem.n_free
    product = _pass_cost(problem) * min(1, size * _outputs(problem) / objective.size)
    refit = (300 if objective.quadratic or _outputs(problem) > 1 else 10) * product
    if objective.quadratic:
        if (model := as_linear(objective)) and not by_cholesky(objective, size):
            # `cost` is at least that of a small dense X, but these products stay sparse.
            refit *= min(1, model.design.total_entries / model.design.cost)
        refit = min(refit, _hessian_cost(problem, size) + size**3)
    refits = 2 * refit + _row_loss_cost(problem)
    return DESCENT_PASSES * (_pass_cost(problem) + refits + 2000 * OP_FLOPS)


def _pruning_cost(problem: Problem) -> float:
    """The cost of pruning a start that exceeds the budget, by a dozen refits."""
    size = 0 if problem.init is None else int(problem.init[: problem.n_coef].count_nonzero())
    if size <= problem.capacity:
        return 0.0
    size = min(size, MAX_CHOLESKY_SIZE)
    return 12 * (_hessian_cost(problem, size) + size**3)


def _pass_cost(problem: Problem) -> float:
    """The cost of a pass over X, which is memory-bound unless many outputs share each entry."""
    objective = problem.objective
    return (
        objective.cost * (1 + ENTRY_FLOPS / _outputs(problem)) + 10 * ENTRY_FLOPS * objective.size
    )


def _row_loss_cost(problem: Problem) -> float:
    """The cost of evaluating the rows' losses in the refits after a pass; 0 for a quadratic."""
    objective = problem.objective
    return (
        0
        if objective.quadratic
        else 10 * ROW_LOSS_FLOPS * (objective.rows or 0) * _outputs(problem)
    )


def _hessian_cost(problem: Problem, size: int) -> float:
    """The cost of a working set's Hessian; higher if each output has its own curvature."""
    shared = problem.objective.quadratic or _outputs(problem) == 1
    return (1 if shared else 8) * _column_length(problem) * size**2


def _column_length(problem: Problem) -> float:
    """The rows of a dense X, or the mean non-zeros in a column of a sparse one."""
    return problem.objective.cost / max(1, problem.objective.size)


def _outputs(problem: Problem) -> int:
    return max(1, problem.shape[:-1].numel())


def _holds_gram(problem: Problem, p: int) -> bool:
    """Whether there is memory for a few p×p matrices."""
    return p * p <= ALWAYS_FITS_ENTRIES or 8 * p * p * problem.start.x.itemsize <= total_bytes(
        problem.device
    )
