"""The steps of one call of `structured`: blocks, then sizes, then units and new weights."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from itertools import dropwhile

from torch import nn

from torchsparse_opt.models import Kind, Layer
from torchsparse_opt.prune.calibration.calls import evaluating
from torchsparse_opt.prune.calibration.capture import Capture
from torchsparse_opt.prune.layerwise.allocation import Probe
from torchsparse_opt.prune.layerwise.selection import MAX_LAYER_INPUTS
from torchsparse_opt.prune.lookup import require_finite_weights
from torchsparse_opt.prune.units.blocks import Block, without
from torchsparse_opt.prune.units.coverage import covering_runs
from torchsparse_opt.prune.units.groups import KINDS, UnitGroup
from torchsparse_opt.prune.units.resizing import reloading_notes
from torchsparse_opt.prune.units.tracing import Dataflow
from torchsparse_opt.runtime.progress import Show, progress_bar

from . import summary
from .budget import Budget, Unreachable
from .costs import cost_of
from .harm import measure
from .planning import CutPlan, Planner, Sizes, size_at
from .readers import Values
from .refitting import Refit
from .request import COSTS, Request
from .shortening import DepthPruner

# the share of its units that is removed to test whether a group can be cut at all
TRIAL_SPARSITY = 0.5


class Job:
    """Narrows a copy of a model, whose batches a `capture` holds.

    The capture runs the `dense` model throughout. `model` shares its parameters, but lacks the
    removed blocks.

    Args:
        chosen, named: The names of the layers that may be cut, and of those that have to be.

    Attributes:
        notes: What was left, and why.
    """

    def __init__(
        self,
        capture: Capture,
        request: Request,
        chosen: set[str],
        named: set[str],
        damping: float,
        progress: bool | None,
    ) -> None:
        self.capture, self.request, self.damping = capture, request, damping
        self.chosen, self.named, self.progress = chosen, named, progress
        self.dense = self.model = capture.caller.model
        runs = covering_runs(self.dense, capture.batches())
        self.flow = Dataflow(self.dense, runs, multiple=request.multiple)
        self.notes: list[str] = []
        self._runs = self.flow.typical
        self._before = self._costs(self.dense)
        self._shortening: DepthPruner | None = None
        self._block_error = 0.0
        self._removed: list[Block] = []
        self._after_gap: set[int] = set()
        self._former: summary.Names = {layer: layer.name for layer in self.flow.layers}

    def shorten(self) -> None:
        """Remove blocks. The later ones are renumbered, and so are the names of their layers."""
        request, old = self.request, self.flow
        self._shortening = DepthPruner(self.dense, old, self.chosen, request)
        with evaluating(self.dense):
            probe = self._probe(len(self._shortening.blocks))
            self._removed, self._block_error = self._shortening.choose(probe)
        self.model = without(self.dense, self._removed)
        self.flow = Dataflow(self.model, old.runs, multiple=request.multiple)
        gone = tuple(f"{block.name}." for block in self._removed)
        kept = [x.name for x in old.layers if not f"{x.name}.".startswith(gone)]
        self._former = dict(zip(self.flow.layers, kept, strict=True))
        self.chosen, self.named = (
            {layer.name for layer, former in self._former.items() if former in names}
            for names in (self.chosen, self.named)
        )
        after_gap = dropwhile(lambda layer: layer.name in kept, old.evaluated)
        self._after_gap = {id(layer.weight) for layer in after_gap}
        self.notes += summary.block_notes(self._shortening.left)

    def plan(self, general: bool) -> CutPlan:
        """Choose the new size of each group of units.

        Args:
            general: Whether a config may tie the residual stream to what is asked for.
        """
        request, flow = self.request, self.flow
        shares = (
            dict.fromkeys(request.shares, TRIAL_SPARSITY) if request.demands else request.shares
        )
        wanted, unfit = _wanted(flow, shares, self.chosen)
        if request.demands:
            unmeasured = [g for g in wanted if flow.evaluated.keys().isdisjoint(g.readers)]
            unfit |= dict.fromkeys(unmeasured, "only training reads them, so their harm is unknown")
            wanted = {g: size for g, size in wanted.items() if g not in unmeasured}
        optional = [
            g for g in flow.groups if general and g.kind == "residual" and _within_width_limit(g)
        ]
        planner = Planner(self.model, flow, request.reloadable)
        plan = planner.nearest(wanted, optional)
        unused = _unused_layers(flow, self.chosen) if request.shares else {}
        notes = summary.left_notes(plan.left | unfit, unused, self._former)
        if request.shares:
            named = {x: former for x, former in self._former.items() if x.name in self.named}
            _require_cuts(flow, plan, [*request.shares] * request.by_kind, named, notes)
        if request.demands:
            try:
                plan = self._within_budget(planner, plan)
            except Unreachable as error:
                raise ValueError("\n".join([str(error), *notes])) from None
            wanted = {g: size for g, size in plan.sizes.items() if g in wanted}
        self.notes += summary.left_notes(plan.left | unfit, unused, self._former)
        self.notes += summary.size_notes(wanted, plan.sizes, self._former)
        return plan

    def cut(self, plan: CutPlan) -> tuple[nn.Module, str]:
        """The smaller model, which may share memory with the dense one, and a table of sizes."""
        flow, other_uses = self.flow, self.capture.trace.other_uses
        layers = _layers_to_refit(flow, plan, self.chosen, other_uses, self._after_gap)
        refit = Refit(self.capture, plan.sizes, flow.evaluated, self._values(), self.damping)
        with self._running(), self._bar("structured", len(layers)) as advance:
            for _ in refit.run(layers):
                advance(None)
        refit.write_to(self.model)
        resizing = plan.resizing.with_selection(refit.selection)
        if plan.sizes and (fault := resizing.fault(self.model, flow)):
            raise RuntimeError(f"the narrowed model fails its check: {fault}")
        small = resizing.applied_to(self.model)
        self.notes += summary.fit_notes(refit.fitted, self._former)
        self.notes += reloading_notes(self.model, small)
        totals = {COSTS[x]: (self._before[x], after) for x, after in self._costs(small).items()}
        rows = summary.block_rows(self.dense, self._removed, self._block_error)
        rows += summary.unit_rows(plan.sizes, refit.fitted, self._former)
        lines = summary.block_lines(self.dense, self._removed)
        return small, "\n".join([summary.sizes_table(rows, totals), *lines])

    def _within_budget(self, planner: Planner, trial: CutPlan) -> CutPlan:
        cost, harms = self.request.cost, {}
        budget = Budget(planner, trial, self.request.demands, cost, self._before[cost])
        if groups := budget.groups_to_measure:
            with self._running(), self._bar("structured: measuring", len(groups)) as advance:
                probe, values = self._probe(len(groups)), self._values()
                every = measure(
                    self.capture, probe, groups, self.flow.evaluated, values, self.damping
                )
                for group, harm in every:
                    harms[group] = harm
                    advance(None)
        return budget.plan(harms)

    def _costs(self, model: nn.Module) -> dict[str, int]:
        return {cost: cost_of(model, self._runs, cost) for cost in ("flops", "parameters")}

    def _probe(self, rivals: int) -> Probe:
        return Probe(self.capture, rivals, "structured")

    def _values(self) -> Values:
        """Parameter overrides under which the dense model computes what `model` does."""
        return self._shortening.values(self._removed) if self._shortening else {}

    @contextmanager
    def _running(self) -> Iterator[None]:
        with (
            evaluating(self.dense),
            self._shortening.gated() if self._shortening else nullcontext(),
        ):
            yield

    def _bar(self, name: str, total: int) -> AbstractContextManager[Show]:
        return progress_bar(name, self.progress, total)


def _wanted(
    flow: Dataflow, shares: Mapping[str, float], names: set[str]
) -> tuple[Sizes, dict[UnitGroup, str]]:
    """The size asked of each chosen group, and the reason for each that cannot be given one."""
    wanted, left = {}, {}
    for group in flow.groups:
        sides = ({layer.name for layer in side} for side in (group.writers, group.readers))
        if shares.get(group.kind) and any(side <= names for side in sides):
            if not _within_width_limit(group):
                left[group] = f"a layer that reads them has more than {MAX_LAYER_INPUTS:,} inputs"
            elif not _is_by_expert_or_none(group):
                left[group] = "a stack of experts shares them with other layers"
            elif (size := size_at(group, shares[group.kind])) == group.size:
                step = (
                    "as many as a kernel's sizes allow"
                    if len(group.aligned_sizes) < group.size.units
                    else "one"
                )
                left[group] = f"they are too few for this sparsity to remove {step}"
            else:
                wanted[group] = size
    return wanted, left


def _within_width_limit(group: UnitGroup) -> bool:
    return all(reader.fan_in <= MAX_LAYER_INPUTS for reader in group.readers)


def _is_by_expert_or_none(group: UnitGroup) -> bool:
    """Whether the group involves no experts, or each expert can choose its own units."""
    stacks = [x for x in (*group.writers, *group.readers) if x.kind is Kind.EXPERTS]
    own = {key for x in stacks for key in (x.key, f"{x.key}_bias")}
    return not stacks or (len(group.readers) == 1 and all(axis.key in own for axis in group.axes))


def _unused_layers(flow: Dataflow, names: set[str]) -> dict[Layer, str]:
    """The chosen layers that take no part in any group, with the reason for each."""
    cut = {axis.key for group in flow.groups for axis in group.axes}
    whole = (x for x in flow.layers if x.name in names and x.key not in cut and not x.is_output)
    return {layer: flow.obstacle(layer) for layer in whole if not flow.is_final(layer)}


def _require_cuts(
    flow: Dataflow, plan: CutPlan, kinds: list[str], named: Mapping[Layer, str], notes: list[str]
) -> None:
    """Refuse a plan that cuts nothing, or nothing of a kind or a layer that the call names."""
    present = ", ".join(repr(kind) for kind in KINDS if any(g.kind == kind for g in flow.groups))
    found = f"its units are {present}" if present else "no layer's outputs go only to other layers"
    cut = {axis.key for group in plan.sizes for axis in group.axes}
    whole = [name for layer, name in named.items() if layer.key not in cut]
    if not plan.sizes:
        complaint = f"nothing that was asked for can be removed from the model: {found}"
    elif missed := [kind for kind in kinds if all(g.kind != kind for g in plan.sizes)]:
        complaint = f"sparsity names {missed[0]!r}, but none can be removed: {found}"
    elif whole:
        complaint = f"layers names {whole[0]!r}, but it can lose neither inputs nor outputs"
    else:
        return
    raise ValueError("\n".join([complaint, *notes]))


def _layers_to_refit(
    flow: Dataflow,
    plan: CutPlan,
    names: set[str],
    used_otherwise: Collection[int],
    after_gap: Collection[int],
) -> list[Layer]:
    """The layers that read what is removed, and the chosen ones that can make up for earlier cuts.

    A block writes to the residual stream, so all the layers after it read what it wrote.

    Args:
        used_otherwise, after_gap: Ids of weights. The latter run after a removed block.
    """
    readers = {reader for group in plan.sizes for reader in group.readers}
    found: list[Layer] = []
    for layer in flow.evaluated:
        plain = layer.groups == 1 and id(layer.weight) not in used_otherwise
        plain &= layer.kind is not Kind.EXPERTS  # an expert is fitted to its own dense weight
        eligible = plain and layer.by_default and layer.fan_in <= MAX_LAYER_INPUTS
        affected = id(layer.weight) in after_gap or (found and layer.name in names)
        if layer in readers or (eligible and affected):
            require_finite_weights(layer)
            found.append(layer)
    return found
