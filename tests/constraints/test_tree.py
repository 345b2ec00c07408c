import numpy as np
import pytest
import torch

from tests.simulated_device import SimulatedDevice
from torchsparse_opt.constraints import Tree


def best_total(parents, weights, k):
    """The textbook knapsack on a tree, merging one child at a time. Parents come first."""
    tables = [np.array([0.0, weight]) for weight in weights] + [np.zeros(2)]
    for node in reversed(range(len(parents))):
        child, parent = tables[node], tables[parents[node]]
        merged = np.zeros(len(child) + len(parent) - 1)
        for size, total in enumerate(child):
            span = slice(size + 1, size + len(parent))
            merged[span] = np.maximum(merged[span], parent[1:] + total)
        tables[parents[node]] = merged[: k + 2]
    return tables[-1].max()


def grow(kind, n, rng):
    node = np.arange(n)
    return {
        "binary": (node - 1) // 2,
        "star": np.minimum(node - 1, 0),
        "comb": np.where(node % 2, node - 1, node - 2).clip(-1),
        "deep": (node - rng.integers(1, 4, n)).clip(-1),
        "forest": rng.integers(-1, node),
    }[kind]


@pytest.mark.parametrize("kind", ["binary", "star", "comb", "deep", "forest"])
@pytest.mark.parametrize("k", [1, 30, 149])
@pytest.mark.parametrize("zeros", [0, 0.8])
def test_equals_the_textbook_recursion_in_any_node_order(kind, k, zeros):
    rng = np.random.default_rng(k)
    parents = grow(kind, 150, rng)
    weights = rng.exponential(size=150) ** 3 * (rng.random(150) >= zeros)
    names = rng.permutation(150)
    old = names.argsort()
    renamed = np.where(parents < 0, -1, names[parents])[old]
    mask = Tree(k, renamed).select(torch.from_numpy(weights[old])).numpy()[names]
    assert mask.sum() == k
    assert (mask[parents] | (parents < 0))[mask].all()
    assert weights @ mask == pytest.approx(best_total(parents, weights, k), rel=1e-12)


def test_a_chain_of_twenty_thousand_nodes():
    mask = Tree(50, torch.arange(20_000) - 1).mask(torch.arange(20_000.0))
    assert torch.equal(mask, torch.arange(20_000) < 50)


def test_a_table_that_would_not_fit_is_refused():
    chain = Tree(4000, torch.arange(5000) - 1)
    with SimulatedDevice(memory=10**7), pytest.raises(MemoryError, match="k=4000 of a Tree's 5000"):
        chain.mask(torch.ones(5000, device="cuda"))


def test_a_weak_parent_is_taken_for_its_strong_child():
    assert Tree(3, [-1, 0, 0, 0, 1]).project([1, 0, 2, 2, 9]).tolist() == [1, 0, 0, 0, 9]


def test_ties_in_a_large_tree_go_to_the_lowest_indices():
    mask = Tree(40, (torch.arange(5000) - 1) // 2).mask(torch.full((5000,), 0.3))
    assert torch.equal(mask, torch.arange(5000) < 40)


def test_a_kept_node_is_free_to_pass_through():
    assert Tree(2, [-1, 0, 1, 2], keep=[1]).project([1, 2, 3, 4]).tolist() == [1, 2, 3, 0]
    assert Tree(1, [-1, 0], keep=[0, 1]).project([1, 2]).tolist() == [1, 2]
