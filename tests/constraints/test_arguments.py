"""Hand-worked answers, the forms that arguments may take, and the errors for the rest."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from torch.nn.utils import prune

from torchsparse_opt.constraints import (
    NM,
    Constraint,
    Groups,
    PerGroup,
    Supports,
    TopK,
    Tree,
    as_constraint,
    from_dict,
)


@pytest.mark.parametrize(
    ("constraint", "x", "expected"),
    [
        (TopK(0), [1, 2, 3], [0, 0, 0]),
        (TopK(3), [1, 2, 3], [1, 2, 3]),
        (TopK(4), [1, 2, 3], [1, 2, 3]),
        (TopK(np.int64(2)), [1, 2, 3], [0, 2, 3]),
        (TopK(torch.tensor(2)), [1, 1, 1, 1], [1, 1, 0, 0]),
        (TopK(2, lower=0), [-5, 3, 2, 1], [0, 3, 2, 0]),
        (TopK(1, upper=[1, 9]), [4, 3], [0, 3]),
        (TopK(1, upper=[1, 9], radius=1), [4, 3], [1, 0]),
        (TopK(1, radius=0, upper=1), [4, 3], [0, 0]),
        (TopK(1, radius=0), [0, 0], [0, 0]),
        (TopK(1, keep=[-1]), [3, 2, 1], [3, 0, 1]),
        (TopK(1, keep={0}, lower=[2, 0, 0]), [-3, 2, 1], [2, 2, 0]),
        (TopK(1, keep=[0], lower=[2, 0], radius=2), [9, 9], [2, 0]),
        (TopK(1, keep=[True, False]), [[1, 2], [3, 4]], [[1, 0], [3, 4]]),
        (TopK(2, upper=[9, 0]), [[1, 2], [3, 4]], [[1, 0], [3, 0]]),
        (TopK(1), 5, 5),
        (TopK(1, radius=1, upper=1), [], []),
        (PerGroup(1, labels=[0, 0, 0, 1, 1, 1]), [6, 5, 4, 1, 2, 3], [6, 0, 0, 0, 0, 3]),
        (PerGroup(sparsity=0.5, labels=list("aaaabb")), [6, 5, 4, 1, 2, 3], [6, 5, 0, 0, 0, 3]),
        (Groups(sparsity=0.5, block=2), [3, 3, 4, 0], [3, 3, 0, 0]),
        (Groups(sparsity=0.5, dim=0, keep=[0]), [1, 2, 3], [1, 0, 3]),
        (Groups(1, block=2, within=1), [3, 3, 4, 0], [0, 0, 4, 0]),
        (Groups(1, labels=[["a", "b"], ["b", "a"]]), [[1, 2], [3, 1]], [[0, 2], [3, 0]]),
        (NM(2, 4), [[1, 2, 3, 4, 5, 6]] * 2, [[0, 0, 3, 4, 5, 6]] * 2),
        (NM(2, 4), [1, 2, 3, 4, 5, 6, 7], [0, 0, 3, 4, 0, 6, 7]),
        (Supports([{0, 1}, range(1, 3)]), [1, 5, 1], [1, 5, 0]),
        (Supports([[]]), [1, 5], [0, 0]),
    ],
    ids=str,
)
def test_worked_examples(constraint, x, expected):
    assert constraint.project(x).tolist() == expected


@pytest.mark.parametrize(
    "labels",
    [
        [9, -2, 9, 4],
        (0.5, 1.5, 0.5, 2.5),
        np.array(["z", "a", "z", "m"]),
        np.array([4, 9, 1, 9], dtype=np.uint16)[::-1],
        torch.tensor([5, 1, 5, 3]),
        list(torch.tensor([5, 1, 5, 3])),
        pd.Series(["z", "a", "z", "m"], index=[3, 2, 1, 0], dtype="category"),
        pd.MultiIndex.from_tuples([(1, 2), (2, 1), (1, 2), (1, 1)]),
        pd.to_datetime(["2020", "2019", "2020", "2021"]),
        [frozenset("a"), None, frozenset("a"), 1],
    ],
)
def test_labels_of_any_kind(labels):
    assert Groups(1, labels=labels) == Groups(1, labels=[0, 1, 0, 2])


@pytest.mark.parametrize("sparsity", [0, 0.25, 0.35, 0.9, 1.0])
def test_sparsity_rounds_as_torch_prune_does(sparsity):
    x = torch.arange(1.0, 11)
    expected = prune.L1Unstructured(float(sparsity)).prune(x)
    assert torch.equal(TopK(sparsity=sparsity).project(x), expected)


def test_nm_runs_along_the_input_channels_of_a_convolution():
    weight = torch.randn(3, 8, 3, 3, generator=torch.Generator().manual_seed(0))
    for layout in (torch.contiguous_format, torch.channels_last):
        mask = NM(2, 4).mask(weight.to(memory_format=layout))
        assert (mask.view(3, 2, 4, 3, 3).sum(2) == 2).all()


def test_resized_keeps_the_other_settings():
    assert TopK(sparsity=0.5, lower=0).resized(3) == TopK(3, lower=0)
    assert Groups(1, dim=0, within=2).resized(3) == Groups(3, dim=0, within=2)
    assert Tree(1, [-1, 0]).resized(2) == Tree(2, [-1, 0])
    assert NM(2, 4).resized(6) == NM(4, 4)
    used = PerGroup(1, dim=0)
    assert used.mask(torch.ones(2, 3)).sum() == 2
    assert used.resized(2).mask(torch.ones(2, 3)).sum() == 4


def test_a_constraint_does_not_change():
    upper = np.ones(3)
    constraint = TopK(2, upper=upper)
    upper[:] = 0
    assert constraint.project([5, 5, 5]).tolist() == [1, 1, 0]
    with pytest.raises(AttributeError, match="immutable"):
        constraint.k = 1


def test_repr_is_short():
    assert repr(TopK(3, lower=0)) == "TopK(k=3, lower=0.0)"
    assert repr(Groups(2, labels=range(99))) == "Groups(k=2, labels=<99 values>)"
    assert len(repr(Supports([[i] for i in range(999)]))) < 100


class FirstHalf(Constraint):
    def __init__(self):  # the base class's need not be called
        pass

    def select(self, scores):
        return torch.arange(len(scores)) < len(scores) // 2


class Indices(Constraint):
    def select(self, scores):
        return scores.topk(1).indices


def test_a_subclass_needs_one_method():
    assert FirstHalf().project([1, 2, 3, 4]).tolist() == [1, 2, 0, 0]
    assert as_constraint(FirstHalf()) == FirstHalf()
    assert as_constraint(np.int32(3)) == TopK(3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: TopK(-1), "k must be at least 0"),
        (lambda: TopK(1.5), r"k must be an integer.*TopK\(10\).*sparsity=0.9"),
        (lambda: TopK(True), "k must be an integer"),
        (lambda: as_constraint(0.9), "sparsity=0.9"),
        (lambda: as_constraint(np.True_), "k must be an integer"),
        (lambda: as_constraint("3"), "constraint must be"),
        (lambda: TopK(), "exactly one of k"),
        (lambda: TopK(1, sparsity=0.5), "exactly one of k"),
        (lambda: TopK(sparsity=90), "sparsity must be between 0 and 1"),
        (lambda: TopK(1, radius=math.nan), "radius must be finite"),
        (lambda: TopK(1, lower=1), "lower is 1, which excludes 0"),
        (lambda: TopK(1, upper=[1, -1]), "upper is -1 at entry 1"),
        (lambda: TopK(1, upper=math.nan), "upper holds NaN"),
        (lambda: TopK(1, upper="high"), "upper must hold numbers"),
        (lambda: TopK(1, upper=[1, 1]).check((3,)), r"upper has shape \(2,\)"),
        (lambda: TopK(1, keep=[0], lower=1).check((3,)), "lower is 1 at entry 1"),
        (lambda: TopK(1, keep=[0], lower=[2, 0], upper=1).check((2,)), "lower is above upper"),
        (lambda: TopK(1, keep=[0], lower=[2, 0], radius=1).check((2,)), "radius=1 cannot be met"),
        (lambda: TopK(1, keep=[3]).project([1, 2, 3]), "keep holds 3"),
        (lambda: TopK(1, keep=[0.5]), "keep must hold integer"),
        (lambda: TopK(1, keep=[[0, 1]]), "keep must be a flat list"),
        (lambda: TopK(1).project(torch.ones(2, dtype=torch.cfloat)), "x must be real"),
        (lambda: Groups(1), "exactly one of labels=, dim=, block="),
        (lambda: Groups(1, dim=0, block=2), "got dim and block"),
        (lambda: Groups(1, dim=1).check((4,)), "dim=1 does not exist"),
        (lambda: Groups(1, block=0), "block must be at least 1"),
        (lambda: Groups(1, block=(2, 2)).check((4,)), "too many sizes"),
        (lambda: Groups(1, dim=0, within=-1), "within must be at least 0"),
        (lambda: Groups(1, labels=3), "labels must be a sequence"),
        (lambda: Groups(1, labels=[0, math.nan]), "labels holds nan at entry 1"),
        (lambda: Groups(1, labels=["a", pd.NA]), "labels holds <NA> at entry 1"),
        (lambda: Groups(1, labels=[[0, 1], [2]]), "labels must be hashable"),
        (lambda: Groups(1, labels=[0]).check((3,)), r"labels has shape \(1,\)"),
        (lambda: PerGroup(1, labels=[0, 1]).check((3,)), r"labels has shape \(2,\)"),
        (lambda: NM(4, 2), "n must be at most m"),
        (lambda: NM(2, 4).check(()), "at least one dimension"),
        (lambda: Tree(1, [-1, 2, 1]), "cycle: node 1"),
        (lambda: Tree(1, [0, 0]), "cycle: node 0"),
        (lambda: Tree(1, [-1, 5]), r"parents\[1\] is 5"),
        (lambda: Tree(1, [-1, 0]).check((3,)), "parents has 2 nodes"),
        (lambda: Supports([]), "index_sets is empty"),
        (lambda: Supports([0, 1]), r"index_sets\[0\] must be a set"),
        (lambda: Supports([[0], [-1]]), r"index_sets\[1\] holds -1"),
        (lambda: Supports([[0], [7]]).check((3,)), r"index_sets\[1\] holds 7"),
        (lambda: Supports([[0]]).resized(2), "no count"),
        (lambda: Indices().project([1, 2]), "Indices.select must return a bool mask"),
        (lambda: from_dict({"format": 2}), "format 2"),
        (lambda: from_dict({"format": 1, "type": "Lost"}), "import that class"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
