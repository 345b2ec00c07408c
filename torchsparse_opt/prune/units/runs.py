"""Deterministic forward passes, used to trace how a model uses its units and to check cuts."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torchsparse_opt.prune.calibration.batches import CalibrationBatch, Caller
from torchsparse_opt.prune.calibration.calls import evaluating, intercepted
from torchsparse_opt.prune.calibration.nested import output_tensors
from torchsparse_opt.prune.calibration.products import function_name
from torchsparse_opt.runtime.memory import OUT_OF_MEMORY
from torchsparse_opt.runtime.modes import seeded_generator
from torchsparse_opt.runtime.torch_internals import TorchDispatchMode, argument_names

from .groups import HOST
from .surgery import is_torch_builtin, shallow_copy


class Run(NamedTuple):
    """One forward pass."""

    batch: CalibrationBatch
    training: bool = False
    unknown: tuple[str, ...] = ()  #: keywords whose values stand for tensors of any shape

    def outputs(self, model: nn.Module) -> list[Tensor]:
        """The tensors that the model returns. Pass a copy: a model may keep a state.

        Training mode applies only to the model's own code: dropout and batch statistics stay off.
        """
        with evaluating(model), _WithoutDropout(), _Seeded() if self.training else nullcontext():
            for module in model.train().modules() if self.training else ():
                if is_torch_builtin(module) or hasattr(module, "track_running_stats"):
                    module.training = False
            return [x for _, x in output_tensors(Caller(model)(self.batch), objects=True)]

    def completes(self, model: nn.Module) -> bool:
        try:
            self.outputs(shallow_copy(model))
        except OUT_OF_MEMORY:
            raise
        except Exception:  # such as missing targets, for which a model may raise anything
            return False
        return True


def runs_on(model: nn.Module, batches: Iterable[CalibrationBatch]) -> list[Run]:
    """Each batch in eval mode, and in training mode if the model can run it so."""
    runs = [Run(batch) for batch in batches]
    in_training = (run._replace(training=True) for run in runs)
    return [*runs, *(run for run in in_training if run.completes(model))]


def outputs_of(
    model: nn.Module, runs: Iterable[Run], handlers: Mapping[str, Callable[..., Any]] | None = None
) -> list[Tensor]:
    """What the model returns in eval mode, with the modules of these names `intercepted`."""
    found = []
    for run in (run for run in runs if not (run.training or run.unknown)):
        copy = shallow_copy(model)
        with intercepted({copy.get_submodule(name): x for name, x in (handlers or {}).items()}):
            found += run.outputs(copy)
    return found


class _WithoutDropout(TorchFunctionMode):
    """Disables dropout and, like any function mode, torch's fused transformer layers."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if "dropout" in function_name(func) and args:
            return args[0]
        if func is F.scaled_dot_product_attention:
            names = ("query", "key", "value", "attn_mask", "dropout_p", "is_causal")
            return func(**dict(zip(names, args, strict=False)) | kwargs | {"dropout_p": 0.0})
        return func(*args, **kwargs)


class _Seeded(TorchDispatchMode):
    """Gives random operators a seeded generator, so that the global ones are left alone."""

    def __init__(self) -> None:
        super().__init__()
        self._generators: dict[torch.device, torch.Generator] = {}

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, packet = kwargs or {}, func.overloadpacket
        overloads = packet.overloads() if torch.Tag.nondeterministic_seeded in func.tags else ()
        if not any("generator" in argument_names(getattr(packet, x)) for x in overloads):
            return func(*args, **kwargs)
        device = kwargs.get("device") or next((x.device for x in args if torch.is_tensor(x)), HOST)
        generator = self._generators.setdefault(device, seeded_generator(0, 0, device))
        return packet(*args, **kwargs | {"generator": generator})
