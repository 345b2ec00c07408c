"""What `path` and `asdar` return."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchsparse_opt.solvers import Result

from . import plots
from .packed import PackedResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Path(Mapping[int, Result]):
    """A mapping from each size, in rising order, to its `Result`. It does not keep the data alive.

    Attributes:
        criterion: the name of the scores: "ebic", "cv" and so on; None if there are none.
        scores: (sizes,), the lower the better. NaN marks a size that could not be scored.
        errors: (sizes,), the standard errors of cross-validated scores, or None.
        fold_scores: (folds, sizes), the mean held-out loss in each fold, or None.
        l2: the ridge of these models, if `path` chose it; otherwise None.
        ridges: for each ridge that was tried, its best size and held-out loss; or None.
    """

    _models: dict[int, PackedResult]
    _chosen: int | None
    criterion: str | None
    scores: Tensor
    errors: Tensor | None = None
    fold_scores: Tensor | None = None
    l2: float | None = None
    ridges: dict[float, tuple[int, float]] | None = None
    _unpacked: dict[int, Result] = field(default_factory=dict, init=False)

    @property
    def sizes(self) -> list[int]:
        return list(self._models)

    @property
    def losses(self) -> Tensor:
        """(sizes,): the training loss, ridge included."""
        return self.scores.new_tensor([model.loss for model in self._models.values()])

    @property
    def k(self) -> int:
        """The chosen size."""
        if self._chosen is not None:
            return self._chosen
        if self.criterion is None:
            raise ValueError(
                "this path has no scores to choose by: take a model as path[k], "
                "or give path() the number of observations as n=, or a function as criterion="
            )
        raise ValueError(
            f"no size from {self.sizes[0]} to {self.sizes[-1]} has a finite score: "
            "include smaller sizes, which the data can determine"
        )

    @property
    def best(self) -> Result:
        """The model of the chosen size, fitted on all rows."""
        return self[self.k]

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the scores against k, or the losses if there are no scores."""
        heights = self.scores if self.criterion else self.losses
        return plots.scores(self.sizes, heights, self.errors, self.criterion, self._chosen, ax)

    def plot_coefs(self, ax: Axes | None = None) -> Axes:
        """Draw each standardised effect against k, or each coefficient if there is no X."""
        return plots.coefficients(self._models, self._chosen, ax)

    def to_frame(self) -> Any:
        """Each size's `Result.to_frame`, under an index level "k", with its `loss` and `score`."""
        import pandas as pd

        frames = {
            size: model.unpack().to_frame().assign(loss=model.loss, score=score)
            for (size, model), score in zip(self._models.items(), self.scores.tolist(), strict=True)
        }
        used = {size: frame for size, frame in frames.items() if len(frame)}
        return pd.concat(used or frames, names=["k"])

    def to(self, device: torch.device | str) -> Path:
        """The same path on another device."""
        errors, fold_scores = (
            None if values is None else values.to(device)
            for values in (self.errors, self.fold_scores)
        )
        models = {size: model.to(device) for size, model in self._models.items()}
        scores = self.scores.to(device)
        return replace(self, _models=models, scores=scores, errors=errors, fold_scores=fold_scores)

    def __getitem__(self, size: int) -> Result:
        size = size.item() if isinstance(size, Tensor) else size
        if size not in self._models:
            raise KeyError(f"size {size!r} is not on the path, which has {_brief(self.sizes)}")
        if size not in self._unpacked:
            self._unpacked[size] = self._models[size].unpack()
        return self._unpacked[size]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_unpacked"}

    def __iter__(self) -> Iterator[int]:
        return iter(self._models)

    def __len__(self) -> int:
        return len(self._models)

    def __repr__(self) -> str:
        if self._chosen is None:
            return f"Path(sizes={_brief(self.sizes)}, criterion={self.criterion!r}, k=None)"
        return (
            f"Path(sizes={_brief(self.sizes)}, criterion={self.criterion!r}, k={self.k}, "
            f"{'' if self.l2 is None else f'l2={self.l2:g}, '}"
            f"loss={self._models[self.k].loss:.6g})"
        )


def lowest(
    sizes: Sequence[int], scores: Sequence[float], margins: Sequence[float] | None = None
) -> int | None:
    """The smallest size whose score is the minimum, up to rounding plus the best size's margin."""
    known = [place for place, score in enumerate(scores) if math.isfinite(score)]
    if not known:
        return None
    best = min(known, key=scores.__getitem__)
    margin = 1e-13 * (scores[known[0]] - scores[best]) + (margins[best] if margins else 0.0)
    return next((sizes[at] for at in known if scores[at] <= scores[best] + margin), sizes[best])


def _brief(sizes: list[int]) -> str:
    shown = sizes if len(sizes) <= 8 else [*sizes[:3], "...", sizes[-1]]
    return f"[{', '.join(map(str, shown))}]"
