"""Safeguards for pruned neurons before a batch norm, which divides by their standard deviation.

A neuron that has lost most or all of its weights has almost no variance, which does two harms.

- The gradient of its dropped weights is hundreds of times too large. They would return in place of
  useful ones, and a clipping of the gradient's norm would stop all learning.
- In training the norm subtracts its bias, whose gradient is then rounding noise, along which Adam
  moves at full speed. In `eval()` the running mean lags, and the gap is divided by almost zero.
"""

import weakref
from collections.abc import Collection, Iterable

import torch
from torch import Tensor

from torchsparse_opt.linalg.topk import masked_median
from torchsparse_opt.models import Layout
from torchsparse_opt.optim.budget import Budget
from torchsparse_opt.optim.shards import gathered, is_sharded, local, own_part
from torchsparse_opt.optim.weights import Weight
from torchsparse_opt.runtime.torch_internals import foreach_copy_, foreach_lerp_

from .masks.state import MaskStates


class NormedNeurons:
    """Caps the gradients of neurons before a batch norm, and freezes the biases of empty ones.

    It is valid for one set of supports, and its hooks are removed when it is garbage collected.
    If the weights are sharded, all ranks must build it.
    """

    def __init__(self, budgets: Iterable[Budget], states: MaskStates) -> None:
        supports = dict(zip(states.params, states.supports, strict=True))
        self._caps: dict[Tensor, _GradientCap] = {}
        self._biases, self._moving = [], []
        for budget in budgets:
            for param, weight in zip(budget.params, budget.weights, strict=True):
                if not (weight.is_normed and param in supports):
                    continue
                self._caps[param] = cap = _GradientCap(supports[param], weight.layout)
                if param.requires_grad:
                    weakref.finalize(self, param.register_post_accumulate_grad_hook(cap).remove)
                if (bias := weight.bias) is not None:
                    live = live_neurons(param, weight, supports[param])
                    self._biases.append(bias)
                    self._moving.append(own_part(live.to(bias.dtype), bias))
        self._before = [local(bias).clone() for bias in self._biases]

    def before_update(self, written: Collection[Tensor]) -> None:
        """Cap gradients that the hooks missed, and save the biases.

        `written` are the tensors that something else has changed since the last step.
        """
        for param, cap in self._caps.items():
            if cap.acted is None or param in written:
                cap.apply(param, False if cap.acted is None else cap.acted)
        if self._biases:
            foreach_copy_(self._before, list(map(local, self._biases)))

    def after_update(self) -> None:
        if self._biases:
            biases = list(map(local, self._biases))
            foreach_lerp_(self._before, biases, self._moving)
            foreach_copy_(biases, self._before)

    def after_step(self) -> None:
        for param, cap in self._caps.items():
            cap.record_checksum(param)


def live_neurons(param: Tensor, weight: Weight, support: Tensor) -> Tensor:
    """Whether each of a layer's neurons has a weight in the support. All ranks must call it."""
    return weight.layout.oriented(gathered(support, param)).flatten(1).any(1)


class _GradientCap:
    """Scales the gradient of each neuron's dropped weights down to that of the median neuron.

    An empty neuron gets none, and so stays empty. As a hook it acts before any clipping, but only
    on weights that are as `record_checksum` saw them: another optimizer may have taken them over.
    """

    def __init__(self, support: Tensor, layout: Layout) -> None:
        self._support, self._layout = support, layout
        self._checksum: Tensor | None = None
        self.acted: Tensor | None = None  #: whether the hook applied the cap; None if not called

    def record_checksum(self, param: Tensor) -> None:
        self._checksum, self.acted = _checksum(param), None

    def __call__(self, param: Tensor) -> None:
        checksum = _checksum(param)
        self._checksum = checksum if self._checksum is None else self._checksum
        self.acted = checksum == self._checksum.to(checksum.device)
        self.apply(param, ~self.acted)

    @torch.no_grad()
    def apply(self, param: Tensor, spared: Tensor | bool) -> None:
        way = Layout() if is_sharded(param) else self._layout  # a shard has only its own rows
        if param.grad is None or not (gradient := local(param.grad)).numel():
            return
        rows, kept = way.oriented(gradient), way.oriented(self._support.to(gradient.device))
        norms, alive = rows.flatten(1).float().norm(dim=1), kept.flatten(1).any(1)
        factors = (masked_median(norms, alive) / norms).nan_to_num_(0, 1).clamp_(max=1) * alive
        spread = factors.to(rows).view(-1, *[1] * (rows.ndim - 1)).where(~(kept | spared), 1)
        gradient.mul_(way.stored(spread, gradient.shape))


def _checksum(param: Tensor) -> Tensor:
    return local(param).sum(dtype=torch.float32)
