"""The ridge regression of a layer on some of its inputs, which preserves its zeros."""

import torch
from torch import Tensor

from torchsparse_opt.linalg.cg import conjugate_gradient
from torchsparse_opt.linalg.precision import full_precision
from torchsparse_opt.models import Layer
from torchsparse_opt.prune.layerwise.reconstruction import Reconstruction
from torchsparse_opt.runtime.modes import wide_dtype

CG_TOLERANCE, CG_MAX_ITER = 1e-3, 100  # of the conjugate gradients for rows that have zeros


class NormalEquations:
    """Hw = b for each row w of the weight, on its standardised `live` columns.

    Attributes:
        factor: The Cholesky factor of H.
        b: (outputs, live columns).
    """

    def __init__(self, layer: Layer, error: Reconstruction, live: Tensor, damping: float) -> None:
        with full_precision(error.weight.device):
            objective = error.objective(error.weight.shape, damping)
        assert objective.scale is not None
        self._dense, self._index = error.weight, live.nonzero()[:, 0].to(objective.device)
        self._H = objective.H[0].index_select(0, self._index).index_select(1, self._index)
        self._scale, self.b = objective.scale[self._index], objective.b[:, self._index]
        self.factor, failed = torch.linalg.cholesky_ex(self._H.to(wide_dtype(objective.device)))
        if failed:
            raise ValueError(
                f"the inputs of layer {layer.name!r} are too nearly collinear for "
                f"damping={damping}: raise it"
            )

    def solve(self) -> Tensor:
        """The best weight (1, outputs, columns) that keeps all existing zeros."""
        solution = torch.cholesky_solve(self.b.T, self.factor).T
        old = self._dense[0][:, self._index]
        sparse = (old == 0).any(1).nonzero()[:, 0]
        if len(sparse):
            solution[sparse] = self._on_support(old[sparse], solution[sparse], self.b[sparse])
        weight = torch.zeros_like(self._dense)
        weight[0, :, self._index] = (solution / self._scale).to(weight)
        return weight

    def _on_support(self, old: Tensor, free: Tensor, b: Tensor) -> Tensor:
        """Solve each row on its support by conjugate gradients.

        A row starts from the better of its old weights and its masked `free` solution.
        """
        H, b, support = self._H.to(old.dtype), b.to(old.dtype), old != 0
        starts = torch.stack([old * self._scale, free * support]).to(old.dtype)
        losses = ((starts @ H / 2 - b) * starts).sum(2, keepdim=True)
        start = starts[0].where(losses[0] < losses[1], starts[1])
        step = conjugate_gradient(
            lambda rows: (rows @ H).mul_(support),
            (b - start @ H).mul_(support),
            tol=CG_TOLERANCE,
            max_iter=CG_MAX_ITER,
        )
        return (start + step).to(free.dtype)
