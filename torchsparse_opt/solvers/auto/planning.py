"""The choice of a beam search's coordinates and width, for a given cost limit."""

import math

import torch
from torch import Tensor

from torchsparse_opt.objectives.structure import gradients_at
from torchsparse_opt.solvers.classic.steps.units import counts_groups
from torchsparse_opt.solvers.flops import ENTRY_FLOPS, OP_FLOPS

from .batches.work import LinearWork
from .beam import Beam, Memory, Plan
from .constants import (
    GPU_BEAM_FACTOR,
    MAX_BEAM_WIDTH,
    MAX_DENSE_ENTRIES,
    MAX_IDLE_CYCLES,
    MAX_WORKING_SET,
    MIN_CANDIDATES,
    REFITS_PER_SUPPORT,
    ROUND_FLOPS,
    SELECTION_FLOPS,
    SHALLOW_DEPTH,
)
from .local import LocalModel, WorkingSet
from .space import Space
from .supports import SupportBatch
from .tableau import Tableau


def on_columns(local: LocalModel, allowance: float) -> Beam | None:
    """A beam on the true loss of a linear model; None if a quadratic model searches better."""
    problem, point, k, rows = local.problem, local.linear, local.full_size, local.objective.rows
    if not (point and rows and k and problem.partition):
        return None
    objective, outputs = point.objective, point.response.outputs
    most = min(
        objective.size,
        MAX_DENSE_ENTRIES * outputs // rows if objective.design.stored else MAX_WORKING_SET,
    )
    few = min(most, MAX_WORKING_SET * outputs)
    if not local.exact:
        return _by_refits(local, most, allowance, True) or _by_refits(local, few, allowance, False)
    if most == few:  # a working set holds as many
        return None
    if not objective.scalar or problem.region is not None or counts_groups(problem):
        return _by_refits(local, most, allowance, True)
    if rows > MAX_WORKING_SET or MAX_IDLE_CYCLES * k * MAX_BEAM_WIDTH * rows * most > allowance:
        return None
    start = _among(local, most, allowance)
    return Beam.at(local, start, _plan(local, start, allowance))


def _by_refits(local: LocalModel, count: int, allowance: float, climbs: bool) -> Beam | None:
    """A beam on `count` coordinates; None if forward selection, or a few levels, cost too much."""
    assert local.linear is not None
    k, children = local.full_size, 1 if local.exact else REFITS_PER_SUPPORT
    work = LinearWork.of(local.linear, count // local.linear.response.outputs)
    size = (local.fixed + local.problem.capacity // 2) * (1 if climbs else 2)
    overhead, each = work.level(size, children)
    levels = 2 * (k if climbs else 2 * SHALLOW_DEPTH)  # for two cycles
    width = int(((allowance - work.setup) / levels - overhead) / each)
    if (width := min(MAX_BEAM_WIDTH, width)) < 1:
        return None
    plan = Plan(width, children, overhead + width * each, k if climbs else SHALLOW_DEPTH, climbs)
    return Beam.at(local, _among(local, count, allowance), plan)


def on_working_set(
    local: LocalModel, known: WorkingSet | None, allowance: float, old: Memory | None
) -> tuple[Beam, WorkingSet]:
    """A beam at the point, on as wide a working set as a round can afford."""
    objective, k, work = local.objective, local.problem.capacity, 0.0
    budget, held = min(allowance, ROUND_FLOPS), 0
    if local.exact and known is not None:
        held = len(known[0])
    afforded = allowance > ROUND_FLOPS / 4 + 2 * ENTRY_FLOPS * objective.cost
    if known is None or not local.exact or (held < objective.size and afforded):
        others = old[2] if old else None
        scores, work = ranked(local, others, budget)
        blocks = int(max(0, budget) / local.block_work(1, 1))
        width = math.isqrt(blocks) if objective.rows else blocks // 2
        most = local.fixed + max(min(width, MAX_WORKING_SET), 2 * k + MIN_CANDIDATES)
        fresh = max(most // 2, most - max(held, k))
        known = local.renew(known, scores, fresh, most)
        work += local.block_work(min(fresh, objective.size), len(known[0]))
    start = local.model(local.secant(known))
    start.batch.work += work
    return Beam.at(local, start, _plan(local, start, allowance), old), known


def ranked(
    local: LocalModel, others: Tensor | None, budget: float, count: int = MAX_WORKING_SET
) -> tuple[Tensor, float]:
    """Scores from each inactive coordinate's best rank in several orders, and their cost.

    Ranks go up to `count`. A column that is highly correlated with an active one has a tiny
    gradient however good it is. It shows in its gain after a refit, or in the length of its step.
    The gradients at `others` lead to distant supports.
    """
    objective, orders = local.objective, [local.gains[None]]
    work = 400 * OP_FLOPS + ENTRY_FLOPS * objective.cost
    size = int(local.support.sum())
    if (rows_work := size * (objective.cost + size * objective.size)) < 2 * budget:
        working_set, diagonal = local.on(local.support), local.curvature[0]
        rows = local.curved.hessian(working_set[0])
        _, left = local.model(working_set).schur.complement(rows, diagonal)
        steps = local.point.gradient.abs() / left.abs() * (local.gains > 0)
        orders, work = [steps * local.point.gradient.abs(), steps], work + rows_work
    if others is not None:
        orders.append(gradients_at(objective, others).square_().div_(local.curvature[0]))
        work += (ENTRY_FLOPS + len(others)) * objective.cost
    table = torch.cat(orders).nan_to_num_(0).masked_fill_(local.support, 0)
    best, places = table.topk(min(objective.size, max(count, 4 * size)))
    ranks = (best > 0) / torch.ones_like(best).cumsum(1)
    scores = torch.zeros_like(local.gains)
    scores.scatter_reduce_(0, places.flatten(), ranks.flatten(), "amax")
    if others is not None:
        scores.masked_fill_(others.any(0) & ~local.support, 2)
    return scores, work


def _among(local: LocalModel, count: int, budget: float) -> SupportBatch:
    """The point's support as a batch of one, on the true loss and about `count` coordinates."""
    problem, chosen, work = local.problem, ~local.problem.free, 0.0
    if count < local.objective.size:
        scores, work = ranked(local, problem.start.x[None], min(budget, ROUND_FLOPS) / 2, count)
        chosen = local.support | local.best(scores, count)
    indices = local.listed(chosen)
    batch = local.batch(indices)
    assert batch is not None
    batch.work += work
    return SupportBatch.at_point(batch, Space(problem, indices), local.resolution)


def _plan(local: LocalModel, start: SupportBatch, allowance: float) -> Plan:
    """A plan as wide as affords one deep cycle, or as the overhead of a level makes cheap."""
    batch, size, tableau = start.batch, start.fits.x.shape[1], Tableau.serves(start)
    if tableau:
        children, overhead, each = 1, Tableau.OVERHEAD, Tableau.move_work(start)
    else:
        children, overhead = min(2, start.options), batch.overhead
        each = batch.expand_flops(size) + children * batch.refit_flops(size)
    each += SELECTION_FLOPS * (local.problem.partition is None)
    level = max(allowance, ROUND_FLOPS) / max(1, local.full_size)
    width = max(1, min(MAX_BEAM_WIDTH, int(max(overhead, level - overhead) / each)))
    width *= (wider := GPU_BEAM_FACTOR if tableau and not start.units.is_cpu else 1)
    return Plan(width, children, overhead + width * each, local.full_size, wider=wider)
