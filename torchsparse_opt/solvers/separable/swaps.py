"""Local search by swaps for the quadratics of `stepwise`. Here the batch is the first axis."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsparse_opt.linalg.cholesky import jitter
from torchsparse_opt.runtime.evaluations import check_time

from .stepwise import factored

HOST_TABLE_ENTRIES, DEVICE_TABLE_ENTRIES = 2**17, 2**26  # swaps that are scored at once
MAX_SWAPS = 8  # each costs a good part of a descent, and a restart goes on from there


def swap_search(G: Tensor, b: Tensor, inside: Tensor) -> Tensor:
    """The supports (batch, s) after each has made its best swap for as long as that gains."""
    entries = HOST_TABLE_ENTRIES if b.is_cpu else DEVICE_TABLE_ENTRIES
    length = max(1, entries // (inside.shape[1] * len(G)))
    best, trial = inside.clone(), inside
    most, rows = b.new_full((len(b),), -math.inf), torch.arange(len(b), device=b.device)
    for _ in range(MAX_SWAPS + 1):
        check_time()
        parts = zip(b[rows].split(length), trial.split(length), strict=True)
        scored = [_best_swap(G, *part) for part in parts]
        explained, gains, following = map(torch.cat, zip(*scored, strict=True))
        # Among nearly dependent columns a score can be wrong, so the next fit confirms each swap.
        better = explained > most[rows]
        most[rows] = explained.where(better, most[rows])
        best[rows] = trial.where(better[:, None], best[rows])
        going = (better & (gains > jitter(b.dtype) * explained)).nonzero()[:, 0]
        if not len(going):
            break
        rows, trial = rows[going], following[going]
    return best


def _best_swap(G: Tensor, b: Tensor, inside: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each support's `explained`, the gain of its best swap, and the support after that swap."""
    schur, real = factored(G, inside)
    root = schur.root
    steps = root @ b.gather(1, inside)[..., None]
    whitened, left = schur.complement(F.embedding(inside, G), G.diagonal())
    gradient, x = (steps.mT @ whitened)[:, 0].sub_(b), (steps.mT @ root)[:, 0]
    slopes, left = schur.without_each(x, whitened, gradient, left.scatter_(1, inside, math.inf), 0)
    table = slopes.square_().div_(torch.threshold_(left, jitter(G.dtype), math.inf))
    gains = table.amax(2).sub_(x.square() / schur.inverse_diagonal)
    gain, slot = gains.nan_to_num_(0).masked_fill_(~real, 0).max(1, keepdim=True)
    entering = table.take_along_dim(slot[..., None], 1).argmax(2)
    return steps.square().sum((1, 2)), gain[:, 0], inside.scatter(1, slot, entering)
