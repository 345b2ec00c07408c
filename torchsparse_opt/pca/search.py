"""The unit vector with k non-zeros along which a covariance is greatest."""

import math
from itertools import combinations
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsparse_opt.linalg.spectrum import eigh, eigvalsh
from torchsparse_opt.linalg.topk import top_mask
from torchsparse_opt.runtime.memory import check_fits

from .covariance import Covariance

MAX_ENUMERATED_ENTRIES = 2**20  # entries in the blocks of all supports, up to which all are tried
MAX_FIRST_STEP_FLOPS = 2**27  # multiplications for the first step of all the starts
MAX_BATCH_ENTRIES = 2**22  # in a batch of vectors
POWER_STEPS = 12
MAX_REFINED_STARTS = 4  # starts that go on to the local search
MAX_CANDIDATES = 16  # supports that are evaluated exactly in each of its steps
MAX_CANDIDATE_ENTRIES = 2**13  # in their blocks: large supports have nearly exact swap bounds
MAX_LOCAL_STEPS = 200


class Component(NamedTuple):
    """A support, with the leading eigenpair of its block."""

    variance: float
    support: Tensor
    loadings: Tensor


def leading_component(covariance: Covariance, k: int, generator: torch.Generator) -> Component:
    """The leading k-sparse component, by enumeration if cheap, else multi-start local search."""
    p, device = len(covariance.diagonal), covariance.diagonal.device
    check_fits(k, p, device, "the covariances of a support")
    if k == 1:
        return _best(covariance, covariance.diagonal.argmax().view(1, 1))
    if k == p or (min(k, p - k) < 20 and math.comb(p, k) * k * k <= MAX_ENUMERATED_ENTRIES):
        return _best(covariance, torch.tensor(list(combinations(range(p), k)), device=device))
    supports = _truncated_power(covariance, _starts(covariance, generator), k)
    return max((_local_search(covariance, s) for s in supports), key=lambda found: found.variance)


def _starts(covariance: Covariance, generator: torch.Generator) -> Tensor:
    """Start vectors: the dense leading component, and high-variance and random covariance rows."""
    diagonal = covariance.diagonal
    p, dense = len(diagonal), torch.empty_like(diagonal).normal_(generator=generator)[None]
    for _ in range(POWER_STEPS):
        dense = _unit(covariance.times(dense))
    count = min(
        p,
        max(
            2 * MAX_REFINED_STARTS,
            min(max(32, MAX_FIRST_STEP_FLOPS // covariance.cost), MAX_BATCH_ENTRIES // p),
        ),
    )
    priorities = diagonal / torch.empty_like(diagonal).exponential_(generator=generator)
    priorities.masked_fill_(top_mask(diagonal, count // 2), math.inf)
    return torch.cat([dense, covariance.rows(priorities.topk(count).indices)])


def _truncated_power(covariance: Covariance, products: Tensor, k: int) -> Tensor:
    """The best few supports of the truncated power method (Yuan and Zhang, 2013) on all starts.

    After each step, the worse half of the distinct supports drops out.
    """
    for _ in range(POWER_STEPS):
        supports = products.abs().topk(k, sorted=False).indices.sort().values
        loadings = _unit(products.gather(1, supports))
        products = covariance.times(torch.zeros_like(products).scatter_(1, supports, loadings))
        order = (
            (products.gather(1, supports) * loadings).sum(1).argsort(descending=True, stable=True)
        )
        order = order[_first_of_each(supports[order])][
            : max(2 * MAX_REFINED_STARTS, len(order) // 2)
        ]
        products, supports = products[order], supports[order]
    return supports[:MAX_REFINED_STARTS]


def _local_search(covariance: Covariance, support: Tensor) -> Component:
    """Move to the best of the likeliest swaps, or to the power step's support, while that gains."""
    best, k = _best(covariance, support[None]), len(support)
    count = min(
        MAX_CANDIDATES, 1 + MAX_CANDIDATE_ENTRIES // k**2, k * (len(covariance.diagonal) - k)
    )
    for _ in range(MAX_LOCAL_STEPS):
        rows = covariance.rows(best.support)
        product = best.loadings @ rows
        swaps = _swap_bounds(covariance, best, rows, product).flatten().topk(count).indices[:, None]
        supports = best.support.repeat(count, 1)
        supports.scatter_(1, swaps // len(product), swaps % len(product))
        trial = _best(covariance, torch.cat([supports, product.abs().topk(k).indices[None]]))
        if trial.variance <= best.variance * (1 + torch.finfo(rows.dtype).eps ** 0.6):
            break
        best = trial
    return best


def _swap_bounds(covariance: Covariance, at: Component, rows: Tensor, product: Tensor) -> Tensor:
    """A lower bound on the variance after swapping active feature i for inactive j: (k, p).

    It is the greatest variance in the plane of feature j and the loadings without i.
    """
    w, diagonal = at.loadings[:, None], covariance.diagonal
    rest = (1 - w.square()).clamp(min=torch.finfo(w.dtype).eps ** 0.5)
    left = (at.variance + w.square() * (diagonal[at.support, None] - 2 * at.variance)) / rest
    cross = (product - w * rows) * rest.rsqrt()
    bounds = (left + diagonal) / 2 + cross.hypot((left - diagonal) / 2)
    return bounds.index_fill_(1, at.support, -math.inf)


def _best(covariance: Covariance, supports: Tensor) -> Component:
    """The best of these supports (batch, k)."""
    used, places = supports.unique(return_inverse=True)
    blocks = covariance.rows(used)[:, used][places[:, :, None], places[:, None, :]]
    place = eigvalsh(blocks)[:, -1].argmax() if len(blocks) > 1 else 0
    values, vectors = eigh(blocks[place])
    return Component(float(values[-1]), supports[place], vectors[:, -1])


def _first_of_each(rows: Tensor) -> Tensor:
    """The mask of the rows that repeat no earlier one."""
    kinds = rows.unique(dim=0, return_inverse=True)[1]
    places = torch.arange(len(rows), device=rows.device)
    return places.scatter_reduce(0, kinds, places, "amin", include_self=False)[kinds] == places


def _unit(v: Tensor) -> Tensor:
    return F.normalize(v / v.abs().amax(1, keepdim=True).clamp(min=torch.finfo(v.dtype).tiny))
