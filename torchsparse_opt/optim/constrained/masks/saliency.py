"""Saliency scores: each weight's square, times an estimate of the loss's curvature along it."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsparse_opt.constraints import TopK
from torchsparse_opt.optim.budget import Budget, ParamGroups, unflatten
from torchsparse_opt.optim.constrained.curvature.factors import Factors
from torchsparse_opt.optim.shards import local, summed

from . import blocks
from .activity import activities
from .blocks import Block, bits, checksums, occupancies, totals
from .bounds import tensor_bounds
from .floors import is_balanced
from .state import MaskStates, State

_SECOND_MOMENTS = ("exp_avg_sq", "square_avg", "sum")  # of the Adam family, RMSprop, Adagrad
_MIN_MOMENT = 1e-24  # so that magnitude ranks the weights that have seen no gradient
MIN_SCORE, MAX_SCORE = 1e-37, 1e30

#: Scalars to reduce over ranks, and for each the tensor whose sharding it follows, or None.
Scalars = tuple[Sequence[Tensor], Sequence[Tensor | None]]


class Moment(NamedTuple):
    """A tensor's second moment. Curvature is taken to be √(correction · squares + damping).

    With full batches, the gradient of a kept weight dies out while that of a dropped one stays,
    which says nothing of curvature. The damping, a tensor's mean squared momentum, evens this out.
    With minibatches it is a small part of the second moment.
    """

    squares: Tensor
    correction: float
    damping: float


class Statistics(NamedTuple):
    """The per-tensor statistics that a mask update needs before it scores the weights."""

    finite: bool  #: whether all the weights, dense copies and second moments are finite
    moments: Mapping[Tensor, Moment]  #: for the parameters whose optimizer keeps one
    returned_sizes: Sequence[float]
    peaks: Sequence[tuple[float, float]]  #: from `MaskStates.peaks`; empty if they are not used
    occupancies: Sequence[float]  #: zero for the supports that are empty
    is_network: bool  #: whether the optimizer has several matrices
    factors: Mapping[Tensor, Factors]  #: of the layers whose curvature has seen a gradient


def measure(
    states: MaskStates,
    groups: ParamGroups,
    bounded: bool = False,
    factors: Collection[Factors] = (),
) -> Statistics:
    """Read the statistics from the device, all in one transfer.

    Args:
        bounded: Whether weights are about to regrow and, in a network, need the `peaks` as a cap.
    """
    betas = {param: group.get("betas", ()) for group in groups for param in group["params"]}
    is_network = sum(param.ndim > 1 for param in betas) > 1
    peaks = states.peaks() if bounded and is_network and states.returned is not None else ([], [])
    pairs = list(zip(states.params, states.states, strict=True))
    squares = {p: local(v) for p, state in pairs if (v := _second_moment(p, state)) is not None}
    momenta = {p: local(state["exp_avg"]) for p, state in pairs if _has_momentum(p, state, squares)}
    steps = {p: state.get("step", 0) for p, state in pairs if p in squares}
    far = {p: n for p, n in steps.items() if isinstance(n, Tensor) and not blocks.on_host(n)}
    firsts = list(momenta.values())
    values, seconds, drifts, sizes, occupied, far_steps, seen, largest, hidden = reduce_to_host(
        (checksums(states.dense_copies or states.values), states.params),
        (checksums(list(squares.values())), list(squares)),
        (totals(firsts, lambda block: block.sums_of_squares(block.read(firsts))), list(momenta)),
        (states.returned_sizes(), states.params),
        (occupancies(states.supports), states.params),
        ([local(step).reshape(()) for step in far.values()], [None] * len(far)),
        ([x.state["output_norms"].any().float() for x in factors], [None] * len(factors)),
        maxima=[(some, states.params) for some in peaks],
    )
    steps |= dict(zip(far, far_steps, strict=True))
    drift = {p: x for p, x in zip(momenta, drifts, strict=True) if math.isfinite(x)}
    moments = {}
    for param, some in squares.items():
        step, damping = float(steps[param]), drift.get(param, 0) / max(param.numel(), 1)
        decay = float(betas[param][1]) ** step if betas[param] and step else 0.0
        moments[param] = Moment(some, 1 / (1 - decay), damping + _MIN_MOMENT)
    finite = math.isfinite(sum(values + seconds + sizes))
    both = list(zip(largest, hidden, strict=True))
    known = {x.param: x for x, any_gradient in zip(factors, seen, strict=True) if any_gradient}
    return Statistics(finite, moments, sizes, both, occupied, is_network, known)


def reduce_to_host(*lists: Scalars, maxima: Sequence[Scalars] = ()) -> list[list[float]]:
    """Sum `lists` of scalars over the ranks, maximise the `maxima`, and fetch all in one sync."""
    reduced = []
    for several, by in (lists, "SUM"), (maxima, "MAX"):
        scalars = [scalar for some, _ in several for scalar in some]
        likes = [like for some, own in several for like in own[: len(some)]]
        reduced += [summed(scalars, likes, by)] if scalars else []
    numbers = iter(torch.cat(reduced).tolist())
    return [[next(numbers) for _ in some] for some, _ in (*lists, *maxima)]


class Saliency:
    """The saliency scores of a budget's weights, or a stack of budgets', computed block by block.

    A score is w²·√v for the second moment v of the gradient, or w² unless every tensor has one.
    Under `TopK` in a network, that w² is multiplied by the `activities` of the weight's neurons.
    In a layer with `Factors`, a score is w²·Cⱼⱼ·gᵢ instead: the cost of the weight in the loss.
    With `returns`, the dropped weights must have been restored. Without, the scores are positive
    exactly on the present support. A non-finite weight may stay in the support, but not enter it.
    """

    def __init__(
        self, budget: Budget, states: MaskStates, statistics: Statistics, returns: bool
    ) -> None:
        self.balances = not states.by_magnitude  #: whether tensors are to be made comparable
        self.states, self.returns, self.finite = states, returns, statistics.finite
        wide = any(value.dtype == torch.float64 for value in states.values)
        self.dtype = torch.float64 if wide else torch.float32
        #: Whether every score is a cost in the loss, so that the tensors need no balancing.
        self.comparable = all(param in statistics.factors for param in states.params)
        if not self.comparable and len(budget.params) > 1 and not is_balanced(budget):
            statistics = statistics._replace(factors={})  # raw scores of two kinds would compete
        moments = None if self.comparable else _moments(states, statistics)
        self.moments = list(zip(*moments, strict=True)) if moments else None
        descends = states.returned is not None  # False for IHT and LBFGS, which minimise on a batch
        by_entries = budget.fair and type(budget.constraint) is TopK
        by_activity = descends and by_entries and statistics.is_network and moments is None
        self.factors = _factors(states, statistics, by_activity)
        self.bounds = [
            None if side[0] is None else list(map(Tensor.expand_as, side, states.values))
            for side in zip(*tensor_bounds(budget), strict=True)
        ]

    def __call__(self, block: Block) -> Tensor:
        w = block.read(self.states.values).to(self.dtype)
        if any(side is not None for side in self.bounds):
            lower, upper = (None if x is None else block.read(x).to(w) for x in self.bounds)
            inside = w.clamp(lower, upper)
            scores = (inside * (2 * w - inside)).abs_()  # the gain w² − (w − inside)²
        else:
            scores = w * w
        if self.moments is not None:
            squares, corrections, dampings = self.moments
            curvature = block.affine(block.read(squares).to(scores), corrections, dampings)
            scores /= curvature.rsqrt_()  # rsqrt is faster than sqrt
        for factors in self.factors:
            scores *= block.read(factors)
        if not self.finite:
            held = ~scores.isfinite() & block.read(self.states.supports)
            scores.nan_to_num_(0, 0).masked_fill_(held, MAX_SCORE)
        if not self.returns:
            bits(scores.clamp_(min=MIN_SCORE)).mul_(block.factors(self.states.supports))
        return scores

    def flat(self) -> Tensor:
        """This rank's scores of all the tensors, laid end to end."""
        values = self.states.values
        flat = values[0].new_empty(sum(value.numel() for value in values), dtype=self.dtype)
        parts = unflatten(flat, [value.shape for value in values])
        for block in blocks.blocks(values):
            block.write(parts, self(block))
        return flat


def _moments(states: MaskStates, statistics: Statistics) -> list[Moment] | None:
    """Each tensor's second moment, or a neutral one if it has `Factors`. None if any has neither.

    With None, no tensor's score uses a second moment.
    """
    neutral = {p: Moment(_ones(p), 1, 0) for p in states.params if p in statistics.factors}
    found = [neutral.get(p) or statistics.moments.get(p) for p in states.params]
    return [moment for moment in found if moment] if all(found) else None


def _factors(
    states: MaskStates, statistics: Statistics, by_activity: bool
) -> list[tuple[Tensor, ...]]:
    """The tensors' row factors and column factors for the scores; empty if there are none."""

    def pair(param: Tensor, state: State) -> tuple[Tensor, Tensor]:
        if param in statistics.factors:
            return statistics.factors[param].diagonal()
        if by_activity:
            return activities(param, _momentum(param, state), state["support"])
        return _ones(param), _ones(param)

    if not by_activity and not any(param in statistics.factors for param in states.params):
        return []
    return list(zip(*map(pair, states.params, states.states), strict=True))


def _ones(param: Tensor) -> Tensor:
    return local(param).new_ones(()).expand_as(local(param))


def _second_moment(param: Tensor, state: State) -> Tensor | None:
    moment = next((state[key] for key in _SECOND_MOMENTS if key in state), None)
    return moment if _is_elementwise(moment, param) else None


def _momentum(param: Tensor, state: State) -> Tensor | None:
    """A running mean of the gradient, or else the latest one, if either is at hand."""
    found = state.get("momentum_buffer"), state.get("exp_avg"), param.grad
    return next((x for x in found if _is_elementwise(x, param) and not x.is_sparse), None)  # type: ignore[union-attr]


def _has_momentum(param: Tensor, state: State, squares: Mapping[Tensor, Tensor]) -> bool:
    return param in squares and _is_elementwise(state.get("exp_avg"), param)


def _is_elementwise(moment: object, param: Tensor) -> bool:
    """Whether `moment` has a plain float for each weight, and is neither factored nor quantised."""
    if not isinstance(moment, Tensor) or moment.shape != param.shape:
        return False
    return moment.is_floating_point() and type(local(moment)) is Tensor
