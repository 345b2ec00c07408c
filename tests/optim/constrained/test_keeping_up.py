"""What a training loop may do between two steps: load weights, end, or watch for a plateau."""

import copy

import pytest
import torch

import torchsparse_opt as tso
from tests.optim.constrained.training import adam, network, nonzeros, same, sgd, support, train


def assign(model, other):
    for ours, theirs in zip(model.parameters(), other.parameters(), strict=True):
        ours.data = theirs.data.clone()


LOADS = [lambda model, other: model.load_state_dict(other.state_dict()), assign]


@pytest.mark.parametrize("load", LOADS, ids=["load_state_dict", "assignment"])
@pytest.mark.parametrize("total_steps, steps", [(20, 20), (20, 5), (100, 2), (None, 5)])
def test_sparse_weights_that_are_loaded_keep_their_support(load, total_steps, steps):
    model, other = network(), network(1)
    train(model, optimizer := adam(model.parameters(), total_steps=total_steps), steps)
    train(other, adam(other.parameters()), 1)
    load(model, other)
    optimizer.param_groups[0]["lr"] = 0
    train(model, optimizer, 1)
    assert same(model, other) and optimizer.budget_met


@pytest.mark.parametrize("steps", [8, 40])
def test_dense_weights_that_are_loaded_get_the_rest_of_the_ramp(steps):
    model, other = network(), network(1)
    train(model, optimizer := sgd(model.parameters(), total_steps=40), steps)
    old = support(model)
    model.load_state_dict(other.state_dict())
    train(model, optimizer, 1)
    assert support(model)[~old].any() and (nonzeros(model) > 80) == (steps == 8)
    train(model, optimizer, 40 - steps)
    assert nonzeros(model) == 30


def test_dense_weights_go_on_a_support_that_the_user_has_frozen():
    model = network()
    train(model, optimizer := adam(model.parameters(), total_steps=20), 20)
    optimizer.freeze()
    ticket = support(model)
    model.load_state_dict(network().state_dict())
    train(model, optimizer, 2)
    assert torch.equal(support(model), ticket)


def test_noise_on_the_weights_is_no_load():
    pairs = [(x, sgd(x.parameters(), total_steps=20)) for x in (network(), network())]
    for step in range(20):
        for param in pairs[0][0].parameters():
            param.detach().add_(1e-6 * torch.randn_like(param))
        for pair in pairs:
            train(*pair, 1, start=step)
        assert nonzeros(pairs[0][0]) == nonzeros(pairs[1][0])


def test_writing_within_the_support_changes_nothing():
    pairs = [(x, adam(x.parameters(), total_steps=20)) for x in (network(), network())]
    for step in range(20):
        pairs[0][0].load_state_dict(copy.deepcopy(pairs[0][0].state_dict()))
        for pair in pairs:
            train(*pair, 1, start=step)
    assert same(pairs[0][0], pairs[1][0])


def test_a_with_block_ends_within_the_budget_unless_it_raises():
    model = network()
    with pytest.raises(KeyError), adam(model.parameters(), total_steps=100) as optimizer:
        train(model, optimizer, 10)
        raise KeyError
    assert optimizer.ramping and nonzeros(model) > 30
    with optimizer as entered:
        train(model, entered, 1)
    assert entered is optimizer and optimizer.frozen and nonzeros(model) == 30


@pytest.mark.parametrize("on_wrapper", [True, False])
def test_a_plateau_scheduler_counts_only_the_scores_after_the_ramp(on_wrapper):
    model = network()
    optimizer = adam(model.parameters(), schedule=tso.optim.Ramp(0, 6))
    other = torch.optim.SGD(network().parameters(), 1.0)
    schedulers = [
        torch.optim.lr_scheduler.ReduceLROnPlateau(each, patience=1)
        for each in (optimizer if on_wrapper else optimizer.optimizer, other)
    ]
    rates = []
    for step in range(1, 9):
        train(model, optimizer, 1)
        for scheduler in schedulers:
            scheduler.step(step)
        rates.append(optimizer.param_groups[0]["lr"])
    assert rates == pytest.approx([0.03] * 7 + [0.003])  # the score of step 6 is the first
    assert other.param_groups[0]["lr"] == pytest.approx(1e-3)
