"""Adam on a fixed support, at a rate that follows from the loss.

A weight moves in proportion to the mean size of its tensor's non-zeros. The common factor is a
share of Polyak's step, loss / slope, which applies because a student that equals its teacher has
no loss (Loizou et al. 2021). So the steps are small where pruning did little harm, where the
model is sensitive, and where small batches make the gradient noisy.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsparse_opt.prune.calibration.placement import Placement

POLYAK_SHARE = 1.0
LARGEST_STEP = 0.1  # as a share of a weight's typical size
WARM_UP = 0.1  # of the steps
MEMORY = 0.9  # of the running means of loss and slope
#: For each weight: a float32 copy, its gradient, Adam's two moments, and the mask.
BYTES_PER_WEIGHT = 17


class Descent:
    """Trains copies of some parameters, in at least float32, for a known number of steps."""

    def __init__(self, parameters: Sequence[Tensor], placement: Placement, steps: int) -> None:
        self.parameters, self.steps, self.taken = parameters, steps, 0
        self.copies = [
            placement.fetch(p).to(torch.promote_types(p.dtype, torch.float32), copy=True)
            for p in parameters
        ]
        self._masks = [x != 0 for x in self.copies]
        sizes = [x.abs().sum() / x.count_nonzero().clamp(min=1) for x in self.copies]
        self._sizes: list[float] = [float(size) for size in sizes]
        groups = [{"params": [x.requires_grad_()]} for x in self.copies]
        self._adam = torch.optim.Adam(groups, betas=(0.9, 0.95), eps=1e-12, fused=True)
        self._loss = self._slope = 0.0
        # Gradients in float16 would underflow.
        self._scale = 2.0**12 if any(p.dtype == torch.float16 for p in parameters) else 1.0

    def values(self) -> dict[int, Tensor]:
        """The copies in the dtypes of their parameters, by the ids of those."""
        return {id(p): x.to(p.dtype) for p, x in zip(self.parameters, self.copies, strict=True)}

    def step(self, loss: Tensor) -> None:
        """Descend on a loss of the `values`. A gradient that overflows is skipped."""
        self.taken += 1
        gradients = torch.autograd.grad(loss * self._scale, self.copies, allow_unused=True)
        with torch.no_grad():
            slope = loss.new_zeros(())
            for x, gradient, mask, size in zip(
                self.copies, gradients, self._masks, self._sizes, strict=True
            ):
                if gradient is not None:
                    x.grad = torch.empty_like(x).copy_(gradient).mul_(mask)
                    slope += size * x.grad.abs().sum()
            del gradients
            if 0 < (total := float(slope)) < math.inf:
                self._update(float(loss), total)
            elif total:
                self._scale = max(1.0, self._scale / 4)
            self._adam.zero_grad()

    def _update(self, loss: float, slope: float) -> None:
        self._loss = MEMORY * self._loss + loss
        self._slope = MEMORY * self._slope + slope / self._scale
        rising = self.taken / max(1.0, WARM_UP * self.steps)
        falling = 1 - (self.taken - 1) / self.steps
        rate = min(LARGEST_STEP, POLYAK_SHARE * self._loss / self._slope) * min(rising, falling)
        for group, x, size in zip(self._adam.param_groups, self.copies, self._sizes, strict=True):
            group["lr"] = max(0.0, rate) * size
            if x.grad is not None:
                x.grad /= slope  # every batch counts alike, so that none can derail the run
        self._adam.step()
