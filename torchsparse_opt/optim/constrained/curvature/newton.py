"""The curvature of all the constrained layers, and the Newton step that follows a mask update."""

from collections.abc import Iterable

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchsparse_opt.linalg.gram import newton_step
from torchsparse_opt.optim.budget import Budget
from torchsparse_opt.optim.constrained.wrapped import weight_copy_keys
from torchsparse_opt.optim.shards import gathered, local, own_part
from torchsparse_opt.runtime.modes import plain_mode

from .factors import Factors

CURVATURE_STEPS = 5  # steps up to each mask update whose gradients go into the factors
CG_ITERATIONS = 4


class Curvature:
    """The Kronecker `Factors` of the budgets' linear layers and convolutions.

    They live in the optimizer's state, and so a tensor has none before its first step.
    """

    def __init__(self, optimizer: Optimizer, budgets: Iterable[Budget]) -> None:
        self._optimizer = optimizer
        self.factors = {
            param: Factors(param, weight, optimizer.state[param])
            for budget in budgets
            for param, weight in zip(budget.params, budget.weights, strict=True)
            if weight.groups and "support" in optimizer.state.get(param, ())
        }
        for factors in self.factors.values():
            factors.create()

    def gather(self) -> None:
        """Update each layer's factors with its present gradient."""
        for param, factors in self.factors.items():
            if param.grad is not None:
                with plain_mode(param.device):
                    factors.update()

    def refit(self, param: Tensor, old: Tensor, new: Tensor) -> None:
        """Take a Newton step on the `new` support, and the bias, to offset the weights dropped.

        With d the weights that leave the `old` support, the step δ minimises (δ − d)C(δ − d)ᵀ on
        the new one. That is NHTP's step (Zhou et al., 2021, eq. 18) without the gradient on the
        support, which is left to the wrapped optimizer. Regrown weights start from their hidden
        values. The masks are this rank's parts. The weights that leave are not zeroed here.
        """
        if not param.requires_grad:
            return
        factors = self.factors[param]
        with plain_mode(param.device):
            step, shift = _step(factors, old, new)
            self._add(param, factors.part(step))
            if (bias := factors.weight.bias) is not None and bias.requires_grad:
                self._add(bias, own_part(shift.view(bias.shape), bias))

    def _add(self, param: Tensor, change: Tensor) -> None:
        """Add `change` to the parameter, and to any copies of it in the optimizer's state."""
        state = self._optimizer.state.get(param, {})
        for tensor in param, *map(state.get, weight_copy_keys(self._optimizer)):
            if isinstance(tensor, Tensor):
                local(tensor).add_(change.to(tensor.device))


def _step(factors: Factors, old: Tensor, new: Tensor) -> tuple[Tensor, Tensor]:
    """The Newton step for the whole weight, in the factors' shape, and the change of the bias."""
    param, H, mean = factors.param, factors.hessian(), factors.mean()
    values, leaves, stays = (
        factors.matrix(gathered(x, param)) for x in (local(param), old & ~new, new)
    )
    step, shifts = torch.empty_like(values), []
    for some in factors.chunks():
        dropped = values[:, some].to(H.dtype) * leaves[:, some]
        pull, support = factors.split(dropped) @ H, factors.split(stays[:, some])
        step[:, some] = change = factors.join(newton_step(H, pull, support, CG_ITERATIONS))
        shifts.append(dropped.sub_(change) @ mean.mT)
    return step, torch.cat(shifts, 1)
