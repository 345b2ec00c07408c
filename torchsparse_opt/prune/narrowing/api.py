"""A narrower copy of a model: fewer attention heads, neurons and channels."""

import logging
from collections.abc import Collection, Mapping
from itertools import accumulate
from typing import Any

import torch
from torch import nn

from torchsparse_opt.models import Kind, Layer, as_patterns, chosen, find_layers, singled_out
from torchsparse_opt.prune.calibration.batches import Caller
from torchsparse_opt.prune.calibration.calls import evaluating
from torchsparse_opt.prune.calibration.capture import Capture
from torchsparse_opt.prune.layerwise.allocation import Probe
from torchsparse_opt.prune.layerwise.selection import WIDEST
from torchsparse_opt.prune.lookup import obstacle, refuse_adapters, require_finite_weights
from torchsparse_opt.prune.units.coverage import covering_runs
from torchsparse_opt.prune.units.groups import KINDS, UnitGroup, groups_of
from torchsparse_opt.prune.units.references import forget_checkpoint
from torchsparse_opt.prune.units.resizing import reloading_notes
from torchsparse_opt.prune.units.surgery import shallow_copy, unshare
from torchsparse_opt.prune.units.tracing import Dataflow
from torchsparse_opt.runtime.inputs import as_count, as_number
from torchsparse_opt.runtime.progress import progress_bar

from . import summary
from .budget import Budget, Demand, Unreachable
from .costs import NAMES, cost_of
from .harm import measure
from .planning import CutPlan, Planner, Sizes, size_at
from .refitting import Refit

TRIAL = 0.5  # the share of units by which it is tried whether a group can be cut
_log = logging.getLogger(__name__)


def structured(
    model: nn.Module,
    batches: Any,
    sparsity: float | Mapping[str, float] = 0.5,
    layers: Any = None,
    *,
    cost: str = "units",
    multiple_of: int | None = None,
    reloadable: bool = True,
    damping: float = 0.01,
    progress: bool | None = None,
) -> nn.Module:
    """A narrower copy of a model, without a share of its attention heads, neurons and channels.

    The units that the next layer can best do without are removed, and the layers from there on are
    refitted to reproduce their outputs in the dense model. Zeros stay zero, and an N:M pattern is
    kept. The copy's `compaction` attribute is a table of what was done, and of what was left and
    why; the latter is also logged. A kind or a layer that is named and cannot be cut is an error.

    Args:
        model: Not changed. It runs in eval mode, and the copy gets its modes.
        batches: An iterable of inputs, `(inputs, targets)` pairs or keyword dicts, which is read
            once. Targets are ignored, and so are the positions that a padding mask marks.
        sparsity: The share of the `cost` to remove, or a dict of shares for "heads", "neurons",
            "channels" and "residual". One number stands for the first three.
        layers: Names or glob patterns of layers, or of modules that hold some. Units go only if
            all the layers that write them are chosen, or all that read them. By default, all.
        cost: With "units", each layer loses that share of its units. With "flops" or "parameters",
            the model loses at least that share of its total, from the layers where that moves its
            output least. A share that cannot be reached is an error, which gives the most that can.
        multiple_of: Every width that changes becomes a multiple of this. By default, multiples of
            16 stay so, as matrix kernels prefer; in layers narrower than 128, of 8, 4 or 2.
        reloadable: In a Hugging Face model, make only the cuts that its config can express, so
            that `from_pretrained` rebuilds it. If False, make all, and reload with `load_compact`.
        damping: A ridge towards the dense weight, relative to the variance of the inputs. Raise
            it if there are few calibration rows for the width of the layers.
        progress: Show a bar. By default, on a terminal or in a notebook after two seconds.
    """
    shares, damping = _shares(sparsity), as_number(damping, "damping", positive=True)
    if not isinstance(cost, str) or cost not in ("units", *NAMES):
        raise ValueError(f'cost must be "units", "flops" or "parameters"; got {cost!r}')
    multiple = None if multiple_of is None else as_count(multiple_of, "multiple_of", 1)
    if not isinstance(reloadable, bool):
        raise TypeError(f"reloadable must be True or False; got {reloadable!r}")
    if not (every := find_layers(model)):
        raise ValueError("model has no Linear or Conv layer, so there is nothing to prune")
    refuse_adapters(model, every)
    layers = as_patterns(layers)
    names = {layer.name for layer in chosen(every, layers)}
    named = {layer.name for layer in singled_out(every, layers or [])}
    work = shallow_copy(model)
    fitted = [x for x in find_layers(work) if not (x.is_output or obstacle(x, experts=True))]
    with torch.inference_mode(False), torch.no_grad(), Capture(Caller(work), fitted) as capture:
        with evaluating(work):
            capture.load(batches)
        flow = Dataflow(work, covering_runs(work, capture.batches()), multiple=multiple)
        demands = [] if cost == "units" else _demands(sparsity, shares)
        halves = {kind: TRIAL for kind in shares if shares[kind]}
        wanted, unfit = _wanted(flow, halves if demands else shares, names)
        # A config may tie the residual stream to what is asked for, unless the call is specific.
        general = layers is None and not isinstance(sparsity, Mapping)
        optional = [g for g in flow.groups if general and g.kind == "residual" and _fits(g)]
        if demands:
            unmeasured = [g for g in wanted if flow.evaluated.keys().isdisjoint(g.readers)]
            unfit |= dict.fromkeys(unmeasured, "only training reads them, so their harm is unknown")
            wanted = {g: size for g, size in wanted.items() if g not in unmeasured}
        planner = Planner(work, flow, reloadable)
        plan = planner.nearest(wanted, optional)
        notes = summary.left_notes(plan.left | unfit, _unused_layers(flow, names))
        if any(shares.values()):
            kinds = [kind for kind in shares if shares[kind] and isinstance(sparsity, Mapping)]
            _require_cuts(flow, plan, kinds, named, notes)
        if demands:
            try:
                budget = Budget(planner, plan, demands, cost, cost_of(work, flow.typical, cost))
                harms = {}
                if rivals := budget.rivals:
                    with evaluating(work):
                        probe = Probe(capture, len(rivals), f'cost="{cost}"')
                        harms = dict(measure(capture, probe, rivals, flow.evaluated, {}, damping))
                plan = budget.plan(harms)
            except Unreachable as error:
                raise ValueError("\n".join([str(error), *notes])) from None
            notes = summary.left_notes(plan.left | unfit, _unused_layers(flow, names))
            wanted = {g: size for g, size in plan.sizes.items() if g in wanted}
        refitted = _layers_to_refit(flow, plan, names, capture.trace.other_uses)
        refit = Refit(capture, plan.sizes, flow.evaluated, {}, damping)
        with evaluating(work), progress_bar("structured", progress, len(refitted)) as advance:
            for _ in refit.run(refitted):
                advance(None)
        refit.write_to(work)
        resizing = plan.resizing.of_other_units(refit.selection)
        if fault := resizing.fault(work, flow):
            raise RuntimeError(f"the narrowed model fails its check: {fault}")
        small = resizing.applied_to(work)
        totals = {
            NAMES[x]: [cost_of(each, flow.typical, x) for each in (work, small)] for x in NAMES
        }
    unshare(small, model)
    forget_checkpoint(small, work)
    notes += summary.size_notes(wanted, plan.sizes) + summary.fit_notes(refit.fitted)
    notes += reloading_notes(work, small)
    table = summary.sizes_table(plan.sizes, refit.fitted, totals)
    vars(small)["compaction"] = "\n".join([table, *notes])
    if notes:
        _log.warning("structured:\n%s", "\n".join(notes))
    return small


def _shares(sparsity: Any) -> dict[str, float]:
    """The share to remove of each kind of unit."""
    given = sparsity if isinstance(sparsity, Mapping) else dict.fromkeys(KINDS[:3], sparsity)
    if not given or not given.keys() <= set(KINDS):
        raise ValueError(
            f"the keys of sparsity must be some of {', '.join(map(repr, KINDS))}; got "
            f"{list(given)}. Choose layers with layers="
        )
    shares = {kind: as_number(share, "sparsity") for kind, share in given.items()}
    if max(shares.values()) >= 1:
        raise ValueError(f"sparsity is the share removed, below 1; got {sparsity}")
    return shares


def _demands(sparsity: Any, shares: Mapping[str, float]) -> list[Demand]:
    if not isinstance(sparsity, Mapping):
        return [Demand(KINDS[:3], share, share) for share in {*shares.values()} if share]
    asked = {kind: shares[kind] for kind in KINDS if shares.get(kind)}
    return list(map(Demand, ([x] for x in asked), asked.values(), accumulate(asked.values())))


def _wanted(
    flow: Dataflow, shares: Mapping[str, float], names: set[str]
) -> tuple[Sizes, dict[UnitGroup, str]]:
    """The size asked of each chosen group, and the reason for each that cannot be given one."""
    wanted, left = {}, {}
    for group in flow.groups:
        sides = ({layer.name for layer in side} for side in (group.writers, group.readers))
        if shares.get(group.kind) and any(side <= names for side in sides):
            if not _fits(group):
                left[group] = f"a layer that reads them has more than {WIDEST:,} inputs"
            elif not _is_by_expert_or_none(group):
                left[group] = "a stack of experts shares them with other layers"
            elif (size := size_at(group, shares[group.kind])) == group.size:
                step = (
                    "as many as a kernel's sizes allow"
                    if len(group.round_sizes) < group.size.units
                    else "one"
                )
                left[group] = f"they are too few for this sparsity to remove {step}"
            else:
                wanted[group] = size
    return wanted, left


def _fits(group: UnitGroup) -> bool:
    return all(_inputs(reader) <= WIDEST for reader in group.readers)


def _inputs(layer: Layer) -> int:
    return layer.layout.shape(layer.weight.shape)[1:].numel()


def _is_by_expert_or_none(group: UnitGroup) -> bool:
    """Whether no expert takes part, or each has units of its own that it may choose among."""
    stacks = [x for x in (*group.writers, *group.readers) if x.kind is Kind.EXPERTS]
    own = {key for x in stacks for key in (x.key, f"{x.key}_bias")}
    return not stacks or (len(group.readers) == 1 and all(axis.key in own for axis in group.axes))


def _unused_layers(flow: Dataflow, names: set[str]) -> dict[Layer, str]:
    """The chosen layers that take no part in any group, with the reason for each."""
    cut = {axis.key for group in flow.groups for axis in group.axes}
    whole = (x for x in flow.layers if x.name in names and x.key not in cut and not x.is_output)
    return {layer: flow.obstacle(layer) for layer in whole if not flow.is_final(layer)}


def _require_cuts(
    flow: Dataflow, plan: CutPlan, kinds: list[str], named: set[str], notes: list[str]
) -> None:
    """Refuse a plan that cuts nothing, or nothing of a kind or a layer that the call names."""
    present = ", ".join(repr(kind) for kind in KINDS if any(g.kind == kind for g in flow.groups))
    found = f"its units are {present}" if present else "no layer's outputs go only to other layers"
    cut = {axis.key for group in plan.sizes for axis in group.axes}
    whole = [layer.name for layer in flow.layers if layer.name in named and layer.key not in cut]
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
    flow: Dataflow, plan: CutPlan, names: set[str], used_otherwise: Collection[int]
) -> list[Layer]:
    """The readers, and the chosen layers after the first, which can make up for some error."""
    readers = {reader for group in plan.sizes for reader in group.readers}
    found: list[Layer] = []
    for layer in flow.evaluated:
        plain = groups_of(layer) == 1 and id(layer.weight) not in used_otherwise
        plain &= layer.kind is not Kind.EXPERTS  # an expert is fitted to its own dense weight
        eligible = plain and layer.name in names and layer.by_default and _inputs(layer) <= WIDEST
        if layer in readers or (found and eligible):
            require_finite_weights(layer)
            found.append(layer)
    return found
