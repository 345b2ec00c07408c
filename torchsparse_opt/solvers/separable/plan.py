"""Which problems separate by output, and the method and chunk size to use for each."""

import math
from typing import NamedTuple

from torchsparse_opt.constraints.arguments import HOST
from torchsparse_opt.constraints.per_group import row_budgets
from torchsparse_opt.objectives.structure import as_linear, as_quadratic
from torchsparse_opt.runtime.memory import ALWAYS_FITS_ENTRIES, total_bytes
from torchsparse_opt.solvers.flops import ENTRY_FLOPS, OP_FLOPS
from torchsparse_opt.solvers.problem import Problem

from .columns import is_held
from .exchange import MAX_PASSES, working_set_size

MAX_GRAM_ENTRIES = 4 * ALWAYS_FITS_ENTRIES
MAX_STEPWISE_K = 96  # non-zeros per output above which working sets beat searching all the columns
HOST_CHUNK_ENTRIES = 2**20  # entries that the outputs of a chunk work on
DEVICE_BYTES_PER_ENTRY = 1024  # an accelerator's chunk has one entry for so much of its memory
# factor on the chunk size with working sets, whose passes are matrix products
WORKING_SET_CHUNK_FACTOR = 16
CHUNKS_PER_STEP = 4  # chunks in one iteration, before memory limits shorten them


class Plan(NamedTuple):
    gram: bool  # the outputs share a Hessian, which is formed
    whole: bool  # the search scores all its columns after each addition
    length: int  # the outputs in a chunk
    stride: int  # the outputs in an iteration, after which callbacks have their turn


def is_separable(problem: Problem) -> bool:
    """Whether each output has a budget of its own, and a loss that Newton's method minimises."""
    if row_budgets(problem.constraint, problem.shape) is None or problem.shape[0] < 2:
        return False
    if (objective := as_linear(problem.objective)) is None:
        return (explicit := as_quadratic(problem.objective)) is not None and explicit.H.ndim == 2
    family = objective.family
    curved = family.quadratic or (family.convex and family.smooth and family.saturates)
    if not (family.elementwise and curved):
        return False
    roomy = objective.design.holds(3 * _max_working_set(problem))
    return _has_gram(problem) or not objective.ranks.any(not roomy, problem.device)


def plan(problem: Problem) -> Plan:
    """Choose the method and the chunk sizes, identically in all processes that share the rows."""
    model, p = as_linear(problem.objective), problem.shape[1]
    most, kept = _max_budget(problem), problem.constraint.kept(problem.shape, HOST)
    gram, alike = _has_gram(problem), kept is None or not (kept != kept[0]).any()
    whole = gram and alike and problem.region is None and most <= MAX_STEPWISE_K
    size = most + 1 if whole else _max_working_set(problem)
    entries = HOST_CHUNK_ENTRIES
    if problem.device.type != "cpu":
        memory = min(problem.objective.ranks.gather(total_bytes(problem.device)))
        entries = max(entries, memory // DEVICE_BYTES_PER_ENTRY)
    length = (
        max(16, entries // (p + most**2))
        if whole
        else WORKING_SET_CHUNK_FACTOR * entries // (p + 2 * size**2)
    )
    length = longest = max(1, length)
    if model is not None:  # a chunk holds a few predictors, or else its own columns of X
        rows = max(model.design.shard_rows)
        longest = max(1, ALWAYS_FITS_ENTRIES // (rows * (4 if is_held(model) else size)))
    return Plan(gram, whole, min(length, longest), CHUNKS_PER_STEP * length)


def work(problem: Problem) -> float:
    """The estimated multiplications of a search at an effort of 1."""
    (outputs, p), (gram, whole, length, _) = problem.shape, plan(problem)
    k, size = _max_budget(problem), _max_working_set(problem)
    rows = problem.objective.cost / problem.objective.size if problem.objective.rows else 0
    each: float
    if whole:
        each = k * (15 * ENTRY_FLOPS * k * k + 10 * ENTRY_FLOPS * p)
    else:  # moves on the tableau, its quadratic model, and the pass over X that picks its columns
        expansions = 0 if gram else rows * (size**2 + p)
        each = MAX_PASSES * (
            (40 * ENTRY_FLOPS + 5 * k) * size**2 + 5 * ENTRY_FLOPS * p + expansions
        )
    chunks = math.ceil(outputs / length)
    return gram * rows * p * p / 2 + outputs * each + chunks * (k + 10) * 300 * OP_FLOPS


def _has_gram(problem: Problem) -> bool:
    """Whether to form the Gram matrix. It costs p matvecs, against one per non-zero without it."""
    objective, p = problem.objective, problem.shape[1]
    affordable = p**2 <= min(MAX_GRAM_ENTRIES, max(ALWAYS_FITS_ENTRIES // 4, p * problem.capacity))
    return objective.quadratic and (affordable or as_quadratic(objective) is not None)


def _max_budget(problem: Problem) -> int:
    """The largest budget, to which a batch pads all the supports."""
    budgets = row_budgets(problem.constraint, problem.shape)
    assert budgets is not None
    return int(budgets.max())


def _max_working_set(problem: Problem) -> int:
    """The number of columns in the largest working set, kept columns included."""
    kept = problem.constraint.kept(problem.shape, HOST)
    free = 0 if kept is None else int(kept.sum(1).max())
    return min(problem.shape[1], free + working_set_size(_max_budget(problem)))
