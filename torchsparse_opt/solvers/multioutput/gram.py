"""A quadratic whose outputs share a Hessian, held as that matrix."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsparse_opt.objectives import Objective
from torchsparse_opt.objectives.structure import as_linear, as_quadratic
from torchsparse_opt.runtime.memory import check_fits


class Gram:
    """The loss as `constant` + Σ ½wᵀHw − bᵀw over the rows w of W, with the intercepts fitted.

    It stands in for `Tiled`, and no product touches X. The rows fall into equal groups, as those of
    a grouped convolution do. H is (groups, p, p), and b is (groups, outputs, p).
    """

    intercept = False  # W has no column for them

    def __init__(
        self, H: Tensor, b: Tensor, constant: float = 0.0, intercepts: Tensor | None = None
    ) -> None:
        self.H, self.b, self.constant = H, b, constant
        self.intercepts = b.new_empty(0) if intercepts is None else intercepts
        self.dtype, self.shape = H.dtype, torch.Size([b.shape[:2].numel(), b.shape[2]])
        self.diagonal = H.diagonal(dim1=1, dim2=2)[:, None].expand_as(b).flatten(0, 1)
        self.live = self.diagonal > 0

    @classmethod
    def of(cls, objective: Objective) -> "Gram":
        origin, n_coef = objective.at(objective.zeros()), objective.shape.numel()
        p = cls.width(objective)
        if explicit := as_quadratic(objective):
            H = explicit.H.view(-1, p, p).to(origin.x.dtype)
        else:
            check_fits(p, p, objective.device, "the Gram matrix")
            first_output = torch.arange(p, device=objective.device)
            H = origin.hessian(first_output, first_output)[None]
        b = -origin.gradient[:n_coef].view(len(H), -1, p)
        # The columns are centred, so the intercepts do not depend on the coefficients.
        assert origin.rough_diagonal is not None
        slope = origin.gradient[n_coef:]
        step = slope / origin.rough_diagonal[n_coef:]
        return cls(H, b, origin.value - float(slope @ step) / 2, origin.x[n_coef:] - step)

    @staticmethod
    def serves(objective: Objective) -> bool:
        return objective.quadratic and bool(as_quadratic(objective) or as_linear(objective))

    @staticmethod
    def width(objective: Objective) -> int:
        """The number of features p, for an objective that `serves` accepts."""
        return explicit.b.shape[1] if (explicit := as_quadratic(objective)) else objective.shape[-1]

    def matrix(self, x: Tensor) -> Tensor:
        """From a flat vector of search coordinates to (outputs, p)."""
        return x[: self.shape.numel()].view(self.shape)

    def flat(self, W: Tensor) -> Tensor:
        """The inverse of `matrix`, with the fitted intercepts."""
        return torch.cat([W.flatten(), self.intercepts.to(W.dtype)])

    def dense(self, slots: Tensor, values: Tensor) -> Tensor:
        return values.new_zeros(self.shape.numel()).index_copy_(0, slots, values).view(self.shape)

    def gradient(self, W: Tensor) -> Tensor:
        return self.b.baddbmm(W.view(self.b.shape), self.H, beta=-1).view(self.shape)

    def by_output(self, W: Tensor) -> Tensor:
        """Each row's part of the loss, without the constant."""
        return (W * (self.gradient(W) - self.b.view(self.shape))).sum(1) / 2

    def on(self, slots: Tensor) -> Callable[[Tensor], tuple[float, Tensor]]:
        """The value and gradient as a function of the entries in `slots`, with all else at zero."""
        b = self.b.flatten()[slots]

        def evaluate(values: Tensor) -> tuple[float, Tensor]:
            gradient = self.gradient(self.dense(slots, values)).flatten()[slots]
            return self.constant + float((values * (gradient - b)).sum()) / 2, gradient

        return evaluate

    def rounding(self, value: float) -> float:
        """The error of a value, which is the difference of two larger numbers."""
        return 8 * torch.finfo(self.dtype).eps * (abs(value) + abs(self.constant))

    def entries(self, outputs: Tensor, rows: Tensor, columns: Tensor | None = None) -> Tensor:
        """These outputs' Hessians in the `rows` (batch, r) and `columns` (batch, m), or in all."""
        groups = outputs[:, None] // self.b.shape[1]
        if columns is None:
            return self.H[groups, rows]
        return self.H[groups[..., None], rows[..., None], columns[:, None]]
