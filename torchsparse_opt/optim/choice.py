"""Finding what a constraint covers, from the layers that own the tensors and the user's choice."""

import re
import weakref
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import groupby
from typing import Any

from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.optim.swa_utils import AveragedModel

from torchsparse_opt import models
from torchsparse_opt.models import ADAPTER_ADVICE, Kind, Layer
from torchsparse_opt.runtime.instances import gc_is_frozen
from torchsparse_opt.runtime.torch_internals import own_buffers

from .coverage import Coverage, ParamGroups, listed, tensors_of
from .weights import UNKNOWN, Normalization, Weight, source

# The least fraction of the trainable matrices' weights that the default must cover, or it raises.
MIN_COVERED_FRACTION = 0.05
# Matrices of no known layer are covered if they have more than this fraction of the covered
# weights' size: so many are unlikely to be only lookup tables.
MIN_BARE_FRACTION = 0.1
# Names of lookup tables and the like: of a parameter, or of its module if it is called "weight".
_TABLE_NAMES = re.compile(
    r"(^|[._])((pe|emb(ed(dings?)?)?|table|bias)(_\w+)?|pos|positions?|tokens?|norm)(\.weight)?$",
    re.IGNORECASE,
)


def find_coverage(groups: ParamGroups, model: Any, layers: Any, applies: bool = True) -> Coverage:
    """Find which of the groups' tensors a constraint covers. Raises if the request cannot be met.

    Args:
        model: None to take the model that holds the groups' tensors.
        layers: The user's choice among its layers, or None for the default.
        applies: False if there is no constraint but the groups' own.
    """
    params = list(dict.fromkeys(tensors_of(groups)))
    trained = {param for param in params if param.requires_grad}
    holders = models.owning_models(params) if model is None else [model]
    owners = list(map(models.unwrapped, holders))
    owner = owners[0] if layers is None else _owner_of_layers(layers, owners)
    every = _layers_of(owner)
    names = {param: name for name, param in owner.named_parameters()}
    averaged = {p for x in owner.modules() if isinstance(x, AveragedModel) for p in x.parameters()}
    trained -= averaged
    if model is not None and params:
        _check_model(names, trained)
    sources = {layer: source(layer) for layer in every}
    in_use = [x for x in every if not trained.isdisjoint(x.module.parameters())]
    wanted = _by_default(every, in_use) if layers is None else models.chosen(every, layers)
    named = set() if layers is None else models.singled_out(every, layers)
    outputs = _outputs(models.smallest_holder(owner, params), owners[-1], every)
    weights = _layer_weights(owner, sources, set(wanted), named, outputs, trained)
    if layers is None:
        bare = [param for param in params if param not in weights]
        covered = [
            p for p in _bare_matrices(owner, every, weights, names, trained) if p not in averaged
        ]
        covered += [p for p in bare if model is None and p not in names and _is_matrix(p)]
        only = len(params) == len(bare) == 1 and (model is None or len(names) == 1)
        weights |= dict.fromkeys(params if only else covered, Weight(covered=True))
    tied = owner.named_parameters(remove_duplicate=False)
    aliases = tuple((param, name) for name, param in tied if name != names[param])
    weights = dict.fromkeys(params, UNKNOWN) | weights
    chosen = layers is not None
    explicit = chosen or model is not None
    normed = any(map(models.has_statistics, owners[-1].modules()))
    coverage = Coverage(names, weights, aliases, explicit, chosen, fair=True, has_norms=normed)
    under = trained.intersection(tensors_of([g for g in groups if "constraint" not in g]))
    if applies and under:
        _check_layers(wanted, sources, trained, under, chosen)
        if not chosen:
            _check_coverage(coverage, under, model is None)
    return coverage


class Choice:
    """The user's `model=` and `layers=`, kept to cover the tensors that are added later.

    It holds the model weakly, and a copy or a pickle keeps neither argument.
    """

    def __init__(self, model: Any = None, layers: Any = None) -> None:
        if model is not None:
            models.require_module(model)
        self._model = None if model is None else weakref.ref(model)
        self._layers = list(layers) if isinstance(layers, Iterator) else layers

    def __reduce__(self) -> tuple[Any, ...]:
        return Choice, ()

    @property
    def model(self) -> nn.Module | None:
        return None if self._model is None else self._model()

    def coverage(self, groups: ParamGroups, applies: bool) -> Coverage:
        return find_coverage(groups, self.model, self._layers, applies)

    def extended(self, coverage: Coverage, groups: ParamGroups) -> Coverage:
        """`coverage`, extended to tensors since added to the groups, in the model or outside it."""
        new = [param for param in tensors_of(groups) if param not in coverage.weights]
        if not new:
            return coverage
        model = self.model
        if not coverage.chosen and model is not None and set(model.parameters()).isdisjoint(new):
            model = None
        found = find_coverage(groups, model, self._layers, applies=False)
        lost = coverage.chosen and self._layers is None
        weights = {
            p: replace(found.weight(p), covered=False) if lost else found.weight(p) for p in new
        }
        names = {param: found.names[param] for param in new if param in found.names}
        return replace(
            coverage,
            names=coverage.names | names,
            weights=coverage.weights | weights,
            has_norms=coverage.has_norms or found.has_norms,
        )


def _layers_of(model: nn.Module) -> list[Layer]:
    """The model's layers, except those of an EMA or SWA copy, which is not trained."""
    every = models.find_layers(model, embeddings=True)
    return [x for x in every if not any(isinstance(parent, AveragedModel) for parent in x.parents)]


def _owner_of_layers(layers: Any, owners: list[nn.Module]) -> nn.Module:
    """The smallest of the `owning_models` in which `layers=` finds what it names."""
    for _, alike in groupby(owners, lambda owner: len(list(owner.parameters()))):
        readings: dict[Any, nn.Module] = {}
        for owner in alike:
            with suppress(ValueError):
                found = models.chosen(_layers_of(owner), layers)
                readings.setdefault(frozenset(x.slot for x in found), owner)
        if len(readings) > 1:
            kinds = " and in a ".join(type(owner).__name__ for owner in readings.values())
            raise ValueError(
                f"layers={layers!r:.60} means other layers in a {kinds}, which all hold the "
                "optimizer's tensors: pass model="
            )
        if readings:
            return next(iter(readings.values()))
    return owners[-1]


def _outputs(part: nn.Module, outermost: nn.Module, layers: list[Layer]) -> set[Layer]:
    """The `layers` that are output layers of the trained `part`; none in a one-layer model."""
    if len(_layers_of(outermost)) < 2:
        return set()
    found = {x.slot for x in models.output_layers(part, _layers_of(part))}
    return {layer for layer in layers if layer.slot in found}


def _by_default(layers: list[Layer], in_use: list[Layer]) -> list[Layer]:
    """The default layers: no embedding, adapter or output layer, unless only those are trained."""
    usual = [layer for layer in layers if layer.by_default]
    if usual and any(layer.by_default or layer.is_adapter for layer in in_use):
        return usual
    return in_use or usual


def _layer_weights(
    model: nn.Module,
    sources: Mapping[Layer, tuple[Tensor | None, Normalization | None]],
    wanted: set[Layer],
    named: Collection[Layer],
    outputs: set[Layer],
    trained: set[Tensor],
) -> dict[Tensor, Weight]:
    normed = models.batch_normed_layers(model, list(sources), outputs)
    weights = {}
    for layer in sorted(sources, key=wanted.__contains__):  # a shared weight follows a chosen layer
        param, normalization = sources[layer]
        if param is None:
            continue
        mask = (own_buffers(layer.module), f"{layer.weight_name}_mask") if layer.masked else None
        weights[param] = Weight(
            *(layer in wanted, layer.layout, normalization, mask),
            is_layer=True,
            is_named=layer in named,
            is_output=layer in outputs and layer not in named,
            is_normed=layer in normed,
            bias=layer.bias if layer.bias in trained else None,
            groups=_groups(layer, param),
        )
    return weights


def _groups(layer: Layer, param: Tensor) -> int:
    """The value of `Weight.groups`."""
    is_empty = not is_lazy(param) and not param.numel()
    if is_empty or layer.parameter is not param:
        return 0
    if layer.is_convolution:
        return layer.groups
    if layer.weight_name == "in_proj_weight":  # queries, keys and values may have other inputs
        return 3
    return int(layer.kind is Kind.LINEAR)


def _bare_matrices(
    model: nn.Module,
    layers: list[Layer],
    weights: Mapping[Tensor, Weight],
    names: Mapping[Tensor, str],
    trained: set[Tensor],
) -> list[Tensor]:
    """The model's parameters of no known layer that are to be covered as they are stored.

    Beside covered layers, they must be a notable part of the model, and not be lookup tables.
    """
    known = {param for layer in layers for param in layer.module.parameters()}
    bare = [param for param in names if param not in known and _is_matrix(param)]
    covered = [param for param, weight in weights.items() if weight.covered and param in trained]
    if not covered:
        return bare
    norms = [module for module in model.modules() if type(module).__name__.endswith("Norm")]
    known = {param for module in norms for param in module.parameters(recurse=False)}
    bare = [
        param
        for param in bare
        if not (param in known or is_lazy(param) or _TABLE_NAMES.search(names[param]))
        and sum(length > 1 for length in param.shape) > 1
    ]
    return bare if _size(trained.intersection(bare)) > MIN_BARE_FRACTION * _size(covered) else []


def _is_matrix(param: Tensor) -> bool:
    return is_lazy(param) or param.ndim > 1


def _size(params: Collection[Tensor]) -> int:
    return sum(param.numel() for param in params if not is_lazy(param))


def _check_model(names: Mapping[Tensor, str], trained: set[Tensor]) -> None:
    if not trained:
        raise ValueError(
            "none of the optimizer's tensors requires a gradient, as after merging an adapter: "
            "call requires_grad_() on those to be trained"
        )
    if trained.isdisjoint(names):
        raise ValueError(
            "model holds none of the optimizer's trainable tensors: pass the model whose "
            "parameters() the optimizer was built from"
        )


def _check_layers(
    wanted: list[Layer],
    sources: Mapping[Layer, tuple[Tensor | None, Normalization | None]],
    trained: set[Tensor],
    under: set[Tensor],
    chosen: bool,
) -> None:
    """Raise if the budget cannot hold on a wanted layer. It applies only to the tensors `under`."""
    thinned = {layer.merged_name for layer in wanted}
    adapters = [x for x in sources if x.is_adapter and x.merged_name in thinned]
    if adapters and not any(layer.is_adapter for layer in wanted):
        names = listed([layer.name for layer in adapters], 2)
        raise ValueError(
            f"the budget cannot hold on layers that have adapters ({names}): {ADAPTER_ADVICE}"
        )
    opaque = [
        layer.name
        for layer in wanted
        if sources[layer][0] is None and not under.isdisjoint(layer.module.parameters())
    ]
    if opaque:
        raise ValueError(
            f"the budget cannot cover {listed(opaque)}, whose weights are computed in a way that "
            "does not keep zeros: remove that parametrization, or name the others in layers="
        )
    untrained = [layer.name for layer in wanted if sources[layer][0] not in trained]
    if chosen and untrained:
        raise ValueError(
            f"layers= chooses {listed(untrained)}, but their weights are frozen, computed or not "
            "in the optimizer: train them, leave them out of layers=, or use prune.layers on them"
        )


def _check_coverage(coverage: Coverage, under: set[Tensor], searched: bool) -> None:
    """Raise if the default leaves nearly all weights dense, or may have missed some layers."""
    matrices = [param for param in coverage.weights if param in under and _is_matrix(param)]
    unowned = any(isinstance(p, nn.Parameter) and p not in coverage.names for p in matrices)
    if searched and unowned and gc_is_frozen():
        raise ValueError(
            "after gc.freeze(), the layers that own the parameters cannot be found: pass model=, "
            'or give the param groups of bare tensors a "constraint"'
        )
    free = [param for param in matrices if not coverage.weight(param).covered]
    reach = 1 - _size(free) / max(1, _size(matrices))
    if len(free) < len(matrices) and reach < MIN_COVERED_FRACTION:
        largest = sorted(free, key=lambda param: -_size([param]))
        names = [coverage.names.get(param, "a tensor outside the model") for param in largest]
        raise ValueError(
            f"by default the budget would cover only {reach:.2%} of the weights, and leave "
            f"{listed(names, 3)} dense. Say what to cover: layers=[nn.Embedding, nn.Linear] takes "
            'embeddings too, and layers="*" only the usual layers'
        )
