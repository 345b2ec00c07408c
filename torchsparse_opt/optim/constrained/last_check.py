"""Logging a warning if a model is over budget when its optimizer is deleted or the program ends.

Outside a `with` block, an optimizer is not told when training stops, so this is the first moment
at which it can know. The message is logged, because a finalizer must not raise and
`warnings.warn` may.
"""

import atexit
import logging
from contextlib import suppress
from weakref import WeakSet

from torch import Tensor

from torchsparse_opt.optim.shards import is_sharded
from torchsparse_opt.runtime.torch_internals import version

from .active import ActiveBudgets
from .masks.select import allows

_log = logging.getLogger(__name__)
_ADVICE = (
    "If these weights are the result of the run, train inside `with optimizer:`, or call "
    "optimizer.finish() before saving them; with a Trainer, use the SparsityCallback of "
    "torchsparse_opt.integrations"
)


class LastCheck:
    """Tracks writes to the weights since the last step, and checks the budget when it is deleted.

    Only its optimizer refers to it, so the two are deleted together.
    """

    def __init__(self, active: ActiveBudgets) -> None:
        self._active = active
        self._versions: dict[Tensor, tuple[int, int]] = {}
        self._shortfall: str | None = None
        _alive.add(self)

    def record(self, shortfall: str | None) -> None:
        """Record the weights' versions, and why the budget does not hold yet (None if it does)."""
        self._shortfall = shortfall
        self._versions = {
            p: _write_version(p) for budget in self._active.budgets for p in budget.params
        }

    def forget(self) -> None:
        self._versions = {}

    def written(self) -> list[Tensor]:
        """The budgets' tensors that something else may have written since `record`."""
        params = (param for budget in self._active.budgets for param in budget.params)
        return [param for param in params if self._versions.get(param) != _write_version(param)]

    def run(self) -> None:
        with suppress(Exception):  # the device, or the interpreter, may be shutting down
            if finding := self._finding():
                _log.warning("%s. %s", finding, _ADVICE)
        self.forget()

    __del__ = run

    def _finding(self) -> str | None:
        """The message to log, or None. Reads the weights only if overwritten and not sharded."""
        versions = self._versions
        if not versions or not self.written():
            return self._shortfall if versions else None
        if not any(map(is_sharded, versions)) and not all(
            allows(budget, budget.nonzero()) for budget in self._active.current()
        ):
            return (
                "the model is over its sparsity budget: its weights were changed after the last "
                "step of Constrained, perhaps by loading an earlier checkpoint"
            )
        return None


def _write_version(param: Tensor) -> tuple[int, int]:
    """A fingerprint that changes with any write in place, and with an assignment to `.data`."""
    return version(param), 0 if is_sharded(param) else param.data_ptr()


_alive: WeakSet[LastCheck] = WeakSet()


@atexit.register
def _run_all() -> None:
    for check in list(_alive):
        check.run()
