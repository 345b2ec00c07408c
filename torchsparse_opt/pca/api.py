"""`sparse_pca` and its result, `Components`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsparse_opt.designs.base import Design
from torchsparse_opt.designs.convert import as_design, used_columns
from torchsparse_opt.designs.standardized import standardized
from torchsparse_opt.linalg.cholesky import jitter
from torchsparse_opt.runtime.frames import check_columns, feature_names
from torchsparse_opt.runtime.inputs import as_count, check_all, check_finite
from torchsparse_opt.runtime.modes import plain_mode, seeded_generator, wide_dtype
from torchsparse_opt.runtime.warn import warn
from torchsparse_opt.solvers import ConvergenceWarning

from .covariance import Covariance
from .search import leading_component


@dataclass(frozen=True, eq=False, repr=False)
class Components:
    """Sparse principal components. They do not keep the data alive.

    Attributes:
        components: (n_components, p), of unit length, each with its largest loading positive.
        explained_variance: (n_components,), the variance of each component's scores that those
            before it do not explain, so that correlated scores are not counted twice.
        explained_variance_ratio: `explained_variance` as a share of the total variance.
        mean: (p,), which `transform` subtracts.
        feature_names: the column names, if X was a data frame.
    """

    components: Tensor
    explained_variance: Tensor
    explained_variance_ratio: Tensor
    mean: Tensor
    feature_names: list[Any] | None = None

    def transform(self, X: Any) -> Tensor:
        """The scores of each row: (n, n_components), on the device of X."""
        check_columns(X, self.feature_names)
        used = self.components.any(0).nonzero()[:, 0]
        design = used_columns(X, used, len(self.mean))
        with plain_mode(design.device):
            weights = self.components[:, used].to(design.device, wide_dtype(design.device))
            scores = design.matvec(weights).T - weights @ self.mean[used].to(weights)
            check_finite(scores, "(X @ components)")
            return scores.to(design.dtype).contiguous()

    def __repr__(self) -> str:
        nonzeros, share = self.components.count_nonzero(1), self.explained_variance_ratio.sum()
        return f"Components(nonzeros={nonzeros.tolist()}/{len(self.mean)}, explained={share:.1%})"


def sparse_pca(
    X: Any,
    k: Any,
    n_components: int = 1,
    *,
    covariance: bool = False,
    seed: int = 0,
    device: torch.device | str | None = None,
) -> Components:
    """The directions of greatest variance that use at most k features each.

    Each component maximises the variance that the earlier ones leave unexplained. Where there are
    few supports, all are tried. Otherwise the truncated power method runs from many starts, and
    swaps improve the best of them.

    Args:
        X: (n, p), in any form that `GLM` takes. Columns are centred, and not scaled.
        k: the most non-zero loadings of each component, or a list with a count for each.
        n_components: how many components.
        covariance: X is itself a (p, p) covariance or correlation matrix.
        seed: for the starts.
        device: where to compute; by default, where X is.
    """
    design, seed = as_design(X, device), as_count(seed, "seed")
    p, counts = design.shape[1], _counts(k, as_count(n_components, "n_components", least=1))
    if len(counts) > p:
        raise ValueError(f"n_components is {len(counts)}, but X has only {p} feature(s)")
    with plain_mode(design.device):
        matrix, mean = _given_covariance(design) if covariance else _sample_covariance(design)
        original = matrix.diagonal
        components, variances = original.new_zeros(len(counts), p), original.new_zeros(len(counts))
        for place, count in enumerate(counts):
            found = leading_component(
                matrix, min(count, p), seeded_generator(seed, place, design.device)
            )
            noise = max(jitter(original.dtype), (10 * torch.finfo(_working_dtype(design)).eps) ** 2)
            if found.variance <= noise * float(original[found.support].sum()):
                message = f"X has no variance left after {place} components: the others are zero"
                warn(message, ConvergenceWarning)
                break
            sign = found.loadings[found.loadings.abs().argmax()].sign()
            components[place, found.support] = sign * found.loadings * (original[found.support] > 0)
            variances[place] = found.variance
            matrix.deflate(components[place])
        shares = (variances / original.sum()).nan_to_num_(0)
        dtype, names = design.dtype, feature_names(X)
        return Components(
            components.to(dtype), variances.to(dtype), shares.to(dtype), mean.to(dtype), names
        )


def _counts(k: Any, n_components: int) -> list[int]:
    counts = [k] * n_components if np.ndim(k) == 0 else list(k)
    if len(counts) != n_components:
        raise ValueError(f"k has {len(counts)} counts, but n_components is {n_components}")
    return [as_count(count, "k", least=1) for count in counts]


def _working_dtype(design: Design) -> torch.dtype:
    return torch.promote_types(design.dtype, torch.float32)


def _sample_covariance(design: Design) -> tuple[Covariance, Tensor]:
    if (n := design.shape[0]) < 2:
        raise ValueError(f"X has {n} sample(s), but a variance needs at least two rows")
    share = torch.full((), 1 / n, dtype=wide_dtype(design.device), device=design.device)
    mean, deviation = design.moments(share)
    centred = standardized(design, mean, (deviation > 0).to(mean), ones=False)
    return Covariance(centred, deviation.square() * (n / (n - 1))), mean


def _given_covariance(design: Design) -> tuple[Covariance, Tensor]:
    if design.shape[0] != design.shape[1]:
        raise ValueError(f"with covariance=True, X must be square, got shape {design.shape}")
    S = design.columns(torch.arange(design.shape[1], device=design.device))
    check_finite(S.T, "X")
    check_all(S.diagonal() >= 0, S.diagonal(), "diag(X)", "be non-negative in a covariance")
    if (S - S.T).abs().max() > 1e-3 * S.abs().max():
        raise ValueError("with covariance=True, X must be symmetric")
    return Covariance((S + S.T) / 2, S.diagonal()), torch.zeros_like(S[0])
