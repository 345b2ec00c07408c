"""The baseline hazard, which turns relative risks into survival curves."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsparse_opt.objectives.glm.labels import distinct
from torchsparse_opt.runtime.inputs import as_tensor, check_all

from .intervals import Intervals


@dataclass(frozen=True, eq=False)
class Baseline:
    """The jumps of the cumulative hazard at a predictor of zero (Breslow, 1972), on the host.

    Attributes:
        times, strata, log_jumps: (jumps,), in order of stratum and then of time.
        labels: the caller's label of each stratum; None if there were none.
    """

    times: Tensor
    strata: Tensor
    log_jumps: Tensor
    labels: list[Any] | None

    def survival(self, eta: Tensor, times: Any, strata: Any) -> Tensor:
        """exp(−H(t)·exp η) for each row of eta (n,) and each of `times`: (n, times)."""
        times = as_tensor(times, "times").to(eta)
        if times.ndim > 1:
            raise ValueError(f"times must be a number or a vector, got shape {tuple(times.shape)}")
        check_all(~times.isnan(), times, "times", "hold numbers")
        used, rows = self._strata_of(strata, len(eta), eta.device).unique(return_inverse=True)
        log_hazards = self._log_hazards(used, times.reshape(-1).contiguous())[rows]
        return (log_hazards + eta[:, None]).exp().neg().exp().view(len(eta), *times.shape)

    def _log_hazards(self, strata: Tensor, times: Tensor) -> Tensor:
        """The logarithm of the cumulative hazard: (strata, times)."""
        own_times, own_strata = self.times.to(times), self.strata.to(strata)
        known = own_times.unique()
        width = len(known) + 1
        keys = own_strata * width + torch.searchsorted(known, own_times)
        passed = torch.searchsorted(known, times, right=True)
        stop = torch.searchsorted(keys, strata[:, None] * width + passed)
        start = torch.searchsorted(keys, strata * width)[:, None].expand_as(stop)
        jumps = Intervals(start.flatten(), stop.flatten(), len(keys))
        return jumps.within(self.log_jumps.to(times), log=True).view(stop.shape)

    def _strata_of(self, strata: Any, n: int, device: torch.device) -> Tensor:
        if self.labels is None:
            if strata is not None:
                raise ValueError("the model was fitted without strata, so leave strata= out")
            return torch.zeros(n, dtype=torch.long, device=device)
        if strata is None:
            raise ValueError("each stratum has its own baseline: pass strata=, one or one a row")
        codes, labels = as_strata([strata] * n if np.ndim(strata) == 0 else strata, n, device)
        places = {label: place for place, label in enumerate(self.labels)}
        if unknown := [label for label in labels if label not in places]:
            raise ValueError(f"strata holds {unknown[0]!r}, which the model was not fitted on")
        return codes.new_tensor([places[label] for label in labels])[codes]


def as_strata(strata: Any, n: int, device: torch.device) -> tuple[Tensor, list[Any]]:
    """Each row's stratum as a number, and their labels. Several columns give their combinations."""
    shape = tuple(np.shape(strata))
    if shape[:1] != (n,) or len(shape) > 2 or 0 in shape[1:]:
        raise ValueError(f"X has {n} rows but strata has shape {shape}")
    if shape[1:] in ((), (1,)):
        return distinct(strata, device, "strata")
    columns = strata.T if isinstance(strata, Tensor) else np.asarray(strata).T
    codes, labels = zip(*(distinct(column, device, "strata") for column in columns), strict=True)
    found, rows = torch.stack(codes, 1).unique(dim=0, return_inverse=True)
    return rows, [tuple(map(list.__getitem__, labels, row)) for row in found.tolist()]
