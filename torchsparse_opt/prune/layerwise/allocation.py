"""Sharing one budget among layers, by how much each one's error moves the model's output."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsparse_opt.constraints import Constraint, Groups, TopK
from torchsparse_opt.linalg.sampling import evenly_spread
from torchsparse_opt.prune.calibration.capture import Capture
from torchsparse_opt.prune.calibration.placement import HOST

MAX_SAMPLED_SCORES = 2**14  # the most scores sampled from a layer
# the error outgrows the sum of the removed scores, as fewer weights can make up for it
ERROR_EXPONENT = 1.5
# the fraction of its proportional share of the budget that every layer keeps
MIN_BUDGET_SHARE = 0.1
MIN_BATCHES_TO_HOLD_OUT = 3  # needed to hold one out; the last may be a small remainder


class Profile(NamedTuple):
    """One layer's sensitivity to pruning. A unit is an entry, or a group under `Groups`."""

    scores: Tensor  #: a sample of the units' squared sizes, rising, in float64 on the host
    units: int
    kept: int  #: units that the trial kept
    harm: float  #: the change of the model's output in the trial


def check_shareable(constraint: Constraint) -> None:
    if type(constraint) not in (TopK, Groups) or constraint.keep is not None:
        raise ValueError(
            f'scope="global" shares the count of a TopK or Groups, without keep=, among layers; '
            f'got {constraint}. Use scope="tensor"'
        )


def unit_scores(constraint: Constraint, scores: Tensor) -> Tensor:
    """Sum the entries' scores within each unit, and return them flat."""
    partition = constraint.partition(scores.shape, scores.device)
    if partition is None or partition.labels is None:
        return scores.flatten()
    return scores.new_zeros(partition.n_groups).index_add_(0, partition.labels, scores.flatten())


def count_units(constraint: Constraint, shape: torch.Size) -> int:
    partition = constraint.partition(shape, HOST)
    return shape.numel() if partition is None or partition.labels is None else partition.n_groups


def total_budget(constraint: Any, units: int) -> int:
    """How many of so many units a TopK or Groups keeps."""
    k = constraint.k if constraint.sparsity is None else units - round(constraint.sparsity * units)
    return min(k, units)


def sampled(scores: Tensor) -> Tensor:
    if len(scores) > MAX_SAMPLED_SCORES:
        scores = scores[evenly_spread(MAX_SAMPLED_SCORES, len(scores), scores.device)]
    return scores.to(HOST).double().sort().values


class Probe:
    """Measures how far other values of some parameters move the model's outputs.

    Args:
        option: The user's argument that calls for it, for an error message.

    Attributes:
        indices: The positions of the batches that it runs.
        held_out: The batches not to fit a trial on. On its own rows a fit looks better
            than it is, several times so in some layers and hardly in others.
    """

    def __init__(self, capture: Capture, layers: int, option: str = 'scope="global"') -> None:
        self.capture = capture
        # All the layers' trials together cost about one pass, or else one batch each.
        self.indices = range(0, len(capture), max(layers, MIN_BATCHES_TO_HOLD_OUT))
        self.held_out = self.indices if len(capture) >= MIN_BATCHES_TO_HOLD_OUT else range(0)
        self.dense = [[x.to(HOST) for x in capture.outputs(index, {})] for index in self.indices]
        if not self.dense[0]:
            raise ValueError(
                f"{option} weighs layers by their effect on the output, but the model returns "
                "no floating-point tensor"
            )

    def harm(self, values: dict[int, Tensor]) -> float:
        """The squared change of each output, as a share of its square, summed over the outputs."""
        total = 0.0
        for index, dense in zip(self.indices, self.dense, strict=True):
            for new, old in zip(self.capture.outputs(index, values), dense, strict=False):
                if new.shape == old.shape:
                    new, old = (
                        x.where(old.to(new.device).isfinite(), 0) for x in (new, old.to(new))
                    )
                    change = (new.float() - old.float()).square().sum() / old.float().square().sum()
                    total += float(change.nan_to_num(1.0, 1.0)) if old.any() else 0.0
        return total


def allocate(profiles: list[Profile], budget: int) -> list[int]:
    """How many units each layer keeps, `budget` in all, so that the modelled harm is least.

    A layer's harm is taken to be the sum of its removed scores to the power `ERROR_EXPONENT`,
    scaled to agree with its trial, and the harms to add up. They are convex, so the costliest to
    remove are kept.
    """
    total = sum(profile.units for profile in profiles)
    largest = max(profile.harm for profile in profiles) or 1.0
    costs, sizes, owners = [], [], []
    for owner, (scores, units, kept, harm) in enumerate(profiles):
        removed = torch.cat([scores.new_zeros(1), scores.cumsum(0)])
        trial = removed[round((1 - kept / units) * len(scores))].maximum(1e-6 * removed[-1])
        curve = max(harm, 1e-4 * largest) * (removed / trial).nan_to_num(0.0) ** ERROR_EXPONENT
        size = (torch.arange(len(scores) + 1, device=HOST) * units // len(scores)).diff()
        cost = (curve.diff() * len(scores) / units).cummax(0).values
        floor = max(1, int(MIN_BUDGET_SHARE * budget / total * len(scores)))
        cost[-floor:] = torch.inf if scores[-1] > 0 else 0.0
        costs.append(cost)
        sizes.append(size)
        owners.append(torch.full_like(size, owner))
    order = torch.cat(costs).argsort(descending=True, stable=True)
    size, owner_of = torch.cat(sizes)[order], torch.cat(owners)[order]
    taken = (budget - (size.cumsum(0) - size)).clamp(min=0).minimum(size)
    return size.new_zeros(len(profiles)).index_add_(0, owner_of, taken).tolist()
