"""Checks of a user-defined objective, before any solver relies on what it says of itself."""

import math
from inspect import signature
from numbers import Integral, Real

import torch
from torch import Tensor

from torchsparse_opt.runtime.evaluations import Evaluations
from torchsparse_opt.runtime.inputs import is_builtin

from .base import Objective, Point
from .minimize.region import Region
from .tolerances import rounding

# The steps of central differences. A derivative is refused only if it is wrong at all of them.
DIFFERENCE_STEPS = 1e-2, 1e-4, 1e-6
DERIVATIVE_RTOL = 0.25  # generous, since a fit survives derivatives that are only approximate


def check_attributes(objective: Objective) -> None:
    """Raise unless the objective has the four attributes that have no default."""
    kinds = torch.Size, Integral, torch.dtype, torch.device | str
    for name, kind in zip(("shape", "size", "dtype", "device"), kinds, strict=True):
        if not isinstance(value := getattr(objective, name, None), kind):
            raise TypeError(
                f"{type(objective).__name__}.{name} is {value!r}: an objective needs a torch.Size "
                "as its shape, the length of x as its size, a dtype and a device"
            )


def check_derivatives(
    objective: Objective, x: Tensor, generator: torch.Generator, region: Region | None
) -> None:
    """Raise if near x the gradient, `hvp` or `quadratic` of a user's class contradicts the loss.

    Nothing is concluded where the loss is not finite, or is random. Unless it is quadratic, it is
    evaluated only within the bounds.
    """
    with Evaluations().counting():  # not counted against the search's limits
        # A start such as zero is often a nonsmooth point.
        x = x + DIFFERENCE_STEPS[0] * torch.empty_like(x).uniform_(2, 4, generator=generator)
        inner = torch.ones_like(x, dtype=torch.bool)  # where a step either way is within bounds
        if region is not None:
            x, reach = region.clamp(x), DIFFERENCE_STEPS[0]
            inner = (region.lower <= x - reach) & (x + reach <= region.upper)
        point, name = objective.at(x), type(objective).__name__
        _check_types(point)
        floor = objective.floor
        if floor is not None and (
            not math.isfinite(floor) or point.value < floor - rounding(objective, floor)
        ):
            raise ValueError(
                f"{name}.floor must be a finite lower bound or None, but it is {floor} and the "
                f"loss can be {point.value:.6g}"
            )
        length = float(point.gradient[inner].norm())
        if not (0 < length < math.inf and point.value == objective.at(x).value):
            return
        v = point.gradient.where(inner, 0.0) / length
        pairs = {h: (objective.at(x + h * v), objective.at(x - h * v)) for h in DIFFERENCE_STEPS}
        if all(
            abs(up.value - down.value - 2 * h * length)
            > 2 * h * length * DERIVATIVE_RTOL + 2 * rounding(objective, point.value)
            for h, (up, down) in pairs.items()
            if h * length > 100 * rounding(objective, point.value) or h == DIFFERENCE_STEPS[0]
        ):
            raise ValueError(f"the gradient of {name} is not that of its value: correct it")
        changes = [up.gradient - down.gradient for up, down in pairs.values()]
        noise = 100 * rounding(objective, float(point.gradient.norm()))
        if type(point).hvp is not Point.hvp:
            image = _product(point, v)
            # A positive stand-in, such as the Gauss-Newton matrix, is sound.
            if v @ image < 0 and all(v @ change > noise for change in changes):
                raise ValueError(f"the hvp of {name} has the wrong sign: correct it, or delete it")
        if objective.quadratic:
            up, down = (objective.at(x + step * v).gradient for step in (1.0, -0.5))
            bend = (up + 2 * down - 3 * point.gradient).norm()
            if not bend <= max(1e-4, objective.eps**0.5) * (up.norm() + down.norm()):
                raise ValueError(f"{name} says that it is quadratic, but its Hessian varies")


def has_own_points(objective: Objective) -> bool:
    """Whether a user wrote the objective's `at`, and not only a subclass that sets up its data."""
    return not is_builtin(objective) and not objective.at.__module__.startswith(f"{__package__}.")


def _check_types(point: Point) -> None:
    name, value, gradient = type(point).__name__, point.value, point.gradient
    if not isinstance(value, Real | Tensor):
        raise TypeError(f"{name}.value must be a property that gives a float, got {value!r:.80}")
    if callable(point.diagonal):
        raise TypeError(f"{name}.diagonal must be a property, not a method")
    if type(point).hessian is not Point.hessian:
        _check_hessian(point)
    if not isinstance(gradient, Tensor) or gradient.shape != point.x.shape:
        raise TypeError(
            f"{name}.gradient must be a property that gives a tensor of the shape of x, "
            f"{tuple(point.x.shape)}, got {getattr(gradient, 'shape', gradient)!r:.80}"
        )


def _check_hessian(point: Point) -> None:
    size, first = len(point.x), point.x.new_zeros(1, dtype=torch.long)
    rule = (
        f"{type(point).__name__}.hessian(rows=None, cols=None) must give the block of these "
        "indices, where None stands for all"
    )
    try:
        signature(point.hessian).bind(first)
    except TypeError:
        raise TypeError(rule) from None
    if (shape := tuple(point.hessian(first).shape)) != (1, size):
        raise ValueError(f"{rule}: one row has the shape {(1, size)}, got {shape}")


def _product(point: Point, v: Tensor) -> Tensor:
    """The Hessian times v, asked for as solvers do: in a batch."""
    try:
        return point.hvp(v.expand(2, -1))[0]
    except RuntimeError as error:
        error.add_note("hvp must take a batch of vectors too, as the rows of a matrix")
        raise
