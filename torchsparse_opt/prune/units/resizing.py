"""Cutting units out of a model so that its own code still runs, which is found by trial."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import chain, islice

import torch
from torch import Tensor, nn

from torchsparse_opt.runtime.memory import OUT_OF_MEMORY

from . import attributes
from .checks import same_outputs, same_units
from .configs import ConfigPatch, ConfigSearch, Lengths, pretrained_parts, shapes_of, write_edits
from .groups import Axis, Selection, UnitGroup, kept_positions, output_axis
from .references import renumber_heads
from .runs import outputs_of
from .surgery import cut, disconnect, shallow_copy
from .tracing import Dataflow

MAX_GUESSES = 24  # the most attribute guesses for one kind of module; each costs a forward pass

_RESHAPE_HINT = (
    ". Let view and reshape infer that width with -1; in attention, store the head size instead "
    "of dividing the input's width by the number of heads"
)


@dataclass(frozen=True)
class Resizing:
    """A cut, with the config and attribute changes that the model's code needs to run after it.

    Attributes:
        configs: Config changes, by the prefix of each Hugging Face model that can express its cut.
        counts: Attributes of modules that no config sets, by dotted name.
        parents: What `Dataflow.parents` says of the cut model's axes, once that has been traced.
    """

    selection: Selection
    configs: Mapping[str, ConfigPatch] = field(default_factory=dict)
    counts: Mapping[str, int] = field(default_factory=dict)
    parents: dict[Axis, Tensor | None] = field(default_factory=dict, init=False)

    def with_selection(self, selection: Selection) -> "Resizing":
        """This resizing with a different selection of the same sizes, and so the same shapes."""
        other = Resizing(selection, self.configs, self.counts)
        other.parents.update(self.parents)
        return other

    def applied_to(self, model: nn.Module) -> nn.Module:
        """A `shallow_copy` of the model, cut."""
        small = shallow_copy(model)
        with torch.inference_mode(False), torch.no_grad():
            cut(small, self.selection)
            apply_config_patches(small, self.configs)
            attributes.record(small, attributes.counts_of_norms(model, self.selection))
            attributes.record(small, self.counts)
            renumber_heads(small, self.selection)
        return small

    def fault(self, model: nn.Module, flow: Dataflow) -> str | None:
        """Why the cut model differs from one with the same units zeroed; None if it does not."""
        try:
            outputs = outputs_of(small := self.applied_to(model), flow.runs)  # soonest to fail
            if not self.parents:
                after = Dataflow(small, flow.runs, patterns=flow.patterns)
                self.parents.update({x: after.parents(x) for g in self.selection for x in g.axes})
        except OUT_OF_MEMORY:
            raise
        except Exception as error:  # a model's code may raise anything at a width it does not know
            hint = _RESHAPE_HINT if "is invalid for input of size" in str(error) else ""
            return f"the model's code fails at another width ({error_summary(error)}){hint}"
        if not same_units(self.parents, self.selection):
            return "the model's code divides its tensors at fixed positions"
        reference = shallow_copy(model)
        with torch.inference_mode(False), torch.no_grad():
            disconnect(reference, self.selection)
        if not same_outputs(reference, flow.runs, outputs):
            return "the model is random in eval mode, or its code computes with these widths"
        return None


def apply_config_patches(model: nn.Module, configs: Mapping[str, ConfigPatch]) -> None:
    for prefix, restatement in configs.items():
        write_edits(model.get_submodule(prefix[:-1]).config, restatement.edits)
        attributes.assign(model, restatement.attributes)


def exact_configs(model: nn.Module, lengths: Lengths) -> dict[str, ConfigPatch]:
    """For each Hugging Face model in `model` that has one, the config that gives these lengths."""
    parts = pretrained_parts(model).items() if lengths else ()
    found = {prefix: ConfigSearch(part, prefix).exact(lengths) for prefix, part in parts}
    return {prefix: each for prefix, each in found.items() if each and each.edits}


def feasible_cut(
    model: nn.Module,
    flow: Dataflow,
    selection: Selection,
    configs: Mapping[str, ConfigPatch] | None = None,
) -> tuple[Resizing, dict[UnitGroup, str]]:
    """The part of a cut under which the model's code works, and why each other group is left.

    Args:
        configs: The config changes that express the cut. By default they are searched for.
    """
    selection = {group: keep for group, keep in selection.items() if not keep.all()}
    if not selection:
        return Resizing({}), {}
    configs = exact_configs(model, _lengths(selection)) if configs is None else configs
    options = {g: attributes.options(model, g, g.size_of(keep)) for g, keep in selection.items()}
    likeliest = next(attributes.guesses(model, list(options.values())))
    if not (whole := _configured(selection, configs, likeliest)).fault(model, flow):
        return whole, {}
    found, left = _by_family(model, flow, selection, options)
    configs = exact_configs(model, _lengths(found.selection)) if left else configs
    whole = _configured(found.selection, configs, found.counts)
    return whole if configs and not whole.fault(model, flow) else found, left


def reloading_notes(model: nn.Module, small: nn.Module) -> list[str]:
    """A line for each Hugging Face model that has taken a form which its config does not build."""
    before = shapes_of(model)
    return [
        f"from_pretrained will refuse this {type(part).__name__}, since its config cannot express "
        "its layers: save its state_dict, and reload that with prune.load_compact"
        for prefix, part in pretrained_parts(small).items()
        if not (shapes := shapes_of(part, prefix)).items() <= before.items()
        and any(before.get(key) != shapes[key] for key in ConfigSearch(part, prefix).unbuilt())
    ]


def error_summary(error: Exception) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0][:100]


def _lengths(selection: Selection) -> Lengths:
    return {axis: int(mask.sum()) for axis, mask in kept_positions(selection).items()}


def _configured(
    selection: Selection, configs: Mapping[str, ConfigPatch], counts: Mapping[str, int]
) -> Resizing:
    """The cut, in which a config sets the attributes wherever there is one."""
    others = {key: count for key, count in counts.items() if not key.startswith(tuple(configs))}
    return Resizing(selection, configs, others)


def _by_family(
    model: nn.Module,
    flow: Dataflow,
    selection: Selection,
    options: Mapping[UnitGroup, attributes.Options],
) -> tuple[Resizing, dict[UnitGroup, str]]:
    """Add one family of groups after another, with the first guess at its attributes that works."""
    found = Resizing({})
    left: dict[UnitGroup, str] = {}
    unsure = {key for each in options.values() for key, x in each.items() if len(set(x)) > 1}
    unread = attributes.unread(model, flow.runs, sorted(unsure))  # no guess at these can help
    settled = {
        group: {key: x[:1] if key in unread else x for key, x in each.items()}
        for group, each in options.items()
    }
    for family in _families(model, options):
        if family[0] in found.selection:
            continue
        larger = {**found.selection, **{group: selection[group] for group in family}}
        faults = []
        for counts in islice(attributes.guesses(model, [settled[g] for g in family]), MAX_GUESSES):
            changed = {key: x for key, x in counts.items() if x != attributes.present(model, key)}
            trial = Resizing(larger, counts={**found.counts, **changed})
            if not (fault := trial.fault(model, flow)):
                found = trial
                break
            faults.append(fault)
        else:
            left |= dict.fromkeys(family, faults[0])
    return found, {group: why for group, why in left.items() if group not in found.selection}


def _families(
    model: nn.Module, options: Mapping[UnitGroup, attributes.Options]
) -> Iterator[list[UnitGroup]]:
    """Families of groups: those that the same code runs, and that are therefore tried together.

    Where the outputs of one layer fall into several families, the code that divides them may take
    only a cut of all, so these come together first.
    """
    families: dict[object, list[UnitGroup]] = defaultdict(list)
    for group, own in options.items():
        scope = group.scope
        keys = tuple(axis.key.removeprefix(scope) for axis in group.axes)
        choices = tuple((key.removeprefix(scope), len(x)) for key, x in own.items())
        families[type(model.get_submodule(scope)), keys, choices].append(group)
    joined: list[list[list[UnitGroup]]] = []
    for family in families.values():
        written = {output_axis(writer) for group in family for writer in group.writers}
        meets = [any(written & g.axes.keys() for g in chain(*each)) for each in joined]
        met = [x for each, yes in zip(joined, meets, strict=True) if yes for x in each]
        joined = [each for each, yes in zip(joined, meets, strict=True) if not yes]
        joined.append([*met, family])
    for each in joined:
        yield list(chain(*each))
        yield from each if len(each) > 1 else ()
