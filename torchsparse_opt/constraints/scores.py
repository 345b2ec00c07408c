"""Projection scores and norms that are safe from overflow and underflow."""

import torch
from torch import Tensor

from torchsparse_opt.runtime.modes import through_host, wide_dtype

_MAX_SCORE = 2.0**980  # stands in for inf and NaN; 2^40 of these still have a finite sum
_MAX_FLOAT32_SCORE = 2.0**96
_MIN_SCORE = 2.0**-1022


def summable(scores: Tensor) -> Tensor:
    """Non-negative scores in the wide dtype, with NaN and inf as one very large number."""
    dtype = wide_dtype(scores.device)
    ceiling = _MAX_SCORE if dtype == torch.float64 else _MAX_FLOAT32_SCORE
    return scores.detach().to(dtype).nan_to_num(ceiling).clamp_(max=ceiling)


def gains(x: Tensor, clipped: Tensor) -> Tensor:
    """x² − (x − clipped)², the fall in squared distance from using each entry, in float64.

    Where squares would overflow or underflow, all are scaled by one power of two.
    """
    exact = x.to(torch.float64, copy=True)
    inside = exact if clipped is x else clipped.to(torch.float64, copy=True)
    if x.dtype == torch.float64 and x.numel():
        least, most = exact.frexp().exponent.aminmax()
        scale = torch.minimum(480 - most, (-500 - least).clamp_(min=0)).double().exp2_()
        exact *= scale
        inside = inside if clipped is x else inside.mul_(scale)
    gain = exact.square_() if clipped is x else exact.mul_(2).sub_(inside).mul_(inside)
    return gain.nan_to_num_(_MAX_SCORE).clamp_(_MIN_SCORE, _MAX_SCORE).masked_fill_(clipped == 0, 0)


@through_host
def norm(x: Tensor) -> Tensor:
    """The Euclidean norm in float64, free of overflow and underflow."""
    exact = x.double()
    if x.dtype != torch.float64 or not x.numel():
        return torch.linalg.vector_norm(exact)
    unit = exact.detach().abs().amax().clamp_(min=_MIN_SCORE)
    return unit * torch.linalg.vector_norm(exact / unit)
