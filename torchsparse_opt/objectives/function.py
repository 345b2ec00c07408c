"""Any loss that autograd can differentiate."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import nullcontext
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsparse_opt.runtime.evaluations import check_time, count_evaluations
from torchsparse_opt.runtime.inputs import as_tensor, float_dtype

from .base import Objective, Point, pick

MAX_EXACT_DIAGONAL = 256  # coordinates up to which the whole Hessian is cheap


class Function(Objective):
    """`fn(x)`, a scalar, for x with the shape, dtype and device of `like`.

    The values of `like` are not used: a search starts from zero, or from `init=`. The loss need
    not be convex or smooth, and may be NaN or infinite outside its domain.
    """

    def __init__(self, fn: Callable[[Tensor], Tensor], like: Any) -> None:
        if not callable(fn):
            raise TypeError(f"fn must be a function from a tensor to a scalar, got {fn!r}")
        if isinstance(like, int):
            raise TypeError(f"like must be a tensor, not a size: pass torch.zeros({like})")
        like = as_tensor(like, "like")
        if not like.numel():
            raise ValueError(f"like has no entries: its shape is {tuple(like.shape)}")
        self.fn = fn
        self.shape, self.size = like.shape, like.numel()
        self.dtype, self.device = float_dtype(like.dtype), like.device
        self._mode: Callable[[], Any] = nullcontext
        self.batches = True  # until vmap has failed on this function

    @property
    def eps(self) -> float:
        return torch.finfo(self.dtype).eps

    def at(self, x: Tensor) -> Point:
        return FunctionPoint(self, x)

    def evaluate(self, leaf: Tensor) -> Tensor:
        """The checked loss, with its graph."""
        try:
            with torch.enable_grad(), self._mode():
                loss = self.fn(leaf.view(self.shape).clone())
        except RuntimeError as error:
            if "Inference tensors" not in str(error) or self._mode is _CopyInferenceTensors:
                raise
            self._mode = _CopyInferenceTensors
            return self.evaluate(leaf)
        if isinstance(loss, float) and not math.isfinite(loss):  # outside its domain
            with torch.enable_grad():
                return leaf.sum() * 0 + loss
        if not isinstance(loss, Tensor):
            raise TypeError(
                f"the loss must be a torch tensor, got {type(loss).__name__}: compute it with "
                "torch operations, without .item() or numpy"
            )
        if loss.numel() != 1:
            raise ValueError(
                f"the loss must be a scalar, got shape {tuple(loss.shape)}: take its mean or sum"
            )
        return loss


class FunctionPoint(Point):
    objective: Function

    def __init__(self, objective: Function, x: Tensor) -> None:
        super().__init__(objective, x)
        count_evaluations()
        self.leaf = x.to(objective.dtype, copy=True).requires_grad_()
        self.loss = objective.evaluate(self.leaf)

    @cached_property
    def value(self) -> float:
        return float(self.loss.detach())

    @cached_property
    def slope(self) -> Tensor:
        """The gradient, with its own graph."""
        return self._differentiate(create_graph=True)

    def _differentiate(self, create_graph: bool) -> Tensor:
        slope = None
        if self.loss.requires_grad:
            (slope,) = torch.autograd.grad(
                self.loss, self.leaf, None, True, create_graph, allow_unused=True
            )
        if slope is None:
            raise ValueError(
                "the loss does not depend on the parameters: compute it from the tensor that is "
                "passed in, without .detach(), .item(), numpy or torch.no_grad()"
            )
        return slope

    @cached_property
    def gradient(self) -> Tensor:
        return self._differentiate(create_graph=False).detach().to(self.x.dtype)

    @cached_property
    def diagonal(self) -> Tensor | None:
        return self._whole.diagonal() if self.objective.size <= MAX_EXACT_DIAGONAL else None

    def hessian(self, rows: Tensor | None = None, cols: Tensor | None = None) -> Tensor:
        if "_whole" not in vars(self):
            return self._whole if rows is None and cols is None else super().hessian(rows, cols)
        return pick(pick(self._whole, rows).T, cols).T

    @cached_property
    def _whole(self) -> Tensor:
        return super().hessian()

    def _hvp(self, v: Tensor) -> Tensor:
        if not self.slope.requires_grad:
            return torch.zeros_like(v)
        try:
            product = self._double_backward(v.to(self.leaf.dtype)).to(v.dtype)
        except RuntimeError as error:
            if not any(sign in str(error) for sign in ("not implemented", "differentiate twice")):
                raise
            product = super()._hvp(v)
        # At a nonsmooth point, such as a norm at zero, the curvature is taken to be zero.
        return product.nan_to_num(0, 0, 0)

    def _double_backward(self, v: Tensor) -> Tensor:
        def product(row: Tensor) -> Tensor:
            check_time()
            (image,) = torch.autograd.grad(
                self.slope, self.leaf, row, retain_graph=True, allow_unused=True
            )
            return torch.zeros_like(row) if image is None else image

        if len(v) > 1 and self.objective.batches:
            try:
                return torch.func.vmap(product)(v)
            except (RuntimeError, UserWarning):
                self.objective.batches = False
        return torch.stack([product(row) for row in v])


class _CopyInferenceTensors(TorchFunctionMode):
    """Lets autograd through a function whose data was created under `torch.inference_mode`."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        def usable(value: Any) -> Any:
            return value.clone() if isinstance(value, Tensor) and value.is_inference() else value

        return func(*map(usable, args), **{k: usable(v) for k, v in (kwargs or {}).items()})
