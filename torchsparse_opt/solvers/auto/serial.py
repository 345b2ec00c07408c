"""Exact refits one at a time, for the problems that have no batched ones."""

import math

import torch
from torch import Tensor

from torchsparse_opt.objectives import Objective
from torchsparse_opt.objectives.batch import (
    OPERATION,
    Batch,
    Expansion,
    Fits,
    QuadraticBatch,
    best_of,
    padded,
)
from torchsparse_opt.runtime.evaluations import evaluations_so_far

from .local import Local


def evaluation_work(objective: Objective) -> float:
    """Of a gradient and of the step that follows it, with their overhead."""
    return 60 * OPERATION + 10 * objective.cost


class SerialBatch(Batch):
    """Each support is refitted on the true loss. All share the Hessian of `model`."""

    def options(self, size: int) -> int:
        return 2

    def __init__(self, local: Local, model: QuadraticBatch) -> None:
        super().__init__(local.point, model.indices, local.problem.region)
        self.local, self.model = local, model
        self.evaluation = evaluation_work(local.objective.restrict(model.indices))

    def start(self, inside: Tensor) -> Fits:
        loss, gradient = self.x.new_full((1,), self.point.value), self.point.partial(self.indices)
        return Fits(inside, self.x[inside], loss, padded(gradient)[None])

    def refit(self, inside: Tensor, near: Fits) -> tuple[Fits, Tensor]:
        starts = self.lift(near).repeat_interleave(inside.shape[1], 0)
        inside, before = inside.flatten(0, 1), evaluations_so_far()
        guesses = self.model.start(inside)
        places = torch.arange(len(inside), device=inside.device)[:, None]
        pairs = zip(places, starts, strict=True)
        points = [self.local.refit(self.model, guesses.take(place), x) for place, x in pairs]
        x = padded(torch.stack([point.x[self.indices] for point in points])).gather(1, inside)
        gradients = padded(torch.stack([point.partial(self.indices) for point in points]))
        losses = x.new_tensor([point.value for point in points]).nan_to_num_(math.inf, math.inf)
        self.work += (evaluations_so_far() - before) * self.evaluation
        return best_of(Fits(inside, x, losses, gradients), len(near.x))

    def expand(self, fits: Fits) -> Expansion:
        rows, gradient = self.model.H[fits.inside], fits.cache.nan_to_num(0, 0, 0)
        return Expansion(self.own_factor(fits), rows, gradient, self.model.diagonal)

    def factor(self, inside: Tensor, near: Fits) -> Tensor:
        return self.model.factor(inside, near)

    def refit_work(self, size: int) -> float:
        return (10 + 2 * size) * self.evaluation

    def expand_work(self, size: int) -> float:
        return self.model.expand_work(size)
