"""Measuring the running statistics of batch norms anew, after weights were cut outside of a step.

Statistics do not follow from the weights: they take forward passes. So the last batches of the ramp
are kept, and run again.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from itertools import cycle, islice
from typing import Any

import torch
from torch import Tensor, nn

from torchsparse_opt.models import has_statistics, owning_models, smallest_holder, unwrapped
from torchsparse_opt.models.stale import ADVICE, StaleGuard, learn
from torchsparse_opt.optim.coverage import listed, tensors_of
from torchsparse_opt.optim.shards import is_sharded, reshard, sharded_modules
from torchsparse_opt.runtime.modes import EAGER, plain_mode

from .active import ActiveBudgets
from .counterparts import state_in
from .recent_batches import MAX_KEPT_BATCHES, RecentBatches, Replay, takes_hooks


class NormStatistics:
    """Keeps batches while a model with running statistics is on the ramp, to mend cuts by."""

    def __init__(self, active: ActiveBudgets) -> None:
        self._active, self._watching = active, False
        self._batches: RecentBatches | None = None
        self._norms: list[nn.Module] = []
        self._frozen: set[nn.Module] = set()  # the norms that were in eval() at the last step
        self._left_stale = False  # whether a cut since that step could not measure some norm

    def watch(self, ramping: bool) -> None:
        """Add or remove the hooks. The batches stay, for a copy or a checkpoint that is cut."""
        if ramping == self._watching:
            return
        self._watching = ramping
        if self._batches is not None:
            self._batches.stop()
        if ramping and (model := self._normed_model()) is not None:
            self._norms = list(filter(has_statistics, model.modules()))
            self._batches = RecentBatches(self._holder(model), self._constrained())

    def after_step(self) -> None:
        self._left_stale = False
        if self._watching and self._batches is not None:
            self._frozen = {norm for norm in self._norms if not norm.training}
            self._batches.after_step()

    def mend(self, cut: Sequence[Tensor]) -> list[Warning]:
        """Measure the norms that may follow these tensors, and guard those that no batch reaches.

        Returns a warning of the latter, since nothing can guard what the user saves.
        """
        if not cut or (model := self._normed_model()) is None:
            return []
        stale = self._measure(model, cut)
        self._left_stale = bool(stale)
        _guard(stale, model)
        return _warning(stale, f"Before you evaluate or save the model, {ADVICE}")

    def mend_copy(
        self, cut: Sequence[Tensor], copy: Any, theirs: Mapping[Tensor, Tensor], ramping: bool
    ) -> list[Warning]:
        """The same for a copy, given its counterpart of each constrained tensor.

        Args:
            ramping: Whether the copy also lost weights that the model still has.
        """
        if not cut or (model := self._normed_model()) is None:
            return []
        stale = self._measure(model, cut, copy, theirs)
        if not stale or not (ramping or self._left_stale):
            return []  # later, an average is close to the model that it follows
        if isinstance(copy, nn.Module):
            state = state_in(copy, theirs, holder := self._holder(model))
            means = {
                state.get(f"{n}.running_mean") for n, x in holder.named_modules() if x in stale
            }
            norms = ((x, name) for name, x in copy.named_modules() if has_statistics(x))
            _guard({x: name for x, name in norms if x.running_mean in means}, copy)
        advice = "Call torch.optim.swa_utils.update_bn(loader, copy) before you use the copy"
        return _warning(stale, advice)

    def _measure(
        self,
        model: nn.Module,
        cut: Sequence[Tensor],
        copy: Any = None,
        theirs: Mapping[Tensor, Tensor] | None = None,
    ) -> dict[nn.Module, str]:
        """Returns the norms that are still stale, with their names."""
        stale, holder = self._following(model, cut), self._holder(model)
        sharded = theirs is not None and any(map(is_sharded, [*theirs, *theirs.values()]))
        if self._batches is None or sharded:
            return stale
        state = dict(holder.named_buffers()) if theirs is None else state_in(copy, theirs, holder)
        for route in self._batches.routes(holder) if state else ():
            within = stale.keys() & filter(takes_hooks, nn.ModuleList(route.modules).modules())
            if norms := {name: norm for name, norm in holder.named_modules() if norm in within}:
                for norm in _measured(holder, state, norms, route.replays):
                    del stale[norm]
        return stale

    def _normed_model(self) -> nn.Module | None:
        given, coverage = self._active.choice.model, self._active.coverage
        if not coverage.has_norms:
            return None
        model = unwrapped(owning_models(coverage.weights)[-1] if given is None else given)
        return model if any(map(has_statistics, model.modules())) else None

    def _constrained(self) -> set[Tensor]:
        return {entry.param for entry in self._active.constrained_parameters(frozen=True)}

    def _holder(self, model: nn.Module) -> nn.Module:
        """The smallest part of the model with all its constrained tensors and its norms."""
        normed = (p for x in filter(has_statistics, model.modules()) for p in x.parameters())
        return smallest_holder(model, [*self._constrained(), *normed])

    def _following(self, model: nn.Module, cut: Sequence[Tensor]) -> dict[nn.Module, str]:
        """The norms that learn statistics and may follow these tensors, with their names.

        Modules need not run in the order of their definition. Of the norms that are defined
        earlier, only those with weights that are not trained here are taken to run earlier too.
        """
        coverage, tensors, found, later = self._active.coverage, set(cut), {}, False
        normed = any(coverage.weight(param).is_normed for param in cut)
        trained = {p for p in tensors_of(self._active.optimizer.param_groups) if p.requires_grad}
        for name, module in model.named_modules():
            own = set(module.parameters(recurse=False))
            later = later or not tensors.isdisjoint(own)
            follows = later or (normed and own <= trained)
            if follows and has_statistics(module) and module not in self._frozen:
                found[module] = name
        return found


def _guard(stale: Mapping[nn.Module, str], model: nn.Module) -> None:
    for norm, name in stale.items():
        # Statistics that were never learnt described no weights before, either.
        if takes_hooks(norm) and norm.get_buffer("running_mean").any():
            StaleGuard(norm, name, model)


def _warning(stale: Mapping[nn.Module, str], advice: str) -> list[Warning]:
    message = (
        f"weights were cut at once, so the running statistics of {listed([*stale.values()], 3)} "
        f"are stale, and no training batch was at hand to measure them. {advice}"
    )
    return [UserWarning(message)] if stale else []


class _Holding(nn.Module):
    """Lets `functional_call` swap a module's tensors for the length of any function."""

    def __init__(self, held: nn.Module) -> None:
        super().__init__()
        self.held = held

    def forward(self, replay: Replay) -> None:
        replay()


def _measured(
    module: nn.Module,
    state: Mapping[str, Tensor],
    norms: Mapping[str, nn.Module],
    replays: Iterable[Replay],
) -> list[nn.Module]:
    """Set the statistics in `state` of the norms that the replays reach, and return those norms.

    The module runs with the tensors of `state` in place of its own, and in eval mode: so it draws
    no random numbers, and a `SyncBatchNorm` waits for no other rank. It gets copies of the buffers,
    since some change even then, as a quantization observer's do.
    """
    buffers = dict(module.named_buffers())
    own = dict(module.named_parameters(remove_duplicate=False)) | buffers
    keys = {x: [f"{name}.running_mean", f"{name}.running_var"] for name, x in norms.items()}
    seen, ran = Counter[nn.Module](), False
    with ExitStack() as stack, EAGER, plain_mode(next(module.parameters()).device):
        trial = {f"held.{key}": x.to(own[key], copy=key in buffers) for key, x in state.items()}
        for norm in keys:  # so each learns from a batch before it normalises that batch
            stack.enter_context(norm.register_forward_pre_hook(partial(learn, seen)))
        for part in module.modules():  # not by eval(), in which an adapter may merge its weights
            stack.callback(setattr, part, "training", part.training)
            part.training = False
        if sharded := sharded_modules(module):  # the ranks must make equally many calls
            replays = islice(cycle(replays), MAX_KEPT_BATCHES)
            stack.callback(reshard, sharded)
        for replay in replays:
            with suppress(Exception):  # such as a forward pass that works only in training mode
                torch.func.functional_call(_Holding(module), trial, replay, tie_weights=False)
                ran = True
    mended = [x for x in seen if ran and trial[f"held.{keys[x][1]}"].isfinite().all()]
    for key in (key for norm in mended for key in keys[norm]):
        with torch.inference_mode(state[key].is_inference()):
            state[key].copy_(trial[f"held.{key}"])
    return mended
