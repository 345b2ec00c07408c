"""Units, which a greedy solver adds or removes whole: entries, or under `Groups` groups."""

import torch
from torch import Tensor

from torchsparse_opt.solvers.problem import Problem


def moves_groups(problem: Problem) -> bool:
    return problem.partition is not None and problem.partition.groups is not None


def unit_limit(problem: Problem) -> int | None:
    """The most units in a support, if that is all that the constraint asks."""
    partition = problem.partition
    if partition is None or (partition.labels is not None and partition.each is not None):
        return None
    return partition.each if partition.labels is None else partition.groups


def counts_groups(problem: Problem) -> bool:
    """Whether the constraint asks for nothing but a count of whole groups."""
    return moves_groups(problem) and unit_limit(problem) is not None


def whole_units(problem: Problem, mask: Tensor) -> Tensor:
    """Under a count of whole groups, the counted coordinates of those that the mask touches."""
    if not counts_groups(problem):
        return mask
    return (unit_totals(problem, (mask & ~problem.free).float()) > 0) & ~problem.free


def group_labels(problem: Problem) -> Tensor:
    """The group of each coordinate. The intercepts, which never move, are put with the first."""
    labels = torch.zeros_like(problem.free, dtype=torch.long)
    if problem.partition is not None and problem.partition.labels is not None:
        labels[: problem.n_coef] = problem.partition.labels
    return labels


def unit_totals(problem: Problem, scores: Tensor) -> Tensor:
    """For each coordinate, the total score of its unit."""
    if not moves_groups(problem):
        return scores
    labels = group_labels(problem)
    return torch.zeros_like(scores).index_add_(0, labels, scores)[labels]


def unit_of(problem: Problem, index: Tensor) -> Tensor:
    """The mask of the counted coordinates in the same unit as `index`, which has one element."""
    if not moves_groups(problem):
        return torch.zeros_like(problem.free).index_fill_(0, index, True) & ~problem.free
    labels = group_labels(problem)
    return (labels == labels[index]) & ~problem.free


def best_unit(problem: Problem, scores: Tensor, among: Tensor) -> Tensor:
    """The part of the mask `among` that lies in the unit with the greatest total score there."""
    totals = unit_totals(problem, torch.where(among, scores, 0.0))
    return unit_of(problem, totals.masked_fill(~among, -torch.inf).argmax(0, keepdim=True)) & among
