"""Keeping a batch norm from using statistics that a cut made stale, and no batch could renew."""

import weakref
from collections import Counter
from collections.abc import Collection
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchsparse_opt.runtime.torch_internals import register_uncopied_pre_hook

ADVICE = "train on, or call torch.optim.swa_utils.update_bn(loader, model)"


class StaleGuard:
    """A hook that raises if the norm runs on its present statistics.

    A batch in training mode replaces them whole. The hook goes once they have changed in any way,
    or when the model is trained with this norm frozen, so that the weights adapt to them.
    """

    def __init__(self, norm: Any, name: str, model: nn.Module) -> None:
        self._name, self._model, self._mean = name, weakref.ref(model), norm.running_mean.clone()
        self._handle = register_uncopied_pre_hook(norm, self)
        _guards[norm] = self

    def __call__(self, norm: Any, args: tuple[Tensor, ...], kwargs: dict[str, Tensor]) -> None:
        if torch.compiler.is_compiling():
            return
        if norm.training and self._is_stale(norm):
            with torch.no_grad():
                learn(Counter(), norm, (*args, *kwargs.values()))
        elif not (torch.is_grad_enabled() and getattr(self._model(), "training", False)):
            self.check(norm)
        self._handle.remove()
        _guards.pop(norm, None)

    def check(self, norm: Any) -> None:
        if self._is_stale(norm):
            raise RuntimeError(
                f"the running statistics of {self._name} date from before the model was cut to "
                f"its sparsity budget, and would give wrong outputs: {ADVICE}"
            )

    def _is_stale(self, norm: Any) -> bool:
        return torch.equal(self._mean.to(norm.running_mean), norm.running_mean)


_guards = weakref.WeakKeyDictionary[nn.Module, StaleGuard]()


def refuse_stale_norms(model: nn.Module) -> None:
    """Raise what a guarded norm would, before a copy takes its statistics without the guard."""
    for module in filter(_guards.__contains__, model.modules()):
        _guards[module].check(module)


def learn(seen: Counter[nn.Module], norm: Any, args: Collection[Tensor]) -> None:
    """Make the norm's statistics the mean over this batch and the rows that it has `seen`."""
    (x,) = args
    update = F.instance_norm if "Instance" in type(norm).__name__ else F.batch_norm
    mean, variance = norm.running_mean, norm.running_var
    update(x.to(mean.dtype), mean, variance, None, None, True, len(x) / (seen[norm] + len(x)))
    seen[norm] += len(x)
