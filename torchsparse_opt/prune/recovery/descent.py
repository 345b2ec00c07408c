"""Adam on a fixed support, with a learning rate derived from the loss (Polyak's step size).

A weight moves in proportion to the mean size of its tensor's non-zeros. The common factor is
Polyak's step, loss / slope (Loizou et al. 2021), which applies because a student that equals its
teacher has no loss. So the steps are small where pruning did little harm, where the model is
sensitive, and where small batches make the gradient noisy. Unlike in the paper, the slope is that
of a step by the gradient's signs, loss and slope are running means, and the rate is warmed up and
then falls linearly to zero.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsparse_opt.linalg.counting import count_nonzero
from torchsparse_opt.prune.calibration.placement import Placement

MAX_RELATIVE_STEP = 0.1  # cap on the learning rate, as a share of a weight's typical size
WARMUP_SHARE = 0.1  # share of the steps over which the learning rate rises
EMA_DECAY = 0.9  # decay factor of the running means of loss and slope
#: A float32 copy, its gradient, Adam's two moments, the mask, and a copy in half precision.
BYTES_PER_WEIGHT = 19


class MaskedAdam:
    """Trains copies of some parameters, in at least float32, for a known number of steps."""

    def __init__(self, parameters: Sequence[Tensor], placement: Placement, steps: int) -> None:
        self.parameters, self.steps, self.taken = parameters, steps, 0
        self.copies = [
            placement.fetch(p).to(torch.promote_types(p.dtype, torch.float32), copy=True)
            for p in parameters
        ]
        self._zeros = [x == 0 for x in self.copies]
        sizes = [x.abs().sum() / count_nonzero(x).clamp(min=1) for x in self.copies]
        self._sizes: list[float] = [float(size) for size in sizes]
        groups = [{"params": [x.requires_grad_()]} for x in self.copies]
        self._adam = torch.optim.Adam(groups, betas=(0.9, 0.95), eps=1e-12, fused=True)
        self._loss = self._slope = 0.0
        # Gradients in float16 would underflow.
        self._scale = 2.0**12 if any(p.dtype == torch.float16 for p in parameters) else 1.0

    def values(self) -> dict[int, Tensor]:
        """The trained copies, cast to their parameters' dtypes and keyed by the parameters' ids."""
        return {id(p): x.to(p.dtype) for p, x in zip(self.parameters, self.copies, strict=True)}

    def step(self, loss: Tensor) -> None:
        """Take one step on a loss computed from `values`. The step is skipped on overflow."""
        self.taken += 1
        gradients = torch.autograd.grad(loss * self._scale, self.copies, allow_unused=True)
        with torch.no_grad():
            slope = loss.new_zeros(())
            for x, gradient, zeros, size in zip(
                self.copies, gradients, self._zeros, self._sizes, strict=True
            ):
                if gradient is not None:
                    x.grad = _with_strides_of(x, gradient.to_dense()).masked_fill_(zeros, 0)
                    slope += size * x.grad.abs().sum()
            if 0 < (total := float(slope)) < math.inf:
                self._update(float(loss), total)
            elif total:
                self._scale = max(1.0, self._scale / 4)
            self._adam.zero_grad()

    def _update(self, loss: float, slope: float) -> None:
        self._loss = EMA_DECAY * self._loss + loss
        self._slope = EMA_DECAY * self._slope + slope / self._scale
        rising = self.taken / max(1.0, WARMUP_SHARE * self.steps)
        falling = 1 - (self.taken - 1) / self.steps
        rate = min(MAX_RELATIVE_STEP, self._loss / self._slope) * min(rising, falling)
        for group, x, size in zip(self._adam.param_groups, self.copies, self._sizes, strict=True):
            group["lr"] = rate * size
            if x.grad is not None:
                x.grad /= slope  # normalised, so that no single batch can dominate the run
        self._adam.step()


def _with_strides_of(x: Tensor, gradient: Tensor) -> Tensor:
    """The gradient with the strides of x, which fused Adam requires."""
    return gradient if gradient.stride() == x.stride() else torch.empty_like(x).copy_(gradient)
