"""Measuring the running statistics of batch norms anew, after weights were cut outside of a step.

Statistics do not follow from the weights: they take forward passes. So the last batches of the ramp
are kept, and run again.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from itertools import cycle, islice
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchsparse_opt.models import owning_models, smallest_holder, unwrapped
from torchsparse_opt.optim.coverage import listed
from torchsparse_opt.optim.shards import is_sharded, reshard, sharded_modules
from torchsparse_opt.runtime.modes import EAGER, plain_mode
from torchsparse_opt.runtime.torch_internals import tree_map_only

from .active import ActiveBudgets
from .counterparts import state_in
from .recent_batches import MAX_KEPT_BATCHES, Call, RecentBatches


class NormStatistics:
    """Keeps batches while a model with running statistics is on the ramp, and mends cuts by them.

    It watches the smallest module that holds the optimizer's tensors. If that is never called, as
    a `LightningModule` may not be, it watches the children instead.
    """

    def __init__(self, active: ActiveBudgets) -> None:
        self._active, self._watching = active, False
        self._parts: list[RecentBatches] = []
        self._norms: list[nn.Module] = []
        self._frozen: set[nn.Module] = set()  # the norms that were in eval() at the last step

    def watch(self, ramping: bool) -> None:
        """Add or remove the hooks. The batches stay, for a copy or a checkpoint that is cut."""
        if ramping == self._watching:
            return
        self._watching = ramping
        for part in self._parts:
            part.stop()
        if ramping and any(x.is_normed for x in self._active.coverage.weights.values()):
            model = self._model()
            self._norms = list(filter(_has_statistics, model.modules()))
            normed = [param for norm in self._norms for param in norm.parameters()]
            holder = smallest_holder(model, [*self._constrained(), *normed])
            self._parts = self._watched([holder], inner=False)

    def after_step(self) -> None:
        if self._watching:
            self._frozen = {norm for norm in self._norms if not norm.training}
            self._parts = [found for part in self._parts for found in self._if_called(part)]

    def mend(
        self, cut: Sequence[Tensor], copy: Any = None, theirs: Mapping[Tensor, Tensor] | None = None
    ) -> list[Warning]:
        """Measure the norms that may follow these tensors. Returns a warning for those it cannot.

        Args:
            copy: The copy of the model that was cut, if it was not the model itself.
            theirs: That copy's counterpart of each constrained tensor.
        """
        stale = self._following(cut) if cut else {}
        sharded = theirs is not None and any(map(is_sharded, [*theirs, *theirs.values()]))
        for part in self._parts if stale and not sharded else ():
            if (module := part.module()) is None:
                continue
            norms = {name: norm for name, norm in module.named_modules() if norm in stale}
            state = (
                dict(module.named_buffers()) if theirs is None else state_in(copy, theirs, module)
            )
            if norms and state and _measure(module, state, norms, part.calls()):
                stale = {norm: name for norm, name in stale.items() if norm not in norms.values()}
        message = (
            f"weights were cut at once, so the running statistics of {listed([*stale.values()], 3)}"
            " are stale, and no training batch was at hand to measure them. Before you evaluate or "
            "save the model, or a projected average of it, call "
            "torch.optim.swa_utils.update_bn(loader, model) on it"
        )
        return [UserWarning(message)] if stale else []

    def _model(self) -> nn.Module:
        given, weights = self._active.choice.model, self._active.coverage.weights
        return unwrapped(owning_models(weights)[-1] if given is None else given)

    def _constrained(self) -> set[Tensor]:
        return {entry.param for entry in self._active.constrained_parameters(frozen=True)}

    def _watched(self, modules: Iterable[nn.Module], inner: bool) -> list[RecentBatches]:
        params = self._constrained()
        return [
            RecentBatches(module, inner)
            for module in modules
            if any(map(_has_statistics, module.modules()))
            and not params.isdisjoint(module.parameters())
            and not isinstance(module, torch.jit.ScriptModule)  # which takes no hooks
        ]

    def _if_called(self, part: RecentBatches) -> list[RecentBatches]:
        if part.calls() or (module := part.module()) is None or not module.training:
            return [part]
        return self._watched(module.children(), inner=True) or [part]

    def _following(self, cut: Sequence[Tensor]) -> dict[nn.Module, str]:
        """The norms that learn statistics and may follow these tensors, with their names."""
        tensors, found = set(cut), {}
        follows = any(self._active.coverage.weight(param).is_normed for param in cut)
        for name, module in self._model().named_modules():
            follows = follows or not tensors.isdisjoint(module.parameters(recurse=False))
            if follows and _has_statistics(module) and module not in self._frozen:
                found[module] = name
        return found


def _has_statistics(module: nn.Module) -> bool:
    return bool(getattr(module, "track_running_stats", False))


def _measure(
    module: nn.Module,
    state: Mapping[str, Tensor],
    norms: Mapping[str, nn.Module],
    calls: Iterable[Call],
) -> bool:
    """Set the norms' statistics in `state` to their mean over the calls, if any of those runs.

    The module runs with the tensors of `state` in place of its own, and in eval mode: so it draws
    no random numbers, changes no other buffer, and a `SyncBatchNorm` waits for no other rank.
    """
    own = dict(module.named_parameters(remove_duplicate=False)) | dict(module.named_buffers())
    keys = [f"{name}.running_{moment}" for name in norms for moment in ("mean", "var")]
    weight, ran = next(module.parameters()), False
    with ExitStack() as stack, EAGER, plain_mode(weight.device):
        trial = {name: x.to(own[name], copy=name in keys) for name, x in state.items()}
        seen = Counter[nn.Module]()
        for norm in norms.values():
            stack.enter_context(norm.register_forward_pre_hook(partial(_learn, seen)))
        for part in module.modules():  # not by eval(), in which an adapter may merge its weights
            stack.callback(setattr, part, "training", part.training)
            part.training = False
        if sharded := sharded_modules(module):  # the ranks must make equally many calls
            calls = islice(cycle(calls), MAX_KEPT_BATCHES)
            stack.callback(reshard, sharded)
        for call in calls:
            with suppress(Exception):  # such as a forward pass that works only in training mode
                args, kwargs = tree_map_only(Tensor, partial(_input_for, weight), call)
                torch.func.functional_call(module, trial, args, kwargs, tie_weights=False)
                ran = True
    for key in keys if ran else ():
        with torch.inference_mode(state[key].is_inference()):
            state[key].copy_(trial[key])
    return ran


def _learn(seen: Counter[nn.Module], norm: Any, args: Collection[Tensor]) -> None:
    """Add a batch to the norm's statistics, before it normalises that batch by them."""
    (x,) = args
    seen[norm] += len(x)
    update = F.instance_norm if "Instance" in type(norm).__name__ else F.batch_norm
    mean, variance = norm.running_mean, norm.running_var
    update(x.to(mean.dtype), mean, variance, None, None, True, len(x) / seen[norm])


def _input_for(weight: Tensor, x: Tensor) -> Tensor:
    """A copy of an input, for a model that may have moved, and now runs without autocast."""
    return x.to(weight.device, weight.dtype if x.is_floating_point() else x.dtype, copy=True)
