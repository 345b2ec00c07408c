"""Intercepting a model's linear maps and convolutions at the level of torch functions.

Module hooks would miss the projections inside `nn.MultiheadAttention`, and other weights can be
put in for one run without touching the model.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from torchsparse_opt.runtime.modes import EAGER
from torchsparse_opt.runtime.torch_internals import redispatch

from .products import Call, View, as_call, as_view, function_name


class Stop(BaseException):
    """Ends a forward pass early. Not an `Exception`, which a model might catch."""


class LayerCallMode(TorchFunctionMode):
    """Tells `listener` of every linear map and convolution, before it runs.

    A weight is followed through transposes and casts, and an expert out of its stack.
    `replacements` maps the ids of parameters to the tensors that stand in for them.
    """

    def __init__(
        self, listener: Callable[[Call], None], replacements: Mapping[int, Tensor] | None = None
    ) -> None:
        super().__init__()
        self.listener = listener
        self.replacements = replacements or {}
        self._interleaved = 0
        self._views = WeakIdKeyDictionary()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is F.multi_head_attention_forward:
            return self._attend(func, types, args, kwargs)
        name, view = function_name(func), self.view_of(args[0]) if args else None
        view = view and as_view(name, args, view)
        call = None if view else as_call(func, name, args, kwargs, self.view_of)
        if call is not None:
            self.listener(call := call._replace(interleaved=self._interleaved))
        if self.replacements:
            args = [self.replacements.get(id(x), x) for x in args]
            kwargs = {key: self.replacements.get(id(x), x) for key, x in kwargs.items()}
        result = func(*args, **kwargs)
        if view is None:
            self.after(call, (args, kwargs), result)
        else:
            self._views[result] = view
        return result

    def after(self, call: Call | None, arguments: Any, result: Any) -> None:
        """For subclasses: called after every torch function but those that view a weight."""

    def view_of(self, x: Any) -> View | None:
        """The `View` that x is of a 2-D or 3-D parameter, or None if it is no such view."""
        if isinstance(x, nn.Parameter):
            return View(x) if not nn.parameter.is_lazy(x) and x.ndim in (2, 3) else None
        return self._views.get(x) if self._views and isinstance(x, Tensor) else None

    def _attend(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        self._interleaved = args[0].shape[1] if args[0].ndim == 3 else 1
        try:
            with self:
                return redispatch(func, types, args, kwargs)
        finally:
            self._interleaved = 0


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Eager evaluation at the model's own precision; each module's mode is put back after."""
    modes = [(module, module.training) for module in model.modules()]
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.no_grad())
        for kind in {p.device.type for p in model.parameters()}:
            if torch.amp.is_autocast_available(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        stack.enter_context(EAGER)
        try:
            model.eval()
            yield
        finally:
            for module, training in modes:
                module.training = training


@contextmanager
def intercepted(modules: Mapping[nn.Module, Callable[..., Any]]) -> Iterator[None]:
    """Route each module's `forward(*args)` through `handler(forward, *args)` for a while."""

    def routed(handler: Callable[..., Any], forward: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *args, **kwargs: handler(forward, *args, **kwargs)

    own = {module: vars(module).get("forward") for module in modules}
    try:
        for module, handler in modules.items():
            vars(module)["forward"] = routed(handler, module.forward)
        yield
    finally:
        for module, forward in own.items():
            vars(module).pop("forward", None)
            if forward is not None:
                vars(module)["forward"] = forward
