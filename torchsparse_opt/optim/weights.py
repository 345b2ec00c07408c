"""The trainable tensor behind a layer's weight, and how the layer computes with it."""

import copy
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrizations, parametrize
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

from torchsparse_opt.models import Layer, Layout
from torchsparse_opt.runtime.torch_internals import forward_pre_hooks, own_parameters

from .shards import local, own_part


class PowerIteration(NamedTuple):
    """Where spectral norm keeps its estimates of the leading singular vectors."""

    module: nn.Module
    prefix: str  #: of the buffers "_u" and "_v"
    dim: int  #: the weight's dimension that gives the rows of its matrix


class Normalization(NamedTuple):
    """Weight or spectral norm: the model divides the tensor by a norm, so it must not be zero."""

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
    is_layer: bool = False  #: False for a bare tensor
    is_named: bool = False  #: whether an entry of `layers=` matches its layer alone
    is_output: bool = False  #: whether it is an output layer's, which a budget of neurons skips
    is_normed: bool = False  #: whether a batch norm may follow its layer
    bias: Tensor | None = None  #: its layer's bias, if that is trained
    #: How many sets of its outputs have inputs of their own, as a convolution's groups do. 0 unless
    #: a linear layer or a convolution uses the tensor directly.
    groups: int = 0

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


def source(layer: Layer) -> tuple[Tensor | None, Normalization | None]:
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
    """Whether a parametrization preserves zeros, tested on a sparse and on an all-zero tensor."""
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
