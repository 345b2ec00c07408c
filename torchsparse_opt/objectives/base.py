"""The interface between solvers and losses: `Objective` and `Point`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property

import torch
from torch import Tensor

from torchsparse_opt.runtime.evaluations import check_time
from torchsparse_opt.runtime.memory import check_fits
from torchsparse_opt.runtime.modes import wide_dtype
from torchsparse_opt.runtime.ranks import Ranks

HVP_BATCH_ENTRIES = 2**24  # entries in a batch of Hessian-vector products


class Objective(ABC):
    """A loss, as a function of a flat vector x of *search coordinates* in the wide dtype.

    x holds the coefficients, row-major and multiplied by `scale`, then any intercepts.
    `encode` and `decode` translate from and to the caller's units.
    """

    shape: torch.Size  #: of the coefficients
    size: int  #: of x
    dtype: torch.dtype  #: of results
    device: torch.device
    scale: Tensor | None = None  #: (shape.numel(),), or None for the caller's units
    quadratic: bool = False  #: the Hessian is the same everywhere
    floor: float | None = None  #: a lower bound on the loss, if one is known
    rows: int | None = None  #: observations, if the loss is a sum over some
    ranks: Ranks = Ranks()  #: the processes that evaluate this loss together

    @abstractmethod
    def at(self, x: Tensor) -> Point:
        """The loss and its derivatives at x, each computed when first asked for."""

    def restrict(self, indices: Tensor) -> Objective:
        """The loss as a function of x[indices], with all other coordinates at zero."""
        return Restricted(self, indices)

    @property
    def convex(self) -> bool:
        """Whether the loss is known to be convex."""
        return self.quadratic

    @property
    def eps(self) -> float:
        """The relative rounding error of a value."""
        return torch.finfo(wide_dtype(self.device)).eps

    @property
    def cost(self) -> int:
        """About the multiplications in a gradient."""
        return 1000 * self.size

    def zeros(self) -> Tensor:
        """The search coordinates of the model without coefficients."""
        return torch.zeros(self.size, dtype=wide_dtype(self.device), device=self.device)

    def encode(self, coef: Tensor, intercept: Tensor | None = None) -> Tensor:
        """The search coordinates of a model in the caller's units."""
        x = coef.to(wide_dtype(self.device)).flatten()
        return x if self.scale is None else x * self.scale

    def decode(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """The coefficients and the intercept in the caller's units, still in the wide dtype."""
        coef = x[: self.shape.numel()]
        return (coef if self.scale is None else coef / self.scale).view(self.shape), None

    def total(self, partial: Tensor) -> Tensor:
        """The sum of a tensor over the processes that evaluate this loss together."""
        return self.ranks.total(partial)


class Point(ABC):
    """An objective at one x. A subclass gives `value` and `gradient`, and the rest if it can."""

    def __init__(self, objective: Objective, x: Tensor) -> None:
        self.objective = objective
        self.x = x

    @cached_property
    @abstractmethod
    def value(self) -> float:
        """The loss. It may be NaN or infinite."""

    @cached_property
    @abstractmethod
    def gradient(self) -> Tensor:
        """The gradient, or a subgradient: (size,)."""

    @cached_property
    def diagonal(self) -> Tensor | None:
        """The Hessian's diagonal, or None if it would cost more than a few gradients."""
        return None

    @cached_property
    def rough_diagonal(self) -> Tensor | None:
        """A positive estimate of the diagonal that costs less than a gradient, or None."""
        return self.diagonal

    def partial(self, indices: Tensor) -> Tensor:
        """The gradient's entries at `indices`, which may cost far less than all of them."""
        return self.gradient[indices]

    def hvp(self, v: Tensor) -> Tensor:
        """The Hessian times v (size,), or times each row of v (batch, size)."""
        check_time()
        return self._hvp(v[None])[0] if v.ndim == 1 else self._hvp(v)

    def curvature(self, v: Tensor) -> Tensor:
        """vᵀHv for v (size,). For a sparse v it may cost far less than `hvp`."""
        return v @ self.hvp(v)

    def hessian(self, rows: Tensor | None = None, cols: Tensor | None = None) -> Tensor:
        """The block H[rows, cols], where None stands for all. The caller must not write to it."""
        size = self.objective.size
        rows = torch.arange(size, device=self.x.device) if rows is None else rows
        width = size if cols is None else len(cols)
        check_fits(len(rows), width, rows.device, "a block of the Hessian")
        blocks = [self.x.new_zeros(0, width)]
        for chunk in (
            rows.split(max(1, min(256, HVP_BATCH_ENTRIES // max(1, size)))) if len(rows) else ()
        ):
            block = self.hvp(self.x.new_zeros(len(chunk), size).scatter_(1, chunk[:, None], 1.0))
            blocks.append(block if cols is None else block[:, cols])
        return torch.cat(blocks)

    @cached_property
    def smoothed(self) -> Point | None:
        """This point with a Hessian valid across nonsmooth points; None if none is known."""
        return self if self.objective.quadratic else None

    def extended(self, whole: Objective, indices: Tensor) -> Point:
        """This point of `whole.restrict(indices)` as one of `whole`, reusing what is computed."""
        return whole.at(self.x.new_zeros(whole.size).index_copy_(0, indices, self.x))

    def _hvp(self, v: Tensor) -> Tensor:
        """Hessian-vector products by forward differences of the gradient, as a fallback."""
        reach = self.objective.eps**0.5 * (1 + self.x.norm())
        steps = reach / v.norm(dim=1).clamp(min=torch.finfo(v.dtype).tiny ** 0.5)
        moved = [self.objective.at(x).gradient for x in self.x + steps[:, None] * v]
        return (torch.stack(moved) - self.gradient) / steps[:, None]


class Derived(Objective):
    """An objective that is computed through `inner`, and has its convexity, precision and cost."""

    def __init__(self, inner: Objective, size: int) -> None:
        self.inner = inner
        inherit(self, inner, size)

    @property
    def convex(self) -> bool:
        return self.inner.convex

    @property
    def eps(self) -> float:
        return self.inner.eps

    @property
    def cost(self) -> int:
        return self.inner.cost


class Restricted(Derived):
    """Any objective on a few coordinates, evaluated by padding them with zeros."""

    def __init__(self, inner: Objective, indices: Tensor) -> None:
        super().__init__(inner, len(indices))
        self.indices = indices

    def at(self, x: Tensor) -> Point:
        return RestrictedPoint(self, x)

    def restrict(self, indices: Tensor) -> Objective:
        return Restricted(self.inner, self.indices[indices])

    def pad(self, v: Tensor) -> Tensor:
        return v.new_zeros(*v.shape[:-1], self.inner.size).index_copy_(-1, self.indices, v)


class RestrictedPoint(Point):
    objective: Restricted

    def __init__(self, objective: Restricted, x: Tensor) -> None:
        super().__init__(objective, x)
        self.whole = objective.inner.at(objective.pad(x))

    @cached_property
    def value(self) -> float:
        return self.whole.value

    @cached_property
    def gradient(self) -> Tensor:
        return self.whole.gradient[self.objective.indices]

    @cached_property
    def diagonal(self) -> Tensor | None:
        diagonal = self.whole.diagonal
        return None if diagonal is None else diagonal[self.objective.indices]

    def extended(self, whole: Objective, indices: Tensor) -> Point:
        return self.whole if whole is self.objective.inner else super().extended(whole, indices)

    def _hvp(self, v: Tensor) -> Tensor:
        return self.whole.hvp(self.objective.pad(v))[:, self.objective.indices]

    def hessian(self, rows: Tensor | None = None, cols: Tensor | None = None) -> Tensor:
        indices = self.objective.indices
        return self.whole.hessian(pick(indices, rows), pick(indices, cols))


def inherit(part: Objective, whole: Objective, size: int) -> None:
    """Make `part` an objective of `size` plain coordinates that is otherwise like `whole`."""
    part.shape, part.size = torch.Size([size]), size
    part.dtype, part.device = whole.dtype, whole.device
    part.quadratic, part.floor, part.rows = whole.quadratic, whole.floor, whole.rows


def pick(values: Tensor, indices: Tensor | None) -> Tensor:
    """values[indices], where None stands for all."""
    return values if indices is None else values.index_select(0, indices)
