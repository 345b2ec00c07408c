"""Cox's proportional hazards model for right-censored times."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchsparse_opt.objectives.base import Point
from torchsparse_opt.runtime.frames import check_row_order, row_labels
from torchsparse_opt.runtime.inputs import as_finite, check_all
from torchsparse_opt.runtime.modes import wide_dtype

from .base import GLM
from .families import PoissonFamily
from .family import Family
from .linear import LinearPoint
from .prediction import Link
from .survival.baseline import Baseline, as_strata
from .survival.likelihood import FollowUp, PartialLikelihood, Risks

# Beyond this mean predictor, under half of float32's range is left for the risks.
MAX_MEAN_PREDICTOR = 40.0


class Cox(GLM):
    """The negative log partial likelihood (Cox, 1972), divided by the number of rows.

    `predict` gives the risk exp(X·coef + offset) relative to a row of zeros, and `survival` the
    curves. Where a feature such as a year puts the mean of X·coef beyond ±40, so that this might
    overflow, the risk is relative to the mean row: `intercept`, otherwise 0, holds the shift.

    Args:
        X: (n, p), in any form that `GLM` takes.
        time: (n,) when each row had its event or was censored. Only the order matters. A row that
            is censored at the time of an event is at risk of it.
        event: (n,) true or 1 for an event, false or 0 for censoring.
        ties: how events at one time are treated. With "breslow", integer weights are the same as
            repeated rows. "efron" is less biased when ties are many; under it, tied events
            share their mean weight.
        strata: (n,) labels, or several columns of them. Each stratum has its own baseline hazard.
        entry: (n,) when each row came under observation. It is at risk after that, up to and at
            its `time`, so several rows can describe a subject whose features change.
        l2, weights, offset, standardize, device: see `GLM`.
    """

    shift_invariant = True
    family: PartialLikelihood
    _strata: list[Any] | None

    def __init__(
        self,
        X: Any,
        time: Any,
        event: Any,
        *,
        ties: str = "breslow",
        strata: Any = None,
        entry: Any = None,
        l2: float | None = None,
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
        follow_up = {"time": time, "event": event, "strata": strata, "entry": entry}
        check_row_order(X=X, **follow_up, weights=weights, offset=offset)
        # A result holds on to this family, for its exponential link. `_family_for` makes the real
        # one, which holds the times.
        super().__init__(
            X,
            (time, event, entry, strata),
            family=PoissonFamily(),
            intercept=False,
            l2=l2,
            weights=weights,
            offset=offset,
            standardize=standardize,
            device=device,
        )
        self.row_labels = self.row_labels or row_labels(**follow_up)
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
                "and the size of the coefficients is arbitrary: set l2 > 0, or l2=None to choose it"
            )
        return super().caveat(point, capacity)

    def decode(self, x: Tensor) -> tuple[Tensor, Tensor]:
        coef, _ = super().decode(x)
        mean = coef @ self._center
        return coef, torch.where(mean.abs() > MAX_MEAN_PREDICTOR, -mean, 0.0)

    def fitted_link(self, point: Point) -> Link:
        assert isinstance(point, LinearPoint)
        sets, rows, (coef, intercept) = self.family, self._rows, self.decode(point.x)
        log_jumps = sets.event_weights.log() - Risks(sets, point.eta[0]).log_denominators
        log_jumps -= coef @ self._center + intercept
        order = rows.strata[sets.events].flip(0).argsort(stable=True)
        parts = (rows.time[sets.events], rows.strata[sets.events], log_jumps)
        times, strata, log_jumps = (part.flip(0)[order].cpu() for part in parts)
        return replace(self.link, baseline=Baseline(times, strata, log_jumps, self._strata))

    def _targets(self, y: Any) -> tuple[Tensor, None]:
        time, event = self._column(y[0], "time"), self._column(y[1], "event")
        check_all((event == 0) | (event == 1), event, "event", "be 1 (event) or 0 (censored)")
        entry = torch.full_like(time, -math.inf) if y[2] is None else self._column(y[2], "entry")
        check_all(entry < time, entry, "entry", "come before time in every row")
        strata, self._strata = torch.zeros_like(time, dtype=torch.long), None
        if y[3] is not None:
            strata, self._strata = as_strata(y[3], len(time), self.device)
        self._rows = FollowUp(entry, time, event > 0, strata)
        return event[None], None

    def _column(self, values: Any, name: str) -> Tensor:
        n, column = self.raw.shape[0], as_finite(values, name, wide_dtype(self.device), self.device)
        if column.shape not in [(n,), (n, 1)]:
            raise ValueError(f"X has {n} rows but {name} has shape {tuple(column.shape)}")
        return column.flatten()

    def _family_for(self, shares: Tensor) -> Family:
        weights = torch.ones_like(self._rows.time) if self.weights is None else self.weights
        return PartialLikelihood(self._rows, weights, self.ties == "efron")

    def _set_weights(self, weights: Any) -> None:
        super()._set_weights(weights)
        self.floor = self.family.saturated
