"""A head's quality against its budget."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchsparse_opt.runtime.tables import table


@dataclass(frozen=True, eq=False, repr=False)
class Curve:
    """A head's scores at each budget. It prints as a table; `curve[k]` is a head's `state_dict`.

    Attributes:
        sizes: The budgets, rising.
        scores: For "loss", "accuracy" (without targets, "agreement" with the dense head) and their
            "validation " forms, as far as they apply: a value for each size. If some size no
            longer predicts a class or label, "lost" counts those.
        dense: The same scores of the dense head.
    """

    sizes: tuple[int, ...]
    scores: Mapping[str, tuple[float, ...]]
    dense: Mapping[str, float]
    _states: Mapping[int, Mapping[str, Tensor]]

    def __getitem__(self, k: int) -> dict[str, Tensor]:
        if k not in self._states:
            raise KeyError(f"no head was fitted for k={k}; the sizes are {list(self.sizes)}")
        return {key: value.to_dense().clone() for key, value in self._states[k].items()}

    def plot(self, ax: Any = None) -> Any:
        """Draw accuracy (or else the loss) against the budget, and return the matplotlib axes."""
        if ax is None:
            try:
                import matplotlib.pyplot as plt
            except ImportError as error:
                raise ImportError("plot needs matplotlib: install torchsparse_opt[plot]") from error
            _, ax = plt.subplots()
        scores = [key for key in self.scores if key != "lost"]
        shown = [key for key in scores if not key.endswith("loss")] or scores
        for key in shown:
            (line,) = ax.plot(self.sizes, self.scores[key], marker="o", label=key)
            ax.axhline(self.dense[key], color=line.get_color(), ls=":", label=f"{key}, dense")
        ax.set(xlabel="budget k", ylabel=shown[0], xscale="log" if self.sizes[0] else "linear")
        ax.legend()
        return ax

    def __repr__(self) -> str:
        columns = [[*values, self.dense[key]] for key, values in self.scores.items()]
        rows = zip([*map(str, self.sizes), "dense"], *columns, strict=True)
        return table([["k", *self.scores], *([k, *(f"{x:.4g}" for x in row)] for k, *row in rows)])
