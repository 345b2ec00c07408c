"""Detecting calls of `step()` or `load_state_dict()` that bypass the wrapper."""

from collections.abc import Callable
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary, WeakSet, ref

from torch.optim import Optimizer

from .wrapped import without_accelerate


class Guard:
    """Hooks that refuse direct use of a wrapped optimizer. Its wrappers call it in `with guard`.

    All wrappers share one guard. Once they have been used and deleted, direct use is allowed again.
    """

    def __init__(self) -> None:
        self.wrappers: WeakSet[Optimizer] = WeakSet()
        self.used = False
        self.latest: Callable[[], Optimizer | None] = lambda: None
        self._depth = 0

    def __reduce__(self) -> tuple[Any, ...]:
        return Guard, ()  # a copy of a prepared optimizer has none of these wrappers

    def __enter__(self) -> None:
        self._depth += 1
        self.used = True

    def __exit__(self, *error: Any) -> None:
        self._depth -= 1

    def forward(self, prepared: Optimizer, method: str, *args: Any) -> Any:
        """Redirect Accelerate's saving and loading of its prepared optimizer to the wrapper."""
        wrapper = self.latest()
        if self._depth or wrapper is None:
            return getattr(type(prepared), method)(prepared, *args)
        return getattr(wrapper, method)(*args)

    def before_step(self, optimizer: Optimizer, args: Any, kwargs: Any) -> None:
        if self._depth or (self.used and not self.wrappers):
            return
        raise RuntimeError(
            f"step() was called on the {type(optimizer).__name__} that Constrained wraps, which "
            "would ignore the sparsity budget: call step() on the optimizer that Constrained(...) "
            "returned, and pass that one to any trainer or GradScaler"
        )

    def before_loading(self, optimizer: Optimizer, state_dict: dict[str, Any]) -> None:
        if self._depth or not self.wrappers:
            return
        states = state_dict.get("state", {}).values()
        if any(isinstance(state, dict) and "counted" in state for state in states):
            raise ValueError(
                f"the checkpoint is of a run under a budget, which the {type(optimizer).__name__} "
                "inside Constrained cannot resume: call state_dict() and load_state_dict() on the "
                "wrapper. If the wrapper did not save this one, load it before wrapping, which "
                "starts a new schedule from the model's present sparsity"
            )


_guards: WeakKeyDictionary[Optimizer, Guard] = WeakKeyDictionary()


def guard(optimizer: Optimizer, wrapper: Optimizer) -> Guard:
    """The guard of `optimizer`, which `wrapper` now wraps."""
    inner = without_accelerate(optimizer)
    if inner not in _guards:
        _guards[inner] = Guard()
        try:
            inner.register_step_pre_hook(_guards[inner].before_step)
            inner.register_load_state_dict_pre_hook(_guards[inner].before_loading)
        except AttributeError:
            pass  # one that skips Optimizer.__init__, as Lookahead does, has no hooks
    found = _guards[inner]
    found.wrappers.add(wrapper)
    found.used, found.latest = False, ref(wrapper)
    if optimizer is not inner:
        for method in "state_dict", "load_state_dict":
            setattr(optimizer, method, partial(found.forward, optimizer, method))
    return found
