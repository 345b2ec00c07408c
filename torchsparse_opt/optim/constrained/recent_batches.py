"""Keeping the last few batches on which a model was trained, though an optimizer is given none."""

import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.weak import WeakTensorKeyDictionary

from torchsparse_opt.runtime.torch_internals import (
    register_uncopied_hook,
    register_uncopied_pre_hook,
    tree_leaves,
    tree_map_only,
    version,
)

MAX_KEPT_BATCHES = 16  # about as many as a batch norm with the default momentum remembers
MAX_KEPT_BYTES = 64 << 20  # the last batch is kept whatever its size
Call = tuple[tuple[Any, ...], dict[str, Any]]
Replay = Callable[[], object]  #: one forward pass on a kept batch


class Route(NamedTuple):
    modules: Sequence[nn.Module]  #: those that the replays call
    replays: Sequence[Replay]


class RecentBatches:
    """The last batches of a model in training, until `stop()`, and the ways to run them again.

    A module that is not called during a step gives way to its children. That happens if the user
    calls its `forward`, or its parts. A part's input counts as data only until a constrained part
    has run in that step: later ones, even if detached, may go out of date when weights are cut.

    The hooks go when this is garbage collected, and are in no copy or pickle of the model.
    """

    def __init__(self, model: nn.Module, constrained: set[Tensor]) -> None:
        self._constrained, self._flow = constrained, _Flow()
        self._parts = list(self._watched([model], inner=False))

    def stop(self) -> None:
        for part in self._parts:
            part.stop()

    def after_step(self) -> None:
        self._parts = [found for part in self._parts for found in self._if_called(part)]
        self._flow.computed = False

    def routes(self, model: nn.Module) -> Iterator[Route]:
        """Ways to run the batches through the model or its parts, best first. Any may fail."""
        found = ((part.module(), part.calls()) for part in self._parts)
        fed = {module: calls for module, calls in found if calls and module is not None}
        for chain in *((module,) for module in fed), *self._flow.longest_chains():
            if chain[0] in fed:
                yield Route(chain, [partial(_run_chain, model, chain, x) for x in fed[chain[0]]])
        if fed and model not in fed:
            steps = (
                dict(zip(fed, x, strict=True))
                for x in zip(*map(reversed, fed.values()), strict=False)
            )
            yield Route([model], [partial(_run_fed, model, calls) for calls in steps])

    def _watched(self, modules: Iterable[nn.Module], inner: bool) -> Iterator["_Part"]:
        for module in modules:
            if type(module).forward is nn.Module.forward:
                yield from self._watched(module.children(), inner=True)
            elif takes_hooks(module):
                changes = not self._constrained.isdisjoint(module.parameters())
                yield _Part(module, _Keeper(self._flow if inner else None, changes))

    def _if_called(self, part: "_Part") -> list["_Part"]:
        module = part.module()
        if part.calls() or part.called or module is None or not module.training:
            return [part]
        return list(self._watched(module.children(), inner=True)) or [part]


class _Part:
    """Copies of the arguments of a module's last calls."""

    def __init__(self, module: nn.Module, hook: "_Keeper") -> None:
        self.module, self._hook, hooks = weakref.ref(module), hook, ExitStack()
        hooks.enter_context(register_uncopied_pre_hook(module, hook))
        if hook.flow is not None:
            hooks.enter_context(register_uncopied_hook(module, hook.flow.extend))
        self.stop = weakref.finalize(self, hooks.close)

    @property
    def called(self) -> bool:
        return self._hook.called

    def calls(self) -> deque[Call]:
        """Read it after each step, before the next batch can overwrite a compiled call's."""
        if self._hook.compiled is not None:
            self._hook.keep(self._hook.compiled)
            self._hook.compiled = None
        return self._hook.kept


class _Keeper:
    """The hook of a model, or with a `flow` that of a part, which a cut `changes` or not."""

    def __init__(self, flow: "_Flow | None", changes: bool) -> None:
        self.flow, self._changes, self.called = flow, changes, False
        self.kept = deque[Call](maxlen=MAX_KEPT_BATCHES)
        self.compiled: Call | None = None

    def __call__(self, module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        if module.training and torch.is_grad_enabled():
            if self.flow is not None and self.flow.computed:
                self.called = True
            elif torch.compiler.is_compiling():  # which traces an assignment without a graph break
                self.compiled = args, kwargs
            else:
                self.keep((args, kwargs))
        if self.flow is not None and self._changes and module.training:
            self.flow.computed = True

    def keep(self, call: Call) -> None:
        tensors = [leaf for leaf in tree_leaves(call) if isinstance(leaf, Tensor)]
        if self.flow is not None and any(tensor.requires_grad for tensor in tensors):
            self.called = True
            return
        size = sum(tensor.numel() * tensor.element_size() for tensor in tensors)
        while self.kept and size * (len(self.kept) + 1) > MAX_KEPT_BYTES:
            self.kept.popleft()
        self.kept.append(tree_map_only(Tensor, lambda tensor: tensor.detach().clone(), call))


class _Flow:
    """Notes which parts run on nothing but another's output, as in `decoder(encoder(x))`."""

    def __init__(self) -> None:
        self.computed = False  #: whether a constrained part has run in this step
        self._makers = WeakTensorKeyDictionary()  # for an output: its version, and its chain
        self._chains: dict[nn.Module, tuple[nn.Module, ...]] = {}  # by their last part

    def extend(self, module: nn.Module, args: Any, kwargs: Any, output: Any) -> None:
        if torch.compiler.is_compiling() or not (module.training and torch.is_grad_enabled()):
            return
        chain: tuple[nn.Module, ...] = (module,)
        if len(args) == 1 and not kwargs and isinstance(args[0], Tensor):
            made, before = self._makers.get(args[0], (None, ()))
            if before and made == version(args[0]):
                self._chains[module] = chain = (*before, module)
        if isinstance(output, Tensor) and not output.is_inference():
            self._makers[output] = version(output), chain

    def longest_chains(self) -> list[tuple[nn.Module, ...]]:
        return sorted(self._chains.values(), key=len, reverse=True)


def takes_hooks(module: nn.Module) -> bool:
    return not isinstance(module, torch.jit.ScriptModule)


def _run_fed(model: nn.Module, calls: Mapping[nn.Module, Call]) -> None:
    """Run a model whose own arguments are unknown, on those of the first part that got data.

    Its `forward` would prepare the data a second time. So the parts are given what they got before,
    and the model itself NaN, which spoils any statistics that the data reach in another way.
    """
    waiting = dict(calls)

    def feed(part: nn.Module, *_: Any) -> Call:
        return _copy_for(model, waiting.pop(part))  # which raises if the part runs twice

    def spoiled(x: Tensor) -> Tensor:
        return x.fill_(torch.nan) if x.is_floating_point() else x

    args, kwargs = tree_map_only(Tensor, spoiled, _copy_for(model, next(iter(calls.values()))))
    with ExitStack() as hooks:
        for part in calls:
            hooks.enter_context(part.register_forward_pre_hook(feed, with_kwargs=True))
        model(*args, **kwargs)


def _run_chain(model: nn.Module, chain: Sequence[nn.Module], call: Call) -> None:
    args, kwargs = _copy_for(model, call)
    for module in chain:
        args, kwargs = (module(*args, **kwargs),), {}


def _copy_for(model: nn.Module, call: Call) -> Call:
    """A copy of the arguments, for a model that may have moved, and now runs without autocast."""
    weight = next(model.parameters())

    def moved(x: Tensor) -> Tensor:
        return x.to(weight.device, weight.dtype if x.is_floating_point() else x.dtype, copy=True)

    return tree_map_only(Tensor, moved, call)
