"""One call of `layers`: a pass through the model that fits each layer on the ones before it."""

import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchsparse_opt.constraints import Constraint
from torchsparse_opt.linalg.precision import full_precision
from torchsparse_opt.models import Kind, Layer
from torchsparse_opt.prune.calibration.capture import Capture, Part, is_reached
from torchsparse_opt.prune.calibration.survey import Stage
from torchsparse_opt.prune.fitting import rounded
from torchsparse_opt.prune.report import LayerReport
from torchsparse_opt.solvers import Solver

from . import allocation
from .reconstruction import Reconstruction, as_shares
from .regularization import Regularization, by_row_count, choose, optimism
from .selection import UNREACHED_REASON, Selection
from .solving import sparse_weight

WEIGHT_CACHE_FACTOR = 8  # size of the device's weight cache, as a multiple of the largest weight


@dataclass(frozen=True)
class Options:
    damping: float | None
    correction: float | None
    solver: Solver[Any] | None
    regrow: bool


class Job:
    """The state of one `layers` call. New parameters stay on the host, in `values` by id."""

    def __init__(self, capture: Capture, selection: Selection, options: Options) -> None:
        self.capture, self.selection, self.options = capture, selection, options
        self.placement, self.budgets = capture.placement, dict(selection.budgets)
        self.stages = capture.stages(selection.layers(capture.trace))
        self.values: dict[int, Tensor] = {}
        self.thinned: set[int] = set()  #: the weights among these that their budgets limit
        self.reports: list[LayerReport] = []
        sizes = (layer.weight.nbytes for stage in self.stages for layer in stage)
        self.placement.capacity = WEIGHT_CACHE_FACTOR * max(sizes, default=0)

    def prune(self) -> Iterator[None]:
        """Fit the layers in order, yielding after each."""
        for stage in self.stages:
            yield from self._prune_stage(stage)

    def share_budgets(self) -> Iterator[None]:
        """Turn each pool's budget into one for each layer, yielding after each layer's trial."""
        probe = allocation.Probe(self.capture, sum(map(len, self.stages)))
        pools: dict[Any, list[Layer]] = defaultdict(list)
        for layer in (layer for stage in self.stages for layer in stage):
            pools[self.selection.pools[layer]].append(layer)
        densities = {}
        for pool, layers in pools.items():
            units = sum(x.matrices * self._units(x) for x in layers)
            densities[pool] = allocation.total_budget(self.budgets[layers[0]], units) / units
        profiles: dict[Layer, allocation.Profile] = {}
        for stage in self.stages:
            found = self.capture.parts(stage, self.values, without=probe.held_out)
            if probe.held_out and not is_reached(found[stage[0]]):
                found = self.capture.parts(stage, self.values)
            for layer, parts in found.items():
                if is_reached(parts):
                    density = densities[self.selection.pools[layer]]
                    profiles[layer] = self._trial(layer, parts, density, probe)
                yield
            del found, parts
        for layers in pools.values():
            if reached := [layer for layer in layers if layer in profiles]:
                units = sum(profiles[layer].units for layer in reached)
                budget = allocation.total_budget(self.budgets[layers[0]], units)
                counts = allocation.allocate([profiles[layer] for layer in reached], budget)
                for layer, count in zip(reached, counts, strict=True):
                    self.budgets[layer] = self.budgets[layer].resized(count // layer.matrices)
        self.capture.rewind()

    def _prune_stage(self, stage: Stage) -> Iterator[None]:
        began = time.perf_counter()
        found = self.capture.parts(stage, self.values, hold_out=self.options.damping is None)
        settings = {x: [self._settings(x, part) for part in parts] for x, parts in found.items()}
        for layer, parts in found.items():
            for part in parts:
                part.moments.merge()
            if is_reached(parts):
                self._fit(layer, parts, settings[layer], began)
            else:
                self.selection.skip(id(layer.weight), UNREACHED_REASON)
            began = time.perf_counter()
            yield

    def _settings(self, layer: Layer, part: Part) -> Regularization:
        damping, correction = self.options.damping, self.options.correction
        if damping is not None:
            return Regularization(damping, 1.0 if correction is None else correction)
        with full_precision(part.moments.weight.device):
            return choose(*part, self._has_free_bias(layer), self._density(layer), correction)

    def _fit(
        self, layer: Layer, parts: list[Part], settings: list[Regularization], began: float
    ) -> None:
        values, sums = self._solve(layer, parts, self.budgets[layer], settings)
        self.values |= values
        if self._density(layer) < 1:
            self.thinned.add(id(layer.weight))
        weight, rows = values[id(layer.weight)], [part.moments.count for part in parts]
        counts = weight.numel(), int(weight.count_nonzero())
        note = self._note(layer, rows, parts[0].moments.paired)
        seconds = time.perf_counter() - began
        row = LayerReport(layer.name, *counts, *as_shares(sums), seconds, note, *settings[0])
        self.reports.append(row)

    def _solve(
        self, layer: Layer, parts: list[Part], budget: Constraint, settings: list[Regularization]
    ) -> tuple[dict[int, Tensor], Tensor]:
        """The layer's new parameters by id, and their `error_sums`."""
        shape, free_bias, options = layer.matrix_shape, self._has_free_bias(layer), self.options
        bias = None if layer.bias is None else self.placement.fetch(layer.bias)
        biases = [bias] * len(parts) if bias is None or len(parts) == 1 else list(bias)
        values, weights, sums = {}, [], []
        for part, chosen, bias in zip(parts, settings, biases, strict=True):
            with full_precision(part.moments.weight.device):
                error = Reconstruction(*part, free_bias)
                weight = sparse_weight(error, shape, budget, chosen, options.solver, options.regrow)
                weights.append(weight := rounded(layer, weight, budget))
                weight = weight.to(error.weight.dtype).view(error.weight.shape)
                sums.append(error.error_sums(weight, bias) * part.moments.count)
                if free_bias and bias is not None:
                    values[id(layer.bias)] = rounded(layer, bias + error.shift(weight).flatten())
        whole = torch.cat(weights) if len(weights) > 1 else weights[0]
        values[id(layer.weight)] = layer.layout.stored(whole, layer.weight.shape).contiguous()
        return {key: self.placement.park(x) for key, x in values.items()}, torch.stack(sums).sum(0)

    def _trial(
        self, layer: Layer, parts: list[Part], density: float, probe: allocation.Probe
    ) -> allocation.Profile:
        """Prune this layer alone to about the pool's density, and measure the output's change."""
        budget, shape, units = self.budgets[layer], layer.matrix_shape, self._units(layer)
        errors = [Reconstruction(*part, self._has_free_bias(layer)) for part in parts]
        sizes = (
            (x.weight.square() * x.diagonal(Regularization().damping)).view(shape) for x in errors
        )
        each = [allocation.sampled(allocation.unit_scores(budget, x)) for x in sizes]
        scores = allocation.sampled(torch.cat(each))
        # The trial has to remove a fair part of what is left to remove.
        kept = int(min(0.7, max(0.05, density)) * units * float((scores > 0).double().mean()))
        settings = [Regularization() if probe.held_out else by_row_count(x.moments) for x in parts]
        values, _ = self._solve(layer, parts, budget.resized(kept), settings)
        harm = probe.harm(values)
        if not probe.held_out:
            with full_precision(errors[0].weight.device):
                harm *= optimism(errors, layer.oriented(values[id(layer.weight)]))
        for value in values.values():
            self.placement.unpark(value)
        return allocation.Profile(scores, units * len(parts), kept * len(parts), harm)

    def _density(self, layer: Layer) -> float:
        shape = layer.matrix_shape
        return self.budgets[layer].capacity(shape) / shape.numel()

    def _units(self, layer: Layer) -> int:
        return allocation.count_units(self.budgets[layer], layer.matrix_shape)

    def _has_free_bias(self, layer: Layer) -> bool:
        return self.selection.has_free_bias(layer, self.capture.trace)

    def _note(self, layer: Layer, rows: list[int], paired: bool) -> str:
        tied = self.selection.by_weight[id(layer.weight)][1:]
        notes = [f"shares its weight with {other.name}" for other in tied]
        if id(layer.weight) not in self.thinned:
            notes.append("its budget has room for every weight, so it was only refitted")
        width = layer.fan_in
        if unreached := rows.count(0):
            notes.append(f"no row reaches {unreached} experts, which keep their largest weights")
        if (fewest := min(filter(None, rows))) < width:
            whose = " of an expert" if layer.kind is Kind.EXPERTS else ""
            notes.append(f"only {fewest} calibration rows for {width} inputs{whose}")
        if not paired:
            notes.append("its rows depend on the data, so it was fitted to its own dense weight")
        return "; ".join(notes)
