"""One suite for every constraint. Each rule is restated here, and all supports are enumerated."""

import copy
import io
import itertools
import math
import pickle
import zlib
from collections import Counter
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pytest
import torch

from tests.guards import device_guard
from torchsparse_opt.constraints import (
    NM,
    Constraint,
    Groups,
    PerGroup,
    Supports,
    TopK,
    Tree,
    from_dict,
)


class Window(Constraint):
    """A user's own: the non-zeros lie in one window of consecutive entries."""

    def __init__(self, width, **options):
        super().__init__(**options)
        self.width = width

    def select(self, scores):
        start = scores.flatten().unfold(0, self.width, 1).sum(1).argmax()
        place = torch.arange(scores.numel(), device=scores.device).view(scores.shape)
        return (place >= start) & (place < start + self.width)


def grouped(labels, groups=math.inf, each=math.inf):
    def rule(used, kept):
        sizes = Counter(labels[i] for i in used)
        return len(sizes) <= groups and all(size <= each for size in sizes.values())

    return rule


def sharing(rows, columns, each, m):
    return lambda *given: grouped(rows, each=each)(*given) and grouped(columns, m)(*given)


def rooted(parents, k, rows=1):
    def rule(used, kept):
        n, nodes = len(parents), set()
        for node in (i % n for i in used):
            while node >= 0:
                nodes.add(node)
                node = parents[node]
        return sum(any(row * n + v not in kept for row in range(rows)) for v in nodes) <= k

    return rule


class Case(NamedTuple):
    make: Any
    shape: tuple
    rule: Any


MIXED = ["b", 7, "b", (1, 2), 7, None, "b", 7]
PARENTS = [3, 3, 6, -1, 0, 0, -1, 5]
CHAIN = list(range(-1, 7))
SETS = [[0, 1, 2], [2, 3], [7, 4, 1, 5], [], [6]]
CASES = {
    "TopK": Case(partial(TopK, 3), (8,), lambda used, kept: len(used) <= 3),
    "TopK none": Case(partial(TopK, 0), (8,), lambda used, kept: not used),
    "TopK all": Case(partial(TopK, 99), (2, 4), lambda used, kept: True),
    "TopK sparsity": Case(partial(TopK, sparsity=0.7), (2, 4), lambda used, kept: len(used) <= 2),
    "Groups labels": Case(partial(Groups, 2, labels=MIXED), (8,), grouped(MIXED, 2)),
    "Groups within": Case(partial(Groups, 2, labels=MIXED, within=2), (8,), grouped(MIXED, 2, 2)),
    "Groups features": Case(
        partial(Groups, 1, labels=list("abac")), (2, 4), grouped("abac" * 2, 1)
    ),
    "Groups columns": Case(partial(Groups, 2, dim=1), (2, 4), grouped("abcd" * 2, 2)),
    "Groups channels": Case(
        partial(Groups, 1, dim=1, within=2), (2, 2, 2), grouped("aabbaabb", 1, 2)
    ),
    "Groups runs": Case(partial(Groups, 2, block=3), (2, 4), grouped("aaabcccd", 2)),
    "Groups tiles": Case(
        partial(Groups, 2, block=(3, 1), within=2), (4, 2), grouped("abababcd", 2, 2)
    ),
    "PerGroup labels": Case(partial(PerGroup, 1, labels=MIXED), (8,), grouped(MIXED, each=1)),
    "PerGroup rows": Case(partial(PerGroup, 2, dim=0), (2, 4), grouped("aaaabbbb", each=2)),
    "PerGroup columns": Case(partial(PerGroup, 1, dim=-1), (4, 2), grouped("ab" * 4, each=1)),
    "PerGroup shared": Case(
        partial(PerGroup, 2, dim=0, shared=3), (2, 4), sharing("aaaabbbb", "abcd" * 2, 2, 3)
    ),
    "PerGroup shared rows": Case(
        partial(PerGroup, 1, dim=1, shared=1), (4, 2), sharing("ab" * 4, "aabbccdd", 1, 1)
    ),
    "NM": Case(partial(NM, 2, 4), (2, 4), grouped("aaaabbbb", each=2)),
    "NM ragged": Case(partial(NM, 1, 3), (8,), grouped("aaabbbcc", each=1)),
    "NM convolution": Case(partial(NM, 1, 2), (2, 2, 2), grouped("ababcdcd", each=1)),
    "Tree": Case(partial(Tree, 4, PARENTS), (8,), rooted(PARENTS, 4)),
    "Tree chain": Case(partial(Tree, 3, CHAIN), (8,), rooted(CHAIN, 3)),
    "Tree features": Case(partial(Tree, 2, [-1, 0, 0, 1]), (2, 4), rooted([-1, 0, 0, 1], 2, 2)),
    "Supports": Case(
        partial(Supports, SETS), (8,), lambda used, kept: any(used <= set(s) for s in SETS)
    ),
    "Window": Case(
        partial(Window, 3), (8,), lambda used, kept: not used or max(used) - min(used) < 3
    ),
}
LOWER = [-0.25, 0, -2, -math.inf, -0.5, -0.125, -1, -0.75]
UPPER = [0.5, 2, 0.25, 0.125, math.inf, 0, 0.375, 1]
OPTIONS = {
    "plain": {},
    "keep": {"keep": [0, 5]},
    "non-negative": {"lower": 0},
    "box": {"lower": LOWER, "upper": UPPER},
    "radius": {"radius": 1.0},
    "non-negative, radius": {"lower": 0, "radius": 1.0},
    "box, radius": {"lower": LOWER, "upper": UPPER, "radius": 0.75},
    "everything": {"keep": [0, 5], "lower": [0.25, *LOWER[1:]], "upper": UPPER, "radius": 0.875},
}
SUBSETS = np.array(list(itertools.product([False, True], repeat=8)))

each_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)
KINDS = [
    "TopK",
    "Groups tiles",
    "PerGroup labels",
    "PerGroup shared",
    "NM ragged",
    "Tree",
    "Supports",
    "Window",
]
each_kind = pytest.mark.parametrize("case", [CASES[name] for name in KINDS], ids=KINDS)
each_option = pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)


def is_allowed(case, options):
    kept = set(options.get("keep", ()))
    return np.array([case.rule(set(np.flatnonzero(row)) - kept, kept) for row in SUBSETS])


def least_distance(x, supports, options):
    """Project on every support, finding the ball's multiplier by bisection."""
    lower, upper = options.get("lower", -np.inf), options.get("upper", np.inf)
    supports = supports[supports[:, options.get("keep", [])].all(1)]
    high = np.ones((len(supports), 1))
    low = 0 * high if "radius" in options else high
    for _ in range(50 if "radius" in options else 1):
        t = (low + high) / 2
        points = np.clip(t * x, lower, upper) * supports
        fits = (points**2).sum(1, keepdims=True) <= options.get("radius", np.inf) ** 2
        low, high = np.where(fits, t, low), np.where(fits, high, t)
    return ((points - x) ** 2).sum(1).min()


def draws(count, seed):
    rng = np.random.default_rng(seed)
    for i in range(count):
        x = rng.normal(size=8) * rng.choice([0.5, 1, 3])
        yield x.round() if i % 2 else x


@each_case
@each_option
def test_projection_is_feasible_nearest_and_idempotent(case, options, device):
    constraint = case.make(**options)
    supports = SUBSETS[is_allowed(case, options)]
    for values in draws(2, seed=zlib.crc32(repr(constraint).encode())):
        x = torch.tensor(values, device=device).view(case.shape)
        point = constraint.project(x)
        found = point.flatten().cpu().numpy()
        assert (supports == (found != 0)).all(1).any()
        assert (found >= options.get("lower", -np.inf)).all()
        assert (found <= options.get("upper", np.inf)).all()
        assert np.linalg.norm(found) <= options.get("radius", np.inf) * (1 + 1e-14)
        least = least_distance(values, supports, options)
        assert ((found - values) ** 2).sum() == pytest.approx(least, rel=1e-11, abs=1e-20)
        assert constraint.contains(point)
        assert constraint.contains(x) == (least < 1e-20)
        assert (constraint.project(point) - point).abs().max() <= 1e-15
        assert np.array_equal(x.flatten().cpu().numpy(), values)


@each_case
@pytest.mark.parametrize("keep", [[], [0, 5], [0, 4]], ids=str)
def test_the_listed_supports_hold_just_the_allowed_ones(case, keep):
    constraint = case.make(keep=keep or None)
    listed = constraint.maximal_supports(case.shape, 256)
    if isinstance(constraint, Window):
        assert listed is None
        return
    within = [any(set(np.flatnonzero(row)) <= {*keep, *s} for s in listed) for row in SUBSETS]
    assert within == is_allowed(case, {"keep": keep}).tolist()
    assert constraint.maximal_supports(case.shape, len(listed)) == listed
    assert constraint.maximal_supports(case.shape, len(listed) - 1) is None


def test_uneven_counts_are_listed_and_vast_budgets_are_not():
    uneven = PerGroup([1, 0, 2], labels=list("aabccc")).maximal_supports((6,), 6)
    assert uneven == [(a, *c) for a in (0, 1) for c in itertools.combinations((3, 4, 5), 2)]
    for constraint in NM(2, 4), Groups(9, block=40, within=20), Tree(500, [-1] * 4000):
        assert constraint.maximal_supports((4000,), 1000) is None


def test_a_subclass_that_selects_otherwise_does_not_inherit_the_list():
    class First(Supports):
        def select(self, scores):
            return Supports(self.index_sets[:1]).select(scores)

    assert First(SETS).maximal_supports((8,), 99) is None


def test_bounds_and_radius_together_where_no_multiplier_separates():
    """Capped large entries compete with free small ones; often the Lagrangian has a gap."""
    rng = np.random.default_rng(0)
    supports = SUBSETS[SUBSETS.sum(1) == 3]
    for _ in range(30):
        upper = rng.uniform(0.1, 1, size=8)
        x = upper / 2 + rng.uniform(0.95, 1.05, size=8) / upper
        options = {"upper": upper, "radius": rng.uniform(0.5, 1.2)}
        found = TopK(3, **options).project(x).numpy()
        least = least_distance(x, supports, options)
        assert ((found - x) ** 2).sum() == pytest.approx(least, rel=1e-11)


@each_case
@pytest.mark.parametrize("options", [{}, {"keep": [0, 4]}], ids=["plain", "keep"])
def test_allows_capacity_and_partition_agree_with_the_rule(case, options):
    constraint, allowed = case.make(**options), is_allowed(case, options)
    for subset, expected in zip(SUBSETS[::5], allowed[::5], strict=True):
        assert constraint.allows(torch.from_numpy(subset).view(case.shape)) == expected
    assert constraint.capacity(case.shape) == SUBSETS[allowed].sum(1).max()
    if (part := constraint.partition(case.shape, "cpu")) is not None:
        labels = [0] * 8 if part.labels is None else part.labels.tolist()
        assert set(labels) == set(range(part.n_groups))
        limits = (math.inf if limit is None else limit for limit in (part.groups, part.each))
        restated = case._replace(rule=grouped(labels, *limits))
        assert np.array_equal(is_allowed(restated, options), allowed)


@each_case
@pytest.mark.parametrize("value", [1.0, 0.1])
def test_ties_go_to_the_lowest_index(case, value):
    supports = SUBSETS[is_allowed(case, {})]
    largest = supports[supports.sum(1) == supports.sum(1).max()]
    mask = case.make().mask(torch.full(case.shape, value, dtype=torch.float64)).flatten().numpy()
    assert np.flatnonzero(mask).sum() == (largest * np.arange(8)).sum(1).min()


@each_kind
@pytest.mark.parametrize(
    ("dtype", "scale"),
    [
        (torch.float64, 2.0**1000),
        (torch.float64, 2.0**-1000),
        (torch.float32, 2.0**120),
        (torch.float32, 2.0**-120),
        (torch.bfloat16, 2.0**120),
        (torch.float16, 2.0**12),
        (torch.float16, 2.0**-13),
    ],
)
def test_scale_and_precision_do_not_change_the_answer(case, dtype, scale):
    x = torch.tensor([1, -2.5, 3.25, 7, -6, 1.5, 5, -4.25], dtype=torch.float64).view(case.shape)
    for sizes in ({}, {"radius": 3.0}, {"lower": -2.0, "upper": 4.0, "radius": 3.0}):
        expected = case.make(**sizes).project(x)
        constraint = case.make(**{name: size * scale for name, size in sizes.items()})
        point = constraint.project((x * scale).to(dtype))
        assert point.dtype == dtype
        assert constraint.contains(point)
        error = (point.double() / scale - expected).abs().max()
        assert error <= 30 * torch.finfo(dtype).eps


@pytest.mark.parametrize("name", [name for name in CASES if name != "Window"])
@pytest.mark.parametrize("spread", [1e20, 1e120])
def test_small_entries_beside_a_huge_one_are_still_ranked(name, spread):
    case = CASES[name]
    supports = SUBSETS[is_allowed(case, {})]
    for values in np.random.default_rng(0).normal(size=(2, 8)):
        small = values / spread
        small[3] = spread
        mask = case.make().mask(torch.tensor(small).view(case.shape)).flatten().numpy()
        rivals = supports[supports[:, 3]]
        if len(rivals):
            assert mask[3]
            assert values**2 @ mask == pytest.approx((rivals @ values**2).max())


@each_kind
@pytest.mark.parametrize("bad", [math.nan, math.inf])
@pytest.mark.parametrize("options", ["plain", "radius", "box, radius"])
def test_non_finite_input_stays_within_the_budget(case, bad, options):
    constraint = case.make(**OPTIONS[options])
    x = torch.tensor([1, bad, 3, 4, 5, 6, 7, 8.0]).view(case.shape)
    point = constraint.project(x)
    assert constraint.allows(point != 0)
    assert not constraint.contains(x)
    if math.isnan(bad) and constraint.capacity(case.shape):
        assert point.isnan().any()


@each_case
def test_tensors_follow_the_input(case):
    x = torch.linspace(-2, 3, 8).view(case.shape)
    options = "everything" if case in map(CASES.get, KINDS) else "non-negative, radius"
    with device_guard():
        constraint = case.make(**OPTIONS[options])
        assert constraint.contains(constraint.project(x))
        constraint.capacity(x.shape), constraint.partition(x.shape, x.device)


@each_case
@pytest.mark.parametrize("options", ["plain", "everything"])
def test_survives_saving_and_copying(case, options):
    constraint = case.make(**OPTIONS[options])
    x = torch.linspace(-2, 3, 8).view(case.shape)
    point = constraint.project(x)
    file = io.BytesIO()
    torch.save(constraint.to_dict(), file)
    loaded = from_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for twin in (loaded, copy.deepcopy(constraint), pickle.loads(pickle.dumps(constraint))):
        assert twin == constraint
        assert hash(twin) == hash(constraint)
        assert torch.equal(twin.project(x), point)
    assert constraint != case.make(radius=17)


@each_kind
def test_first_use_in_inference_mode_does_not_break_autograd(case):
    constraint = case.make(keep=[0], lower=-9, upper=9)
    x = torch.linspace(-2, 3, 8).view(case.shape).requires_grad_()
    with torch.inference_mode():
        constraint.project(x)
    constraint.project(x).sum().backward()
    assert torch.equal(x.grad, constraint.mask(x).float())
