"""Checks of a user-defined family, before any solver relies on it."""

import torch
from torch import Tensor

from .family import Family
from .linear import Response

DIFFERENCE_STEP = 1e-2  # the step of a central difference, long enough for float32
SLOPE_RTOL = 0.1  # the relative error allowed between that difference and the slope


def overrides(family: Family, name: str) -> bool:
    return getattr(type(family), name) is not getattr(Family, name)


def check_methods(family: Family) -> None:
    for name in ("slope", "curvature", "mean", "link", "least", "targets"):
        if not callable(value := getattr(family, name)):
            raise TypeError(f"{type(family).__name__}.{name} must be a method, got {value!r}")


def check_shape(family: Family, y: Tensor) -> None:
    """Raise unless `loss` has the shape of eta: misshapen per-row data would broadcast."""
    if overrides(family, "value"):
        return
    eta = torch.zeros_like(y).expand(2, -1, -1)
    loss = family.loss(eta, y)
    if (shape := tuple(getattr(loss, "shape", ()))) != eta.shape:
        raise ValueError(
            f"{type(family).__name__}.loss must return one value for each entry of eta, but for "
            f"eta of shape {tuple(eta.shape)} it gave {shape}: do not sum or average, and give "
            "data of your own the shape (n,), since eta is (..., outputs, n)"
        )


def check_derivatives(family: Family, y: Tensor, intercept: Tensor) -> None:
    """Refuse a written `slope` or `curvature` that is wrong on most rows, or a `least` on any."""
    if overrides(family, "value"):
        return
    eta = intercept[:, None] + torch.ones_like(y).cumsum(1).sin() / 2
    _check_least(family, y, eta)
    for name, primitive in ("slope", "loss"), ("curvature", "slope"):
        if not overrides(family, name):
            continue
        down, at, up = (
            getattr(family, primitive)(eta + h * DIFFERENCE_STEP, y) for h in (-1, 0, 1)
        )
        expected, found = (up - down) / (2 * DIFFERENCE_STEP), getattr(family, name)(eta, y)
        rounding = 8 * torch.finfo(y.dtype).eps * at.abs() / DIFFERENCE_STEP
        wrong = (found - expected).abs() > SLOPE_RTOL * expected.abs() + rounding
        if name == "curvature":  # a positive stand-in, such as Fisher's information, is sound
            wrong &= found < 0
        if 4 * int(wrong.sum()) > wrong.numel() + 4:
            raise ValueError(
                f"{type(family).__name__}.{name} is not the derivative of its {primitive} in eta, "
                "so fits would be wrong: correct it, or leave it to autograd"
            )


def _check_least(family: Family, y: Tensor, eta: Tensor) -> None:
    """A search ends where it reaches `least`, so no loss may lie below it."""
    if (least := family.least(y)) is None or not family.elementwise:
        return
    slack = torch.finfo(y.dtype).eps ** 0.5 * (1 + abs(least))
    if (family.loss(eta, y) < least - slack).any():
        raise ValueError(
            f"{type(family).__name__}.loss falls below its `least`, so a search would end too "
            "soon: correct `least`, or delete it"
        )


def starts_without_link(mean: Tensor) -> Tensor:
    """Intercepts to try if the family has no `link`: zero, and the identity's and logarithm's."""
    return torch.stack([torch.zeros_like(mean), mean, mean.log().nan_to_num(0, 0, 0)])


def losses_at(intercepts: Tensor, response: Response) -> Tensor:
    """The loss on this process's rows of each intercept-only model (count, outputs)."""
    eta = response.complete(intercepts[..., None].expand(-1, -1, response.y.shape[1]))
    return response.family.value(eta, response.y, response.weights)
