"""A closure as an objective of `solve`: the constrained tensors, and then the free ones."""

from __future__ import annotations

import warnings
from functools import cached_property, reduce

import torch
from torch import Tensor

from torchsparse_opt.objectives import Objective, Point
from torchsparse_opt.objectives.base import HVP_BATCH_ENTRIES
from torchsparse_opt.objectives.function import MAX_EXACT_DIAGONAL
from torchsparse_opt.runtime.evaluations import check_time, count_evaluations
from torchsparse_opt.runtime.memory import OUT_OF_MEMORY

from .loss import ClosureLoss


class ClosureObjective(Objective):
    """The first `shape.numel()` entries of the loss's parameters are the coefficients.

    The rest are free, as intercepts are. Each evaluation overwrites the parameters.
    """

    def __init__(self, loss: ClosureLoss, shape: torch.Size) -> None:
        self.loss, self.shape, self.device = loss, shape, loss.device
        self.ranks = loss.parallel.ranks
        self.initial = loss.parallel.first(loss.read())
        self.size = len(self.initial)
        self.dtype = reduce(torch.promote_types, (param.dtype for param in loss.params))
        self._twice_differentiable = not loss.calls_backward
        self._batches = True  # until vmap has failed on this closure
        self._graph: tuple[Tensor, int, Tensor] | None = None

    @property
    def eps(self) -> float:
        return self.loss.eps

    def at(self, x: Tensor) -> Point:
        return ClosurePoint(self, x)

    def encode(self, coef: Tensor, intercept: Tensor | None = None) -> Tensor:
        free = self.initial[self.shape.numel() :] if intercept is None else intercept
        return torch.cat([super().encode(coef), free])

    def decode(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        free = x[self.shape.numel() :]
        return super().decode(x)[0], free if len(free) else None

    def install(self, coef: Tensor, free: Tensor | None) -> None:
        """Write the coefficients and the free values to the parameters."""
        self.loss.write(self.encode(coef, free))

    def exact_hvp(self, x: Tensor, v: Tensor) -> Tensor | None:
        """The Hessian at x times each row of v, or None if autograd cannot give it."""
        if not self._twice_differentiable:
            return None
        graph = self._graph
        if graph is None or graph[0] is not x or graph[1] != self.loss.writes:
            self._graph = None
            count_evaluations()
        with self.loss.together():
            product = self._double_backward(x, v)
        self._twice_differentiable = not self.loss.any(product is None)
        if product is None or not self._twice_differentiable:
            self._graph = None
            return None
        return self.loss.parallel.mean(product)

    def _double_backward(self, x: Tensor, v: Tensor) -> Tensor | None:
        if (graph := self._graph) is None:
            self.loss.write(x)
            loss = self.loss.call()
        try:
            slope = self._slope(loss) if graph is None else graph[2]
            self._graph = x, self.loss.writes, slope
            rows = max(1, HVP_BATCH_ENTRIES // max(1, self.loss.activations))
            return torch.cat([self._products(slope, chunk) for chunk in v.split(rows)])
        except OUT_OF_MEMORY:
            raise
        except RuntimeError:  # compiled models and many fused kernels have no second derivative
            return None

    def _slope(self, loss: Tensor) -> Tensor:
        with torch.enable_grad():
            params = self.loss.params
            return self.loss.joined(
                torch.autograd.grad(loss, params, create_graph=True, allow_unused=True)
            )

    def _products(self, slope: Tensor, v: Tensor) -> Tensor:
        def product(row: Tensor) -> Tensor:
            check_time()
            params = self.loss.params
            parts = torch.autograd.grad(slope, params, row, retain_graph=True, allow_unused=True)
            return self.loss.joined(parts)

        if len(v) > 1 and self._batches:
            try:
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "There is a performance drop")
                    return torch.func.vmap(product)(v)
            except RuntimeError:
                self._batches = False
        return torch.stack([product(row) for row in v])


class ClosurePoint(Point):
    objective: ClosureObjective

    @cached_property
    def _evaluation(self) -> tuple[float, Tensor]:
        count_evaluations()
        self.objective.loss.write(self.x)
        evaluation = self.objective.loss.evaluate()
        return evaluation.value, evaluation.gradient

    @cached_property
    def value(self) -> float:
        return self._evaluation[0]

    @cached_property
    def gradient(self) -> Tensor:
        return self._evaluation[1]

    @cached_property
    def diagonal(self) -> Tensor | None:
        return self.hessian().diagonal() if self.objective.size <= MAX_EXACT_DIAGONAL else None

    def _hvp(self, v: Tensor) -> Tensor:
        product = self.objective.exact_hvp(self.x, v)
        # At a nonsmooth point, or the edge of the loss's domain, take the curvature to be zero.
        return (super()._hvp(v) if product is None else product).nan_to_num(0, 0, 0)
