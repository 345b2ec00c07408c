"""Support for, or refusal of, optimizers that keep weights or state in unusual places."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from torch.optim import ASGD, Optimizer

from torchsparse_opt.optim.wrapper import Wrapper
from torchsparse_opt.runtime.torch_internals import is_stepped_in_backward

# State keys of weight copies that an optimizer writes back to the parameters, by kind of optimizer.
_SCHEDULE_FREE_KEYS = ("z", "x", "y")
_LOOKAHEAD_KEYS = ("slow_buffer", "slow_params", "slow_param", "cached_params", "lookahead_params")
_MASTER_KEYS = ("master_param", "master_weight")

_IN_BACKWARD = "it updates the weights during backward(), where no step() can constrain them"
_REFUSED = {
    "ZeroRedundancyOptimizer": "each rank holds the state of only some tensors, and saves only "
    "that. Wrap the plain optimizer under DDP, or shard with fully_shard",
    "PostLocalSGDOptimizer": "its ranks hold different weights, and would choose different "
    "supports. Wrap the plain optimizer under DDP",
    "LayerWiseDummyOptimizer": _IN_BACKWARD,
}


def check_wrappable(optimizer: Any) -> None:
    if isinstance(optimizer, Wrapper):
        raise TypeError(
            f"{type(optimizer).__name__} keeps a budget by itself: use it alone, or wrap a torch "
            "optimizer such as AdamW"
        )
    if not isinstance(optimizer, Optimizer):
        raise TypeError(
            "optimizer must be a torch optimizer, such as torch.optim.AdamW(model.parameters()); "
            f"got {optimizer!r:.80}"
        )
    inner = without_accelerate(optimizer)
    if reason := _refusal_reason(inner):
        raise TypeError(f"Constrained cannot wrap {type(inner).__name__}: {reason}")


def weight_copy_keys(optimizer: Optimizer) -> tuple[str, ...]:
    """The keys under which the optimizer's state holds a copy of the weights."""
    inner = without_accelerate(optimizer)
    own = _SCHEDULE_FREE_KEYS if _is_schedule_free(inner) else ("ax",) * isinstance(inner, ASGD)
    present = {key for state in inner.state.values() if isinstance(state, dict) for key in state}
    return tuple(key for key in (*own, *_LOOKAHEAD_KEYS, *_MASTER_KEYS) if key in present)


@contextmanager
def watching(optimizer: Optimizer) -> Iterator[Callable[[], bool]]:
    """Yield a function that says whether a `step()` inside this context updated the weights.

    Accelerate's wrapper does not while it accumulates gradients, or when they have overflowed.
    """
    inner = without_accelerate(optimizer)
    if inner is optimizer:
        yield lambda: True
        return
    updates: list[bool] = []
    with inner.register_step_post_hook(
        lambda *_: updates.append(not getattr(inner, "found_inf", False))
    ):
        yield lambda: any(updates)


def is_accumulating(optimizer: Any) -> bool:
    """Whether this is Accelerate's wrapper, in the middle of gradient accumulation."""
    is_prepared = without_accelerate(optimizer) is not optimizer
    return is_prepared and not optimizer.gradient_state.sync_gradients


def _refusal_reason(optimizer: Optimizer) -> str | None:
    for kind in type(optimizer).__mro__:
        if kind.__name__ in _REFUSED:
            return _REFUSED[kind.__name__]
    params = [param for group in optimizer.param_groups for param in group["params"]]
    hooked = any(map(is_stepped_in_backward, params))
    if hooked or hasattr(optimizer, "fused_backward"):
        return _IN_BACKWARD
    if isinstance(getattr(optimizer, "defaults", {}).get("constraint"), bool | str):
        return 'it has its own use for the key "constraint" of its param groups'
    if getattr(optimizer, "param_groups_master", None):
        return "it keeps master weights outside its state. Turn those off, or use torch.optim.AdamW"
    if callable(getattr(optimizer, "eval", None)) and not _is_schedule_free(optimizer):
        return "its eval() puts other weights into the model, which the budget would not reach"
    if params and not _saves_its_state(optimizer, params[0]):
        return "its state_dict() leaves out optimizer.state, so a checkpoint would lose the masks"
    return None


def _saves_its_state(optimizer: Optimizer, param: Any) -> bool:
    """Whether an entry in `optimizer.state` reaches the checkpoint in torch's form."""
    if type(optimizer).state_dict is Optimizer.state_dict:
        return True
    marker, existed = "constrained_probe", param in optimizer.state
    optimizer.state.setdefault(param, {})[marker] = True
    try:
        saved = optimizer.state_dict()
        states = saved["state"].values() if {"state", "param_groups"} <= saved.keys() else ()
        return any(marker in state for state in states)
    except KeyError:  # it read our probe entry, and missed keys that its first step will add
        return True
    finally:
        optimizer.state.get(param, {}).pop(marker, None)
        if not existed:
            optimizer.state.pop(param, None)


def _is_schedule_free(optimizer: Optimizer) -> bool:
    return any("ScheduleFree" in kind.__name__ for kind in type(optimizer).__mro__)


def without_accelerate(optimizer: Any) -> Optimizer:
    while type(optimizer).__name__ == "AcceleratedOptimizer":
        optimizer = optimizer.optimizer
    return optimizer
