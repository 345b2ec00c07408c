"""The best fit on each output's support: Newton's method within the bounds, and its check."""

import torch
from torch import Tensor

from torchsparse_opt.linalg.box import solve_in_box, times
from torchsparse_opt.linalg.cholesky import damped, solve_factored
from torchsparse_opt.linalg.schur import dependence_tol
from torchsparse_opt.objectives.minimize.line_search import ARMIJO

from .fits import Fits, Layout
from .losses import Losses

MAX_NEWTON_STEPS = 100
MAX_HALVINGS = 60  # of a step, at most. A confidently wrong fit has almost no curvature


def refit(
    losses: Losses, layout: Layout, fits: Fits, tol: float, wanted: Tensor | None = None
) -> Fits:
    """Refit all fits, or the `wanted`, until a Newton step predicts a relative gain below `tol`."""
    going = (~losses.spent(fits) if wanted is None else wanted).nonzero()[:, 0]
    for _ in range(MAX_NEWTON_STEPS):
        if not len(going):
            break
        part = fits.take(going)
        target, predicted = _newton_target(losses, layout, part)
        noise = losses.noise(part)
        found = _line_search(losses, part, target, predicted, noise)
        fits = layout.merged(fits, going, found)
        far = (predicted > tol * losses.loss_scale(part)) & (found.losses < part.losses - noise)
        going = going[far & ~losses.spent(found)]
    return fits


def is_stationary(losses: Losses, layout: Layout, fits: Fits, tol: float) -> Tensor:
    """Whether the gain predicted by each support's gradient is at most `tol` times the loss."""
    gradient, diagonal = losses.gradients(fits)
    if (bounds := layout.bounds_of(fits)) is not None:
        pinned = torch.where(gradient > 0, fits.x <= bounds[0], fits.x >= bounds[1])
        gradient = gradient.masked_fill(pinned, 0)
    promise = gradient.square().div_(diagonal).where(gradient != 0, 0.0).sum(1)
    return (promise <= losses.least(fits).add(losses.loss_scale(fits), alpha=tol)) | losses.spent(
        fits
    )


def _newton_target(losses: Losses, layout: Layout, fits: Fits) -> tuple[Tensor, Tensor]:
    """The minimisers of the quadratic models within the bounds, and their predicted gains."""
    gradient, H = losses.expansions(fits)
    H = damped(H, dependence_tol(torch.finfo(H.dtype).eps))
    step = solve_factored(torch.linalg.cholesky_ex(H)[0], -gradient)
    target = fits.x + step
    if (bounds := layout.bounds_of(fits)) is not None:
        down, up = (side - fits.x for side in bounds)
        step = solve_in_box(H, -gradient, step, down, up)
        target = bounds[0].where(step <= down, bounds[1].where(step >= up, fits.x + step))
        target = target.clamp_(*bounds)
    return target, -torch.linalg.vecdot(gradient + times(H, step) / 2, step)


def _line_search(
    losses: Losses, fits: Fits, target: Tensor, predicted: Tensor, noise: Tensor
) -> Fits:
    """Armijo backtracking: take the first halved step that lowers each loss enough, if any."""
    x, values = fits.x.clone(), fits.losses.clone()
    going = predicted.isfinite().nonzero()[:, 0]
    for halving in range(MAX_HALVINGS):
        if not len(going):
            break
        part, step = fits.take(going), 0.5**halving
        trial = losses.evaluated(part._replace(x=part.x.lerp(target[going], step)))
        promised = step * predicted[going]
        good = trial.losses <= part.losses - ARMIJO * promised + noise[going]
        x[going], values[going] = trial.where(good, part)[2:]
        going = going[~good & (promised > noise[going])]
    return fits._replace(x=x, losses=values)
