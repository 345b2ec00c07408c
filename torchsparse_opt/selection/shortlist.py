"""Searching without the wide columns that do not pay for their coefficients.

A solver compares supports of k units by their training loss, which a unit of many coefficients
lowers even if it is noise. It would be in the model of every size, and a criterion that compares
sizes could only reject them all. So `stepwise.py` first settles which wide units earn their place.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchsparse_opt.constraints import Groups
from torchsparse_opt.designs.base import Design
from torchsparse_opt.objectives import GLM
from torchsparse_opt.runtime.modes import plain_mode
from torchsparse_opt.solvers import Result

from .columns import Columns, on_columns
from .observations import Observations
from .packed import PackedResult
from .result import Path
from .stepwise import Stepwise


@dataclass(frozen=True)
class Shortlist:
    """The positions of some `features` of a model with `width` of them, named by `all_names`."""

    features: Tensor
    width: int
    all_names: list[Any] | None

    @classmethod
    def of(
        cls,
        objective: GLM,
        budget: Groups,
        criterion: Any,
        counted: Observations,
        sizes: list[int] | None,
    ) -> Self | None:
        """The features for models of these rising sizes; None if none is to be left out.

        The extended BIC sets the prices unless `criterion` names another. Of two readings of whole
        weights, that with fewer observations counts, so that a wide unit pays under both.
        """
        criterion = criterion if isinstance(criterion, str) else "ebic"
        n = min(counted.n, counted.otherwise or counted.n)
        with plain_mode(objective.device):
            search = Stepwise.of(objective, budget, criterion, n)
            if search is None or not (rejected := search.rejected(sizes)).any():
                return None
            return cls((~rejected).nonzero()[:, 0], len(rejected), objective.feature_names)

    def objective(self, whole: GLM) -> GLM:
        """The same loss, of these features alone."""
        part, listed = copy.copy(whole), self.features.tolist()
        part.raw, part.shape = self.design(whole.raw), torch.Size([*whole.shape[:-1], len(listed)])
        part.size = whole.size - whole.shape.numel() + part.shape.numel()
        names = self.all_names and [self.all_names[place] for place in listed]
        part.link = replace(whole.link, features=names)
        return part.reweighted(whole.weights)

    def budget(self, whole: Groups, shape: torch.Size) -> Columns:
        """A budget on coefficients of this shape, for these features alone."""
        return on_columns(whole, shape, self.features.cpu().numpy())

    def criterion(self, given: Any) -> Any:
        """The caller's criterion. A function gets its fits with all the features."""
        return (lambda fit: given(self.widened(fit))) if callable(given) else given

    def design(self, whole: Design) -> Design:
        with plain_mode(whole.device):
            return whole.subset(self.features)

    def widened(self, found: Result | Path) -> Result | Path:
        """What was found on the shortlist, with zeros for the other features."""
        if isinstance(found, Result):
            return self._widened(PackedResult.of(found)).unpack()
        return self.widened_path(found)

    def widened_path(self, found: Path) -> Path:
        return replace(found, _models={k: self._widened(m) for k, m in found._models.items()})

    def _widened(self, model: PackedResult) -> PackedResult:
        fit, listed = model.packed, len(self.features)
        assert fit._link is not None
        support = fit.support // listed * self.width + self.features[fit.support % listed]
        link = replace(fit._link, features=self.all_names)
        fit = replace(fit, support=support, _link=link, _features=self.all_names)
        return PackedResult(fit, torch.Size([*model.shape[:-1], self.width]))
