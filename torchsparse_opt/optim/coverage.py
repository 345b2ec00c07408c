"""What `model=` and `layers=` say of an optimizer's tensors."""

import copy
import re
from collections.abc import Sequence
from dataclasses import astuple, dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.nn.utils import parametrizations, parametrize
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

from torchsparse_opt.models import ADAPTER, Layer, Layout, chosen, find_layers
from torchsparse_opt.runtime.torch_internals import (
    forward_pre_hooks,
    own_buffers,
    own_parameters,
    uncompiled,
)

from .shards import local, own_part

_TABLES = re.compile(r"\bpe\b|pos|embed|token|table|bias|norm", re.IGNORECASE)


class PowerIteration(NamedTuple):
    """Where spectral norm keeps its estimates of the leading singular vectors."""

    module: nn.Module
    prefix: str  #: of the buffers "_u" and "_v"
    dim: int  #: of the weight, which gives the rows of its matrix


class Normalization(NamedTuple):
    """The model divides the tensor by a norm, so it must not be zero (weight or spectral norm)."""

    dim: int | None  #: each slice along it has its own norm; None for one norm of the whole
    gain: Tensor | None  #: the factor of each slice
    power_iteration: PowerIteration | None = None


@dataclass(frozen=True, eq=False)
class Weight:
    """What is known of the trainable tensor behind a layer's weight."""

    covered: bool = False
    layout: Layout = field(default_factory=Layout)
    normalization: Normalization | None = None
    #: If `torch.nn.utils.prune` masks it: its module's buffers, and the mask's key there.
    mask: tuple[dict[str, Tensor], str] | None = None

    def apply_mask(self, param: Tensor) -> None:
        """Zero what the layer's own mask hides, so that no budget is spent there."""
        if (shown := self._shown(param)) is not None:
            local(param.detach()).masked_fill_(~shown, 0)

    def nonzero(self, param: Tensor) -> Tensor:
        """This rank's part of the mask of the non-zeros that the model computes with."""
        mask = local(param).bool()
        if self.normalization is not None and self.normalization.gain is not None:
            mask &= local(self.normalization.gain) != 0
        shown = self._shown(param)
        return mask if shown is None else mask & shown

    def _shown(self, param: Tensor) -> Tensor | None:
        mask = None if self.mask is None else self.mask[0].get(self.mask[1])
        return None if mask is None else own_part(mask, param) != 0


UNKNOWN = Weight()


@dataclass(frozen=True, eq=False)
class Coverage:
    """Names for a model's tensors, and which of them the optimizer's constraint covers.

    Without `weights`, it covers those with two or more dimensions.
    """

    names: dict[Tensor, str] = field(default_factory=dict)
    weights: dict[Tensor, Weight] | None = None
    unknown: frozenset[Tensor] = frozenset()  #: matrices that may be weights of unknown layers
    aliases: tuple[tuple[Tensor, str], ...] = ()  #: the other names of tied tensors
    adapters: Sequence[str] = ()  #: those of covered layers, unless some adapter is covered too

    def weight(self, param: Tensor) -> Weight:
        return UNKNOWN if self.weights is None else self.weights.get(param, UNKNOWN)

    def gains(self) -> set[Tensor | None]:
        norms = (weight.normalization for weight in (self.weights or {}).values())
        return {norm.gain for norm in norms if norm is not None}

    def to_list(self, params: Sequence[Tensor]) -> list[list[Any]]:
        """Plain data for a checkpoint: an entry for each of `params`."""
        places = {param: place for place, param in enumerate(params)}
        entries = []
        for weight in map(self.weight, params):
            norm = weight.normalization
            plain = norm and [norm.dim, None if norm.gain is None else places.get(norm.gain)]
            entries.append([weight.covered, list(astuple(weight.layout)), plain])
        return entries

    def restored(self, entries: Sequence[Sequence[Any]], params: Sequence[Tensor]) -> "Coverage":
        """This coverage, overwritten by what `to_list` gave."""
        weights = dict(self.weights or {})
        for param, (covered, layout, norm) in zip(params, entries, strict=True):
            if norm is not None:
                # Only the model knows its buffers, and a gain that is not being trained.
                live = self.weight(param).normalization or Normalization(None, None)
                norm = live._replace(
                    dim=norm[0], gain=live.gain if norm[1] is None else params[norm[1]]
                )
            weights[param] = Weight(covered, Layout(*layout), norm, self.weight(param).mask)
        return replace(self, weights=weights)


def find_coverage(model: Any, layers: Any, trained: set[Tensor]) -> tuple[Coverage, list[str]]:
    """The coverage, and what to tell the user of the chosen layers that it has to leave out."""
    if model is None:
        if layers is not None:
            raise TypeError("layers= chooses among the layers of a model: pass model= too")
        return Coverage(), []
    model = unwrapped(model)
    every = find_layers(model, embeddings=True)
    names = {param: name for name, param in model.named_parameters()}
    if not trained:
        raise ValueError(
            "none of the optimizer's tensors requires a gradient, as after merging an adapter: "
            "call requires_grad_() on those to be trained"
        )
    if not any(param in names for param in trained):
        raise ValueError(
            "model holds none of the optimizer's trainable tensors: pass the model whose "
            "parameters() the optimizer was built from"
        )
    wanted = set(_by_default(every) if layers is None else chosen(every, layers))
    weights: dict[Tensor, Weight] = {}
    opaque, untrained = [], []
    for layer in sorted(every, key=wanted.__contains__):  # a shared weight follows a chosen layer
        param, normalization = _source(layer)
        if param is not None:
            mask = (
                (own_buffers(layer.module), f"{layer.weight_name}_mask") if layer.masked else None
            )
            weights[param] = Weight(layer in wanted, layer.layout, normalization, mask)
        if layer not in wanted:
            continue
        if param is None and not trained.isdisjoint(layer.module.parameters()):
            opaque.append(layer.name)
        elif param not in trained and layers is not None:
            untrained.append(layer.name)
    thinned = {layer.merged_name for layer in wanted}
    adapters = [x.name for x in every if x.is_adapter and x.merged_name in thinned]
    adapters = [] if any(layer.is_adapter for layer in wanted) else adapters
    reasons = [
        (adapters, ADAPTER),
        (opaque, "their weights are computed in a way that does not keep zeros"),
        (untrained, "layers= chooses them, but they are frozen or not in the optimizer"),
    ]
    notes = [f"the budget leaves out {listed(some)}: {why}" for some, why in reasons if some]
    unknown = _bare_matrices(model, every) if layers is None else frozenset()
    tied = model.named_parameters(remove_duplicate=False)
    aliases = tuple((param, name) for name, param in tied if name != names[param])
    return Coverage(names, weights, unknown, aliases, adapters), notes


def unwrapped(model: Any) -> Any:
    """The module inside `torch.compile` and DDP, whose layers have the names that the user gave."""
    while True:
        if isinstance(model, nn.DataParallel | nn.parallel.DistributedDataParallel):
            model = model.module
        elif isinstance(model, nn.Module) and uncompiled(model) is not model:
            model = uncompiled(model)
        else:
            return model


def listed(names: Sequence[str], most: int = 8) -> str:
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(name or "the model itself" for name in names[:most]) + rest


def _by_default(layers: list[Layer]) -> list[Layer]:
    """All but embeddings, adapters and the output layer, unless the model has nothing else."""
    return [layer for layer in layers if layer.by_default] or layers


def _bare_matrices(model: nn.Module, layers: list[Layer]) -> frozenset[Tensor]:
    """The parameters of no layer that have two long axes, but for those named as tables."""
    norms = [module for module in model.modules() if type(module).__name__.endswith("Norm")]
    known = {param for layer in layers for param in layer.module.parameters()}
    known |= {param for module in norms for param in module.parameters(recurse=False)}
    return frozenset(
        param
        for name, param in model.named_parameters()
        if not (param in known or is_lazy(param) or _TABLES.search(name))
        and sum(length > 1 for length in param.shape) > 1
    )


def _source(layer: Layer) -> tuple[Tensor | None, Normalization | None]:
    """The parameter whose zeros are those of the layer's weight, if there is one."""
    module, name = layer.module, layer.weight_name
    if parametrize.is_parametrized(module, name):
        return _parametrized_source(module.parametrizations[name])  # type: ignore[index]
    for hook in forward_pre_hooks(module):
        if isinstance(hook, WeightNorm) and hook.name == name:
            gain = getattr(module, f"{name}_g")
            return getattr(module, f"{name}_v"), Normalization(_norm_dim(hook), gain)
        if isinstance(hook, SpectralNorm) and hook.name == name:
            vectors = PowerIteration(module, name, hook.dim)
            return getattr(module, f"{name}_orig"), Normalization(None, None, vectors)
    return own_parameters(module).get(f"{name}_orig" if layer.masked else name), None


def _parametrized_source(chain: Any) -> tuple[Tensor | None, Normalization | None]:
    normalization, param = None, chain.original if chain.is_tensor else None
    for step in chain:
        if isinstance(step, parametrizations._WeightNorm) and step is chain[0]:
            normalization, param = Normalization(_norm_dim(step), chain.original0), chain.original1
        elif isinstance(step, parametrizations._SpectralNorm):
            normalization = normalization or Normalization(
                None, None, PowerIteration(step, "", step.dim)
            )
        elif param is None or not _keeps_zeros(step, param):
            return None, None
    return param, normalization


def _norm_dim(norm: Any) -> int | None:
    return None if norm.dim == -1 else norm.dim  # torch's spelling of "the whole tensor"


def _keeps_zeros(step: nn.Module, param: Tensor) -> bool:
    """Try a parametrization on a tensor with scattered zeros, and on one with nothing else."""
    if any(own.requires_grad and not own.any() for own in step.parameters()):
        return False  # an adapter that starts at zero would pass, and fill the zeros in later
    generator = torch.Generator().manual_seed(0)
    scattered = torch.rand(param.shape, generator=generator, device="cpu").sub_(0.5).relu_()
    step = copy.deepcopy(step).eval()
    for probe in (scattered.to(local(param)), local(param).new_zeros(param.shape)):
        with torch.no_grad():
            weight = step(probe)
        if weight.shape != probe.shape or weight[probe == 0].any():
            return False
    return True
