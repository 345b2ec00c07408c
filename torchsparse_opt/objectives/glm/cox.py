"""Cox's proportional hazards model for right-censored times."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsparse_opt.objectives.base import Point
from torchsparse_opt.runtime.frames import check_row_order
from torchsparse_opt.runtime.inputs import as_finite, check_all
from torchsparse_opt.runtime.modes import wide

from .base import GLM
from .families import LogLink, PoissonFamily
from .family import Curvature


class Cox(GLM):
    """The negative log partial likelihood (Cox, 1972), divided by the number of rows.

    There is no intercept, and `predict` gives the relative risk exp(X·coef + offset).

    Args:
        X: (n, p), in any form that `GLM` takes.
        time: (n,) when each row had its event or was censored. Only the order matters. A row that
            is censored at the time of an event is at risk of it.
        event: (n,) true or 1 for an event, false or 0 for censoring.
        ties: how events at one time are treated. With "breslow", integer weights are the same as
            repeated rows. "efron" is less biased when ties are many; under it, tied events
            share their mean weight.
        l2, weights, offset, standardize, device: see `GLM`.
    """

    shift_invariant = True

    def __init__(
        self,
        X: Any,
        time: Any,
        event: Any,
        *,
        ties: str = "breslow",
        l2: float = 0.0,
        weights: Any = None,
        offset: Any = None,
        standardize: bool = True,
        device: torch.device | str | None = None,
        process_group: None = None,
    ) -> None:
        if process_group is not None:
            raise ValueError(
                "Cox compares rows with each other, so they cannot be split among processes: "
                "pass all the rows, and no process_group"
            )
        if ties not in ("breslow", "efron"):
            raise ValueError(f"ties must be 'breslow' or 'efron', got {ties!r}")
        self.ties = ties
        check_row_order(X=X, time=time, event=event)
        # A result holds on to this family, for its exponential link. `_weigh` sets the real one,
        # which holds the times.
        super().__init__(
            X,
            (time, event),
            family=PoissonFamily(),
            intercept=False,
            l2=l2,
            weights=weights,
            offset=offset,
            standardize=standardize,
            device=device,
        )
        if not (self._y * self.response.weights).any():
            raise ValueError(
                "event marks no row of positive weight: if all are censored, nothing can be fitted"
            )

    def __repr__(self) -> str:
        n, p = self.raw.shape
        return f"Cox({n}×{p}, ties={self.ties!r}, l2={self.l2:g})"

    def caveat(self, point: Point, capacity: int) -> str | None:
        assert self.floor is not None
        if self.l2 == 0 and point.value - self.floor < 1e-6 * (
            self.at(self.zeros()).value - self.floor
        ):
            return (
                "the model puts all the events in their exact order, so the loss has no minimum "
                "and the size of the coefficients is arbitrary: set l2 > 0, for instance l2=1e-4"
            )
        return super().caveat(point, capacity)

    def _targets(self, y: Any) -> tuple[Tensor, None]:
        self._time, event = self._column(y[0], "time"), self._column(y[1], "event")
        check_all((event == 0) | (event == 1), event, "event", "be 1 (event) or 0 (censored)")
        return event[None], None

    def _column(self, values: Any, name: str) -> Tensor:
        n, column = self.raw.shape[0], as_finite(values, name, wide(self.device), self.device)
        if column.shape not in [(n,), (n, 1)]:
            raise ValueError(f"X has {n} rows but {name} has shape {tuple(column.shape)}")
        return column.flatten()

    def _weigh(self, weights: Any) -> None:
        counts = torch.ones_like(self._time) if weights is None else self._checked_weights(weights)
        self.family = PartialLikelihood(self._time, self._y[0] > 0, counts, self.ties == "efron")
        super()._weigh(weights)
        self.floor = self.family.saturated


class PartialLikelihood(LogLink):
    """The risk sets of one data set, laid out so that each is a running sum.

    Rows of positive weight are sorted from the latest time to the earliest, with events after the
    rows censored at their time. If an event's ties fill the places `first` to `last`, its
    denominator is f·(sum of risks before `first`) + (1 − f)·(sum up to `last`). Breslow's f is 0;
    Efron's is 0, 1/d, ..., (d − 1)/d over d ties.
    """

    elementwise = False
    by_rows = False
    saturates = True

    def __init__(self, time: Tensor, event: Tensor, weights: Tensor, efron: bool) -> None:
        rows = (weights > 0).nonzero()[:, 0]
        rows = rows[event[rows].argsort(stable=True)]
        self.rows = rows[time[rows].argsort(descending=True, stable=True)]
        self.log_weights = weights[self.rows].log()
        places = event[self.rows].nonzero()[:, 0]
        self.events = self.rows[places]
        _, tie, sizes = time[self.events].unique_consecutive(
            return_inverse=True, return_counts=True
        )
        rank = torch.arange(len(tie), device=tie.device) - (sizes.cumsum(0) - sizes)[tie]
        size = sizes[tie].to(weights.dtype)
        tied_weight = weights.new_zeros(len(sizes)).index_add_(0, tie, weights[self.events])[tie]
        f = rank / size * efron
        first = places - rank
        self.ends = torch.stack([first, first + sizes[tie]])  # into sums that start with a zero
        self.log_mix = torch.stack([f, 1 - f]).log()
        self.shares = tied_weight / size / weights.sum()  # of each event's denominator in the loss
        self.boost = tied_weight / size / weights[self.events]
        self.saturated = float(self.shares @ (tied_weight * (1 - f)).log())

    def loss(self, eta: Tensor, y: Tensor) -> Tensor:
        terms = self.boost * Risks(self, eta).log_denominators - eta[..., self.events]
        return torch.zeros_like(eta).index_copy(-1, self.events, terms)

    def gradient(self, eta: Tensor, y: Tensor, w: Tensor) -> Tensor:
        return Risks(self, eta).spread(self.shares) - y * w

    def hessian(self, eta: Tensor, y: Tensor, w: Tensor) -> Curvature:
        return RiskSetCurvature(Risks(self, eta))


class Risks:
    """The matrix P (events, n) of each row's share of each event's risk, applied in O(n)."""

    def __init__(self, sets: PartialLikelihood, eta: Tensor) -> None:
        self.sets, self.n = sets, eta.shape[-1]
        self.log_risks = eta[..., sets.rows] + sets.log_weights
        self.log_sums = self.log_risks.logcumsumexp(-1)
        self.log_parts = (
            F.pad(self.log_sums, (1, 0), value=-torch.inf)[..., sets.ends] + sets.log_mix
        )
        self.log_denominators = torch.logaddexp(*self.log_parts.unbind(-2))

    @cached_property
    def parts(self) -> Tensor:
        """How each denominator divides between its two running sums: (..., 2, events)."""
        return (self.log_parts - self.log_denominators[..., None, :]).exp()

    def average(self, u: Tensor) -> Tensor:
        """Pu: the mean of u (..., n) over each event's risk set."""
        means = _scaled_cumsum(u[..., self.sets.rows], self.log_risks, -self.log_sums)
        return (F.pad(means, (1, 0))[..., self.sets.ends] * self.parts).sum(-2)

    def spread(self, v: Tensor) -> Tensor:
        """Pᵀv: each event's v (..., events), divided among the rows at risk."""
        parts = (self.parts * v[..., None, :]).flatten(-2)
        due = parts.new_zeros(*parts.shape[:-1], len(self.sets.rows) + 1)
        due = due.index_add_(-1, self.sets.ends.flatten(), parts)[..., 1:]
        shares = _scaled_cumsum(due.flip(-1), -self.log_sums.flip(-1), self.log_risks.flip(-1))
        return due.new_zeros(*due.shape[:-1], self.n).index_copy_(
            -1, self.sets.rows, shares.flip(-1)
        )


class RiskSetCurvature(Curvature):
    """diag(Pᵀs) − Pᵀdiag(s)P, for the events' shares s: a sum of covariances over risk sets."""

    def __init__(self, risks: Risks) -> None:
        super().__init__(risks.spread(risks.sets.shares))
        self.risks, self.shares = risks, risks.sets.shares

    def apply(self, u: Tensor) -> Tensor:
        return self.weights * u - self.risks.spread(self.shares * self.risks.average(u))

    def coupling(self, columns: Tensor, outputs: Tensor) -> Tensor:
        return self.risks.average(columns) * self.shares.sqrt()


def _scaled_cumsum(values: Tensor, inner: Tensor, outer: Tensor) -> Tensor:
    """exp(outer)·cumsum(values·exp(inner)), where the exponentials alone might overflow."""
    least, most = inner.aminmax()
    if most - least < math.log(torch.finfo(inner.dtype).max) / 2:
        return (values * (inner - most).exp()).cumsum_(-1).mul_((outer + most).exp())
    signed = torch.stack([values, -values]).clamp_(min=0).log_()
    positive, negative = ((side + inner).logcumsumexp(-1).add_(outer).exp_() for side in signed)
    return positive - negative
