"""The base class of optimizers that wrap another."""

from typing import Any

from torch import nn
from torch.optim import Optimizer

from torchsparse_opt.runtime.torch_internals import ForwardsScaling, state_dict_hooks

_SCALER_ATTRIBUTES = ("grad_scale", "found_inf")


def check_params(params: Any) -> None:
    """Raise if a module or an optimizer was passed in place of an optimizer's parameters."""
    got = f"params must be tensors or param groups, got {type(params).__name__}"
    if isinstance(params, nn.Module) and not isinstance(params, nn.ParameterList):
        raise TypeError(f"{got}: pass model.parameters()")
    if isinstance(params, Optimizer):
        raise TypeError(f"{got}: pass model.parameters(), or wrap it in optim.Constrained")


class Wrapper(ForwardsScaling, Optimizer):
    """An optimizer that shares the groups, state and defaults of `optimizer`, with its own hooks.

    They are forwarded rather than assigned, because loading a checkpoint rebinds them.
    """

    _copied: tuple[str, ...] = ("optimizer",)  # the attributes that a copy or pickle takes along

    def __init__(self, optimizer: Optimizer) -> None:
        # Optimizer.__init__ would make new groups; __setstate__ sets up only the hooks.
        self.optimizer = optimizer
        self.__setstate__({})

    @property
    def param_groups(self) -> list[dict[str, Any]]:
        return self.optimizer.param_groups

    @param_groups.setter
    def param_groups(self, groups: list[dict[str, Any]]) -> None:
        self.optimizer.param_groups = groups

    @property
    def state(self) -> Any:
        return self.optimizer.state

    @state.setter
    def state(self, state: Any) -> None:
        self.optimizer.state = state

    @property
    def defaults(self) -> dict[str, Any]:
        return self.optimizer.defaults

    @defaults.setter
    def defaults(self, defaults: dict[str, Any]) -> None:
        self.optimizer.defaults = defaults

    def zero_grad(self, set_to_none: bool = True) -> None:
        self.optimizer.zero_grad(set_to_none)

    def state_dict(self) -> dict[str, Any]:
        for before in state_dict_hooks(self).before_saving:
            before(self)
        state_dict = self._save()
        for after in state_dict_hooks(self).after_saving:
            state_dict = after(self, state_dict) or state_dict
        return state_dict

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        state_dict = dict(state_dict)
        for before in state_dict_hooks(self).before_loading:
            state_dict = before(self, state_dict) or state_dict
        self._load(state_dict)
        for after in state_dict_hooks(self).after_loading:
            after(self)

    def __getstate__(self) -> dict[str, Any]:
        # Not all of __dict__: a scheduler leaves a `step` there that is bound to this object.
        return {name: getattr(self, name) for name in self._copied}

    def _save(self) -> dict[str, Any]:
        return self.optimizer.state_dict()

    def _load(self, state_dict: dict[str, Any]) -> None:
        self.optimizer.load_state_dict(state_dict)

    def _overflowed(self, closure: Any) -> bool:
        """Whether GradScaler has found an overflow, and leaves it to us to skip the step."""
        found = vars(self).get("found_inf")
        if found is not None and closure is not None:
            raise RuntimeError("GradScaler does not support a closure; call scaler.step(optimizer)")
        return found is not None and bool(found)

    def _descend(self, closure: Any) -> Any:
        """Step the wrapped optimizer, passing on the attributes that GradScaler set on this one."""
        lent = {name: vars(self)[name] for name in _SCALER_ATTRIBUTES if name in vars(self)}
        vars(self.optimizer).update(lent)
        try:
            return self.optimizer.step() if closure is None else self.optimizer.step(closure)
        finally:
            for name in lent:
                delattr(self.optimizer, name)
