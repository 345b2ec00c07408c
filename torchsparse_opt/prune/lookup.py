"""Finding a model's layers by name or pattern, and what stands in the way of pruning each."""

import difflib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d)
_UNSUPPORTED = (
    nn.ConvTranspose1d,
    nn.ConvTranspose2d,
    nn.ConvTranspose3d,
    nn.Bilinear,
    nn.RNNBase,
    nn.RNNCellBase,
)


@dataclass(frozen=True, eq=False)
class Layer:
    """A weight of a module, with its bias."""

    name: str
    module: nn.Module
    weight_name: str = "weight"
    bias_name: str | None = "bias"

    @property
    def weight(self) -> Tensor:
        return getattr(self.module, self.weight_name)

    @property
    def bias(self) -> Tensor | None:
        """The bias, if it is a plain parameter."""
        return None if self.bias_name is None else self.module._parameters.get(self.bias_name)

    @property
    def key(self) -> str:
        """The weight's key in the model's `state_dict`."""
        owner = self.name if self.weight_name == "weight" else self.name.rpartition(".")[0]
        return f"{owner}.{self.weight_name}".lstrip(".")

    @property
    def masked(self) -> bool:
        return hasattr(self.module, f"{self.weight_name}_orig") and hasattr(
            self.module, f"{self.weight_name}_mask"
        )

    @property
    def transposed(self) -> bool:
        """Hugging Face's `Conv1D`, of GPT-2, is a Linear whose weight is (inputs, outputs)."""
        return type(self.module).__name__ == "Conv1D" and hasattr(self.module, "nf")

    def oriented(self, weight: Tensor) -> Tensor:
        """From the stored layout to (outputs, inputs, ...), or back."""
        return weight.T if self.transposed else weight


def find_layers(model: Any) -> list[Layer]:
    """Every linear map and convolution. A module that is registered twice has both names."""
    require_module(model)
    named = model.named_modules(remove_duplicate=False)
    return [layer for name, module in named for layer in _layers_of(name, module)]


def require_module(model: Any) -> None:
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module; got {type(model).__name__}")
    if isinstance(model, torch.jit.ScriptModule):
        raise TypeError("model is TorchScript, whose layers are hidden: pass the original module")


def _layers_of(name: str, module: nn.Module) -> Iterator[Layer]:
    layer = Layer(name, module)
    if isinstance(module, nn.MultiheadAttention):
        packed = module.kdim == module.vdim == module.embed_dim
        for part in ["in_proj"] if packed else ["q_proj", "k_proj", "v_proj"]:
            bias = "in_proj_bias" if packed else None
            yield Layer(f"{name}.{part}".lstrip("."), module, f"{part}_weight", bias)
    elif isinstance(module, (nn.Linear, *CONVOLUTIONS, *_UNSUPPORTED)) or layer.transposed:
        yield layer


def chosen(layers: list[Layer], patterns: Any, argument: str = "layers") -> list[Layer]:
    """The layers that match any of one or several patterns; all of them for None."""
    if patterns is None:
        return layers
    if isinstance(patterns, str | nn.Module) or not isinstance(patterns, Iterable):
        patterns = [patterns]
    found = {layer for pattern in patterns for layer in matching(layers, pattern, argument)}
    return [layer for layer in layers if layer in found]


def matching(layers: list[Layer], pattern: Any, argument: str) -> list[Layer]:
    """The layers with this name, or that fit this glob pattern, or lie inside such a module."""
    if isinstance(pattern, nn.Module):
        inside = set(pattern.modules())
        found = [layer for layer in layers if layer.module in inside]
    elif isinstance(pattern, str):
        found = [layer for layer in layers if layer.name == pattern] or [
            layer
            for layer in layers
            if fnmatchcase(layer.name, pattern) or fnmatchcase(layer.name, f"{pattern}.*")
        ]
    else:
        raise TypeError(
            f"{argument} must hold names as model.named_modules() gives them, such as 'fc' or "
            f"'0'; got {pattern!r}"
        )
    if not found:
        raise unknown_layer(layers, pattern, argument)
    return found


def unknown_layer(layers: list[Layer], name: Any, argument: str) -> ValueError:
    names = [layer.name for layer in layers]
    near = [other for other in names if other.endswith(f".{name}")][:3]
    near = near or difflib.get_close_matches(str(name), names, cutoff=0.5)
    if near:
        advice = f"did you mean {_listed(near, ' or ')}?"
    else:
        advice = f"the last ones are {_listed(names[-8:], ', ')}" if names else "it has none"
    return ValueError(
        f"{argument}: no Linear or Conv layer of the model matches {name!r}; {advice}"
    )


def _listed(names: Iterable[str], separator: str) -> str:
    return separator.join(map(repr, names))


def owners(model: nn.Module) -> dict[int, dict[nn.Module, str]]:
    """For the id of each parameter, the modules that hold it, with their names."""
    found: dict[int, dict[nn.Module, str]] = defaultdict(dict)
    for name, module in model.named_modules():
        for parameter in module.parameters(recurse=False):
            found[id(parameter)][module] = name
    return found


def obstacle(layer: Layer) -> str | None:
    """Why a new weight cannot simply be written to this layer, and what to do about it."""
    module, name = layer.module, layer.weight_name
    if isinstance(module, _UNSUPPORTED):
        return f"{type(module).__name__} layers are not supported"
    if parametrize.is_parametrized(module, name):
        return "its weight is parametrized; call parametrize.remove_parametrizations first"
    if layer.masked:
        return "its weight is masked; call torch.nn.utils.prune.remove first"
    if not isinstance(layer.weight, nn.Parameter) and not nn.parameter.is_lazy(layer.weight):
        return "its weight is computed by a hook, such as weight_norm's; remove that first"
    if nn.parameter.is_lazy(layer.weight) or layer.weight.is_meta or not layer.weight.numel():
        return "its weight holds no values"
    if type(layer.weight) is not nn.Parameter or not layer.weight.is_floating_point():
        return "its weight is sharded, quantized or complex"
    return None


def require_finite_weights(layer: Layer) -> None:
    if not all(x is None or x.isfinite().all() for x in (layer.weight, layer.bias)):
        raise ValueError(f"the parameters of layer {layer.name!r} hold NaN or inf")


def write(updates: Iterable[tuple[Tensor, Tensor]]) -> None:
    """Give each parameter its new value: all of them or, if interrupted, none."""
    done: list[tuple[Tensor, Tensor]] = []
    # Inference mode may write to any parameter, one made under it included.
    with torch.inference_mode():
        try:
            for parameter, value in updates:
                old = parameter.clone()
                done.append((parameter, old))
                parameter.copy_(value)
                done[-1] = (parameter, value.copy_(old))  # frees `old`: no third copy of the model
        except BaseException:
            for parameter, old in done:
                parameter.copy_(old)
            raise
