"""The report that a pruning call returns, which prints as a table."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from torchsparse_opt.runtime.tables import table


@dataclass(frozen=True)
class LayerReport:
    """One pruned layer.

    `before` and `after` are measured on the calibration batches, with the dense and the pruned
    weight. From `head` they are the mean loss, without the ridge. From `layers` they are the
    squared distance from the layer's output in the dense model, as a share of that output's
    squared norm: `before` is thus the error inherited from the layers pruned earlier. `damping` and
    `correction` are what `layers` chose, or was given. From `recover`, a row is a block or the
    whole model, with its loss on the held-out batches.
    """

    name: str
    size: int
    nonzeros: int
    before: float
    after: float
    seconds: float
    note: str = ""
    damping: float | None = None
    correction: float | None = None

    @property
    def sparsity(self) -> float:
        return 1 - self.nonzeros / self.size


@dataclass(frozen=True, repr=False)
class Report:
    """The pruned layers in order, and by name as `report["fc"]`. It prints as a table.

    Attributes:
        layers: One `LayerReport` for each.
        skipped: The reason for each chosen layer that was left as it was.
        measure: What `before` and `after` are: "error" or "loss".
        seconds: The time of the whole call.
        scores: From `head`: (before, after) for "accuracy", "validation loss" and "validation
            accuracy", as far as they apply. From `recover`: for "held-out loss".
        unpruned: From `layers`: the size of every weight matrix that it left, chosen or not.
        model_size, model_nonzeros: From `layers`: of all the model's parameters, after the call.
    """

    layers: tuple[LayerReport, ...]
    skipped: Mapping[str, str]
    measure: str
    seconds: float
    scores: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    unpruned: Mapping[str, int] | None = None
    model_size: int | None = None
    model_nonzeros: int | None = None

    @property
    def size(self) -> int:
        return sum(layer.size for layer in self.layers)

    @property
    def nonzeros(self) -> int:
        return sum(layer.nonzeros for layer in self.layers)

    @property
    def sparsity(self) -> float:
        return 1 - self.nonzeros / self.size if self.layers else 0.0

    @property
    def model_sparsity(self) -> float | None:
        """The share of zeros among all the model's parameters. `sparsity` counts pruned layers."""
        if not self.model_size or self.model_nonzeros is None:
            return None
        return 1 - self.model_nonzeros / self.model_size

    def __getitem__(self, name: str) -> LayerReport:
        layers = {layer.name: layer for layer in self.layers}
        if name in self.skipped:
            raise KeyError(f"layer {name!r} was skipped: {self.skipped[name]}")
        if name not in layers:
            raise KeyError(f"no layer {name!r} was pruned; the report has {list(layers)!r:.200}")
        return layers[name]

    def __iter__(self) -> Iterator[LayerReport]:
        return iter(self.layers)

    def __repr__(self) -> str:
        measures = [f"{self.measure} {when}" for when in ("before", "after")]
        rows = [["layer", "weights", "non-zeros", "zeros", *measures, "seconds"]]
        for layer in self.layers:
            figures = [f"{layer.before:.4g}", f"{layer.after:.4g}", f"{layer.seconds:.2f}"]
            rows.append([label(layer.name), *_counts(layer), *figures])
        if len(self.layers) > 1:
            rows.append(["total", *_counts(self), "", "", f"{self.seconds:.2f}"])
        scores = [f"{name}: {a:.4g} -> {b:.4g}" for name, (a, b) in self.scores.items()]
        notes = [f"{label(layer.name)}: {layer.note}" for layer in self.layers if layer.note]
        skipped = [f"skipped {label(name)}: {reason}" for name, reason in self.skipped.items()]
        return "\n".join([table(rows), *scores, *notes, *skipped, *self._whole_model()])

    def _whole_model(self) -> list[str]:
        if not self.unpruned:
            return []
        alike = defaultdict(list)
        for name in self.unpruned:
            alike[re.sub(r"(?<![^.])\d+(?![^.])", "*", name)].append(name)
        names = [x[0] if len(x) == 1 else f"{form} ({len(x)})" for form, x in alike.items()]
        return [
            f"not pruned, {sum(self.unpruned.values()):,} weights: {', '.join(names)}",
            f"whole model: {self.model_sparsity:.1%} zeros in {self.model_size:,} parameters",
        ]


def label(name: str) -> str:
    return name or "(model)"


def _counts(part: LayerReport | Report) -> list[str]:
    return [f"{part.size:,}", f"{part.nonzeros:,}", f"{part.sparsity:.1%}"]
