"""Pruning layer by layer, so that each reproduces its output in the dense model."""

import time
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchsparse_opt import models
from torchsparse_opt.constraints import Constraint, as_constraint
from torchsparse_opt.models import Layer
from torchsparse_opt.prune import lookup as targets
from torchsparse_opt.prune.calibration.batches import Caller
from torchsparse_opt.prune.calibration.calls import evaluating
from torchsparse_opt.prune.calibration.capture import Capture, Stage
from torchsparse_opt.prune.fitting import check_fit, fit, rounded, working_dtype
from torchsparse_opt.prune.report import LayerReport, Report
from torchsparse_opt.runtime.inputs import as_number
from torchsparse_opt.runtime.progress import progress_bar
from torchsparse_opt.solvers import Solver
from torchsparse_opt.solvers.multioutput.admm import ADMM
from torchsparse_opt.solvers.registry import as_solver

from .reconstruction import Reconstruction

WIDEST = 2**15  # inputs of a layer; the solver holds several square matrices of this side


def layers(
    model: nn.Module,
    batches: Any,
    constraint: Constraint | int | Mapping[str, Constraint | int | None],
    layers: Any = None,
    *,
    damping: float = 0.01,
    solver: Solver[Any] | str | None = None,
    progress: bool | None = None,
) -> Report:
    """Prune Linear and Conv layers in place, in the order in which the model runs them.

    Each layer's weight and bias are fitted, on what the pruned layers before it put out, to
    reproduce its output in the dense model. The model is changed only once all has succeeded.

    Args:
        model: Any module. It runs in eval mode, and gets its modes back.
        batches: An iterable of inputs, `(inputs, targets)` pairs or keyword dicts, which is read
            once. Targets are ignored, and so are the positions that a padding mask marks.
        constraint: The budget of each layer, or a dict from names or patterns to budgets, in
            which the last match counts and None leaves a layer dense.
        layers: Names or glob patterns of layers, or of modules that hold some. By default, all.
        damping: A ridge towards the dense weight, relative to the variance of the inputs. Raise
            it if there are few calibration rows for the width of the layers.
        solver: For each layer's quadratic. The default is a few dozen rounds of ADMM.
        progress: Show a bar. By default, on a terminal or in a notebook after two seconds.

    Returns:
        The non-zeros and errors by layer, and the reason for each chosen layer that was left.
    """
    began = time.perf_counter()
    budgets = _budgets(models.find_layers(model), constraint, layers)
    damping = as_number(damping, "damping", positive=True)
    solver = ADMM() if solver is None else as_solver(solver)
    with evaluating(model), Capture(Caller(model)) as capture:
        job = _Job(capture, budgets, damping, solver)
        stages = job.plan(batches)
        with progress_bar("layers", progress, sum(map(len, stages))) as advance:
            for stage in stages:
                for _ in job.prune(stage):
                    advance(None)
        job.require_some(job.reports)
    report = Report(tuple(job.reports), job.skipped, "error", time.perf_counter() - began)
    targets.write((p, job.values[id(p)]) for p in model.parameters() if id(p) in job.values)
    return report


def _budgets(every: list[Layer], constraint: Any, patterns: Any) -> dict[Layer, Constraint]:
    """The chosen layers, each with its constraint."""
    chosen = models.chosen(every, patterns)
    if isinstance(constraint, Mapping):
        given = {
            layer: None if budget is None else as_constraint(budget)
            for pattern, budget in constraint.items()
            for layer in models.matching(every, pattern, "constraint")
        }
        if patterns is not None and (missing := [x.name for x in chosen if x not in given]):
            raise ValueError(f"layers chooses {missing[0]!r}, but constraint has no budget for it")
    else:
        given = dict.fromkeys(chosen, as_constraint(constraint))
    budgets = {layer: budget for layer in chosen if (budget := given.get(layer)) is not None}
    if not budgets:
        cause = "layers and constraint choose no" if every else "model has no Linear or Conv"
        raise ValueError(f"there is nothing to prune: {cause} layer")
    return budgets


class _Job:
    """One call of `layers`. New parameters gather in `values`, by id, and not in the model."""

    def __init__(
        self, capture: Capture, budgets: dict[Layer, Constraint], damping: float, solver: Any
    ) -> None:
        self.capture, self.budgets, self.damping, self.solver = capture, budgets, damping, solver
        self.owners = models.owners(capture.caller.model)
        self.values: dict[int, Tensor] = {}
        self.reports: list[LayerReport] = []
        self.skipped: dict[str, str] = {}
        self.twins: dict[int, list[Layer]] = defaultdict(list)  #: the layers of each weight

    def plan(self, batches: Any) -> list[Stage]:
        """Set aside what cannot be pruned, and put the rest in order."""
        for layer in self.budgets:
            if reason := targets.obstacle(layer) or self._tie(layer):
                self.skipped[layer.name] = reason
            else:
                self._check(layer)
                self.twins[id(layer.weight)].append(layer)
        self.require_some(self.twins)
        trace = self.capture.load(batches)
        for weight in [weight for weight in self.twins if weight in trace.other_uses]:
            self._skip(weight, "the model computes with its weight other than by calling it")
        return self.capture.stages([twins[0] for twins in self.twins.values()])

    def prune(self, stage: Stage) -> Iterator[None]:
        """Fit a stage's layers, yielding after each."""
        began = time.perf_counter()
        weights = [_grouped(layer) for layer in stage]
        moments = self.capture.moments(stage, torch.cat(weights, 1), self.values)
        start = 0
        for layer, weight in zip(stage, weights, strict=True):
            outputs = slice(start, start := start + weight.shape[1])
            if moments.count:
                error = Reconstruction(moments, outputs, self._has_free_bias(layer))
                self._fit(layer, error, self._note(layer, moments.count, moments.paired), began)
            else:
                self._skip(id(layer.weight), "no row of the batches reaches it")
            began = time.perf_counter()
            yield

    def require_some(self, found: Any) -> None:
        if not found:
            reasons = "; ".join(f"{name!r}: {why}" for name, why in list(self.skipped.items())[:5])
            raise ValueError(f"none of the chosen layers can be pruned. {reasons}")

    def _fit(self, layer: Layer, error: Reconstruction, note: str, began: float) -> None:
        constraint, dense = self.budgets[layer], layer.oriented(layer.weight)
        objective = error.objective(dense.shape, self.damping)
        weight = rounded(
            layer, fit(objective, constraint, self.solver, dense, False).coef, constraint
        )
        self.values[id(layer.weight)] = layer.oriented(weight).contiguous()
        weight = weight.to(error.weight.dtype).view(error.weight.shape)
        if error.free_bias and layer.bias is not None:
            self.values[id(layer.bias)] = rounded(layer, layer.bias + error.shift(weight).flatten())
        counts = weight.numel(), int(weight.count_nonzero())
        errors = error.errors(weight, layer.bias)
        seconds = time.perf_counter() - began
        self.reports.append(LayerReport(layer.name, *counts, *errors, seconds, note))

    def _check(self, layer: Layer) -> None:
        check_fit(layer, self.budgets[layer])
        targets.require_finite_weights(layer)
        for twin in self.twins.get(id(layer.weight), ()):
            if self.budgets[twin] != self.budgets[layer]:
                raise ValueError(
                    f"layers {twin.name!r} and {layer.name!r} share a weight, but constraint "
                    "gives them different budgets"
                )
        width = layer.oriented(layer.weight)[0].numel()
        if width > WIDEST:
            raise ValueError(
                f"layer {layer.name!r} has {width:,} inputs, so their Gram matrix alone would take "
                f"{8 * width**2 / 1e9:.0f} GB: leave it out of layers=, or use prune.head for it"
            )

    def _tie(self, layer: Layer) -> str | None:
        chosen = {other.module for other in self.budgets}
        for module, name in self.owners[id(layer.weight)].items():
            if module not in chosen:
                return f"its weight is tied to that of {name!r}, which would change too"
        return None

    def _has_free_bias(self, layer: Layer) -> bool:
        """Whether the bias goes with this weight always, and with nothing else."""
        bias, trace = id(layer.bias), self.capture.trace
        if layer.bias is None or len(self.owners[bias]) > 1 or bias in trace.other_uses:
            return False
        return all(use.bias == bias for use in trace.applications.get(id(layer.weight), ()))

    def _note(self, layer: Layer, rows: int, paired: bool) -> str:
        notes = [f"shares its weight with {twin.name}" for twin in self.twins[id(layer.weight)][1:]]
        if rows < (width := layer.oriented(layer.weight)[0].numel()):
            notes.append(f"only {rows} calibration rows for {width} inputs")
        if not paired:
            notes.append("its rows depend on the data, so it was fitted to its own dense weight")
        return "; ".join(notes)

    def _skip(self, weight: int, reason: str) -> None:
        self.skipped.update({layer.name: reason for layer in self.twins.pop(weight)})


def _grouped(layer: Layer) -> Tensor:
    """The weight as (groups, outputs of a group, features of a group)."""
    weight = layer.oriented(layer.weight).to(working_dtype(layer))
    groups = layer.module.groups if isinstance(layer.module, models.CONVOLUTIONS) else 1
    return weight.reshape(groups, len(weight) // groups, -1)
