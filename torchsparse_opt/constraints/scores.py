"""What each entry is worth to a projection, in a form that is safe to add up."""

import torch
from torch import Tensor

from torchsparse_opt.runtime.modes import through_host

_CEILING = 2.0**980  # stands in for inf and NaN; 2^40 of these still have a finite sum
_FLOOR = 2.0**-1022


def summable(scores: Tensor) -> Tensor:
    """Non-negative scores in float64, with NaN and inf as one very large number."""
    return scores.detach().double().nan_to_num(_CEILING).clamp_(max=_CEILING)


def gains(x: Tensor, clipped: Tensor) -> Tensor:
    """x² − (x − clipped)², the fall in squared distance from using each entry, in float64.

    Where squares would overflow or underflow, all are scaled by one power of two.
    """
    wide = x.to(torch.float64, copy=True)
    inside = wide if clipped is x else clipped.to(torch.float64, copy=True)
    if x.dtype == torch.float64 and x.numel():
        least, most = wide.frexp().exponent.aminmax()
        scale = torch.minimum(480 - most, (-500 - least).clamp_(min=0)).double().exp2_()
        wide *= scale
        inside = inside if clipped is x else inside.mul_(scale)
    gain = wide.square_() if clipped is x else wide.mul_(2).sub_(inside).mul_(inside)
    return gain.nan_to_num_(_CEILING).clamp_(_FLOOR, _CEILING).masked_fill_(clipped == 0, 0)


@through_host
def norm(x: Tensor) -> Tensor:
    """The Euclidean norm in float64, free of overflow and underflow."""
    wide = x.double()
    if x.dtype != torch.float64 or not x.numel():
        return torch.linalg.vector_norm(wide)
    unit = wide.detach().abs().amax().clamp_(min=_FLOOR)
    return unit * torch.linalg.vector_norm(wide / unit)
