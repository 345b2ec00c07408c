"""What this package takes from torch's private API, or from an API that differs among releases.

Torch may change any of it without notice, so each name has a test of its behaviour in
`tests/runtime/test_torch_internals.py`. The names of ATen operators are not here, but in the rules
of `prune/units/` and `prune/calibration/padding/`, which have a safe default for unknown operators.
"""

import inspect
import sys
from collections import OrderedDict
from collections.abc import Callable, Iterable
from types import FunctionType
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.nn.utils.prune import BasePruningMethod
from torch.optim import Optimizer
from torch.utils import _python_dispatch, _pytree
from torch.utils.hooks import RemovableHandle

# Nested containers of tensors.
TreeSpec = _pytree.TreeSpec
tree_flatten = _pytree.tree_flatten
tree_leaves = _pytree.tree_leaves
tree_leaves_with_path = _pytree.tree_leaves_with_path
tree_map_only = _pytree.tree_map_only

# One kernel for a list of tensors.
foreach_add_ = torch._foreach_add_
foreach_copy_ = torch._foreach_copy_
foreach_div_ = torch._foreach_div_
foreach_lerp_ = torch._foreach_lerp_
foreach_mul_ = torch._foreach_mul_
foreach_norm = torch._foreach_norm

# Watching and tracing a forward pass.
DisableTorchFunction = torch._C.DisableTorchFunction
traceable_assert = torch._assert


class TorchDispatchMode(_python_dispatch.TorchDispatchMode):
    """A mode that only its own thread sees. Run a model in it only under `modes.EAGER`.

    Torch's also saves and restores flags of the process. Threads that overlap leave those set, and
    `torch.compile` then skips every function.
    """

    def __enter__(self) -> Self:
        _python_dispatch._push_mode(self)
        return self

    def __exit__(self, *exception: object) -> None:
        _python_dispatch._pop_mode()

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or the first use would import the compiler, which takes seconds


def argument_names(operator: Any) -> list[str]:
    """The names of an ATen operator's arguments, in order."""
    return [argument.name for argument in operator._schema.arguments]


def is_mutating(operator: Any) -> bool:
    """Whether an ATen operator writes to an argument."""
    return operator._schema.is_mutable


def redispatch(function: Any, types: Any, args: Any, kwargs: Any) -> Any:
    """Run the body of a function of `torch.nn.functional`, so that modes see the calls in it."""
    if hasattr(torch.overrides, "redispatch_function"):
        return torch.overrides.redispatch_function(function, types, args, kwargs)
    # Older releases: the same code, with its opening check for overrides switched off.
    scope = function.__globals__ | {"has_torch_function": lambda tensors: False}
    body = FunctionType(function.__code__, scope, None, function.__defaults__, function.__closure__)
    return body(*args, **kwargs)


def version(tensor: Tensor) -> int:
    """The tensor's version counter, which every in-place change increments."""
    return tensor._version


def coo_entries(tensor: Tensor) -> tuple[Tensor, Tensor]:
    """The indices and values of a COO tensor as they are stored, repeats included."""
    return tensor._indices(), tensor._values()


def embedding_bag_weight_gradient(
    output_gradient: Tensor, table: Tensor, indices: Tensor, offsets: Tensor, bags: Tensor
) -> Tensor:
    """The gradient of `embedding_bag(mode="sum")` in its `per_sample_weights`, without autograd."""
    backward = torch.ops.aten._embedding_bag_per_sample_weights_backward
    return backward(output_gradient, table, indices, offsets, bags, 0)


def matmul_precision(device: torch.device) -> str:
    """What float32 matrices may be rounded to in a product: "tf32", "bf16", "ieee" or "none"."""
    backend = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    precision = getattr(getattr(backend, "matmul", None), "fp32_precision", None)
    if precision is None:  # in older releases, one setting serves all the backends
        names = {"highest": "ieee", "high": "tf32", "medium": "bf16"}
        return names[torch.get_float32_matmul_precision()]
    return precision


def own_parameters(module: nn.Module) -> dict[str, Any]:
    """The module's own dict of parameters. Writing to it bypasses the checks of `setattr`."""
    return module._parameters


def own_buffers(module: nn.Module) -> dict[str, Any]:
    """The module's own dict of buffers. Writing to it bypasses the checks of `setattr`."""
    return module._buffers


def own_modules(module: nn.Module) -> dict[str, Any] | None:
    """The module's own dict of children; None while it is being built, or if it is TorchScript."""
    children = vars(module).get("_modules")
    return children if isinstance(children, dict) else None


class ConvertsAttributes(nn.Module):
    """A module with tensors that are neither parameters nor buffers, and follow `to` and `half`."""

    def convert(self, function: Callable[[Tensor], Tensor]) -> None:
        """Replace each such tensor with this function of it."""
        raise NotImplementedError

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        self.convert(fn)
        return super()._apply(fn, recurse)


def forward_pre_hooks(module: nn.Module) -> list[Callable[..., Any]]:
    return list(module._forward_pre_hooks.values())


def forward_hooks(module: nn.Module) -> list[Callable[..., Any]]:
    return list(module._forward_hooks.values())


def register_uncopied_pre_hook(module: nn.Module, hook: Callable[..., None]) -> RemovableHandle:
    """Add a forward pre-hook with kwargs, which no copy, pickle or script of the module has."""
    handle = module.register_forward_pre_hook(hook, with_kwargs=True)
    return _uncopied(handle, module._forward_pre_hooks, module._forward_pre_hooks_with_kwargs)


def register_uncopied_hook(module: nn.Module, hook: Callable[..., None]) -> RemovableHandle:
    """The same, for a hook that runs after the forward pass."""
    handle = module.register_forward_hook(hook, with_kwargs=True)
    return _uncopied(handle, module._forward_hooks, module._forward_hooks_with_kwargs)


def _uncopied(handle: RemovableHandle, *registers: Any) -> RemovableHandle:
    for hooks in registers:
        # A call of the module reads `items()`, and TorchScript `values()`.
        vars(hooks).setdefault("uncopied", set()).add(handle.id)
        vars(hooks)["__reduce_ex__"] = lambda _, x=hooks: (OrderedDict, (_copied(x),))
        vars(hooks)["values"] = lambda x=hooks: [value for _, value in _copied(x)]
    return handle


def _copied(hooks: Any) -> list[tuple[int, Any]]:
    return [item for item in hooks.items() if item[0] not in hooks.uncopied]


def pruned_name(hook: BasePruningMethod) -> str:
    """The name of the tensor that a hook of `torch.nn.utils.prune` masks."""
    return hook._tensor_name


def singular_vectors(holder: nn.Module, prefix: str) -> tuple[Tensor, Tensor]:
    """Spectral norm's u and v: on its parametrization, or on the layer after the weight's name."""
    return getattr(holder, f"{prefix}_u"), getattr(holder, f"{prefix}_v")


def convolution_padding(layer: nn.Module) -> Iterable[int]:
    """What a convolution adds on each side, also under `padding="same"`; empty for other layers."""
    return getattr(layer, "_reversed_padding_repeated_twice", ())


def recurrent_parameter_names(module: nn.RNNBase) -> list[str]:
    """The names of the weights and biases, also of those that are masked or parametrized."""
    return module._flat_weights_names


#: The method to which a convolution's `forward` hands its work, and which a subclass may override.
CONVOLUTION_METHOD = "_conv_forward"

#: `torch.compiler.disable`, but it imports the compiler only at the first call.
never_compiled = torch._disable_dynamo


def compiler_is_loaded() -> bool:
    """False only if nothing has been compiled. Asking the compiler would import it, slowly."""
    return "torch._dynamo" in sys.modules


def uncompiled(model: nn.Module) -> nn.Module:
    """The module that `torch.compile` has wrapped, or else the model itself."""
    inner = model._modules.get("_orig_mod")
    return model if inner is None else inner


def active_ddp_module() -> nn.Module | None:
    """The `DistributedDataParallel` whose `forward` is running."""
    return nn.parallel.DistributedDataParallel._get_active_ddp_module()


def local_shard(whole: Tensor, like: Any) -> Tensor:
    """This rank's part of a tensor that all have, split like a DTensor. Nothing is sent."""
    from torch.distributed.tensor import DTensor, Replicate, distribute_tensor  # slow to import

    mesh, placements = like.device_mesh, like.placements
    if "src_data_rank" in inspect.signature(distribute_tensor).parameters:
        return distribute_tensor(whole, mesh, placements, src_data_rank=None).to_local()
    replicated = DTensor.from_local(whole, mesh, [Replicate()] * mesh.ndim)  # in older releases
    return replicated.redistribute(mesh, placements).to_local()


def is_flattened_by_fsdp(param: Tensor) -> bool:
    """Whether the older `FullyShardedDataParallel` has taken this parameter over."""
    return getattr(param, "_fsdp_flattened", False)


def is_stepped_in_backward(param: Tensor) -> bool:
    """Whether torch's optimizer-in-backward hooks update this parameter."""
    return hasattr(param, "_in_backward_optimizers")


class StateDictHooks(NamedTuple):
    before_saving: Iterable[Callable[..., Any]]
    after_saving: Iterable[Callable[..., Any]]
    before_loading: Iterable[Callable[..., Any]]
    after_loading: Iterable[Callable[..., Any]]


def state_dict_hooks(optimizer: Optimizer) -> StateDictHooks:
    """The hooks that an optimizer's own `state_dict` and `load_state_dict` have to call."""
    return StateDictHooks(
        optimizer._optimizer_state_dict_pre_hooks.values(),
        optimizer._optimizer_state_dict_post_hooks.values(),
        optimizer._optimizer_load_state_dict_pre_hooks.values(),
        optimizer._optimizer_load_state_dict_post_hooks.values(),
    )


class ForwardsScaling:
    """Mixin for an `optimizer` wrapper: tells GradScaler if that unscales and skips by itself."""

    optimizer: Optimizer

    @property
    def _step_supports_amp_scaling(self) -> bool:
        return getattr(self.optimizer, "_step_supports_amp_scaling", False)
