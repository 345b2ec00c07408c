"""The partial likelihood, as sums over risk sets."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsparse_opt.objectives.glm.families import LogLink
from torchsparse_opt.objectives.glm.family import Curvature

from .intervals import Intervals, scatter_sum, take


class FollowUp(NamedTuple):
    """Each row is at risk in its stratum, after `entry` and up to `time`. All are (n,)."""

    entry: Tensor
    time: Tensor
    event: Tensor  # bool
    strata: Tensor  # numbered from 0


class PartialLikelihood(LogLink):
    """The Cox partial likelihood of one data set, with its risk sets.

    The times of events are laid out by stratum, from the latest to the earliest, so that each row
    is at risk over an interval of them. Under Efron's rule a time has two positions, and rows
    with an event at that time cover only the second. The denominator of the i-th of d tied events
    is i/d times the sum of risks at the first position, plus 1 − i/d times that at the second.
    """

    elementwise = by_rows = False
    separable = saturates = convex = True

    def __init__(self, rows: FollowUp, weights: Tensor, efron: bool) -> None:
        events = (rows.event & (weights > 0)).nonzero()[:, 0]
        times = rows.time[events].unique()
        exits, entries = (
            rows.strata * (len(times) + 1) + len(times) - torch.searchsorted(times, at, right=True)
            for at in (rows.time, rows.entry)
        )
        self.events = events = events[exits[events].argsort(stable=True)]
        keys, tie, sizes = exits[events].unique_consecutive(return_inverse=True, return_counts=True)
        start, stop = torch.searchsorted(keys, exits), torch.searchsorted(keys, entries)
        if efron:
            start, stop = 2 * start + rows.event, 2 * stop
        self.at_risk = Intervals(start, stop * (weights > 0), len(keys) * (1 + efron))
        self.log_weights = weights.where(weights > 0, weights.max().clamp(min=1e-30)).log()
        rank = torch.arange(len(tie), device=tie.device) - (sizes.cumsum(0) - sizes)[tie]
        size = sizes[tie].to(weights.dtype)
        tied_weight = weights.new_zeros(len(sizes)).index_add_(0, tie, weights[events])[tie]
        gone = rank / size * efron
        self.places = torch.cat([2 * tie, 2 * tie + 1]) if efron else tie
        self.mix = torch.stack([gone, 1 - gone]) if efron else None
        self.event_weights = tied_weight / size
        self.shares = self.event_weights / weights.sum()  # of each denominator in the loss
        self.weight_ratios = self.event_weights / weights[events]
        self.saturated = float(self.shares @ (tied_weight * (1 - gone)).log())

    def loss(self, eta: Tensor, y: Tensor) -> Tensor:
        terms = self.weight_ratios * Risks(self, eta).log_denominators - take(eta, self.events)
        return scatter_sum(terms, self.events, eta.shape[-1], log=False)

    def gradient(self, eta: Tensor, y: Tensor, w: Tensor) -> Tensor:
        return Risks(self, eta).spread(self.shares) - y * w

    def hessian(self, eta: Tensor, y: Tensor, w: Tensor) -> Curvature:
        return RiskSetCurvature(Risks(self, eta))

    def to_events(self, values: Tensor, log: bool) -> Tensor:
        """The sum of the rows' `values` (..., n) over each event's risk set."""
        sums = take(self.at_risk.covering(values, log), self.places)
        if self.mix is None:
            return sums
        sums = sums.unflatten(-1, self.mix.shape)
        return (sums + self.mix.log()).logsumexp(-2) if log else (sums * self.mix).sum(-2)

    def to_rows(self, values: Tensor, log: bool) -> Tensor:
        """The transpose of `to_events`."""
        if self.mix is not None:
            values = values[..., None, :]
            values = (values + self.mix.log() if log else values * self.mix).flatten(-2)
        return self.at_risk.within(scatter_sum(values, self.places, self.at_risk.size, log), log)


class Risks:
    """The matrix P (events, n) of each row's share of each event's risk, which is never formed.

    Risks whose ratios would overflow are summed as logarithms, which is slower.
    """

    def __init__(self, sets: PartialLikelihood, eta: Tensor) -> None:
        self.sets, self.log_risks = sets, eta + sets.log_weights
        top = self.log_risks.amax(-1, keepdim=True)
        relative = self.log_risks - top
        self.moderate = bool(relative.min() > -math.log(torch.finfo(eta.dtype).max) / 2)
        if self.moderate:
            self.risks = relative.exp_()
            self.denominators = sets.to_events(self.risks, log=False)
            self.log_denominators = self.denominators.log() + top
        else:
            self.log_denominators = sets.to_events(self.log_risks, log=True)

    def average(self, u: Tensor) -> Tensor:
        """Pu: the mean of u (..., n) over each event's risk set."""
        if self.moderate:
            return self.sets.to_events(u * self.risks, log=False) / self.denominators
        return _in_logarithms(self.sets.to_events, u, self.log_risks, -self.log_denominators)

    def spread(self, v: Tensor) -> Tensor:
        """Pᵀv: each event's v (..., events), divided among the rows at risk."""
        if self.moderate:
            return self.sets.to_rows(v / self.denominators, log=False) * self.risks
        return _in_logarithms(self.sets.to_rows, v, -self.log_denominators, self.log_risks)


class RiskSetCurvature(Curvature):
    """diag(Pᵀs) − Pᵀdiag(s)P, for the events' shares s: a sum of covariances over risk sets."""

    def __init__(self, risks: Risks) -> None:
        super().__init__(risks.spread(risks.sets.shares))
        self.risks, self.shares = risks, risks.sets.shares

    def apply(self, u: Tensor) -> Tensor:
        return self.weights * u - self.risks.spread(self.shares * self.risks.average(u))

    def coupling(self, columns: Tensor, outputs: Tensor) -> Tensor:
        return self.risks.average(columns) * self.shares.sqrt()


def _in_logarithms(
    product: Callable[[Tensor, bool], Tensor], values: Tensor, inner: Tensor, outer: Tensor
) -> Tensor:
    """exp(outer)·product(values·exp(inner)), where the exponentials alone would overflow."""
    positive, negative = (
        product(side.clamp(min=0).log() + inner, True).add(outer).exp_()
        for side in (values, -values)
    )
    return positive - negative
