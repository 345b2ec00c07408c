"""Going round the wrapper, freezing layers in mid-run, and loading another budget."""

import copy

import pytest
import torch

import torchsparse_opt as tso
from tests.optim.constrained.training import adam, network, nonzeros, reloaded, same, train
from torchsparse_opt.optim import Constrained


@pytest.mark.parametrize("steps", [0, 2])
@pytest.mark.parametrize("copied", [False, True])
def test_stepping_the_wrapped_optimizer_warns_once(steps, copied):
    model = network()
    optimizer = adam(model.parameters())
    train(model, optimizer, steps)
    if copied:
        model, optimizer = copy.deepcopy((model, optimizer))
    with pytest.warns(UserWarning, match="on the AdamW that Constrained wraps") as told:
        train(model, optimizer.optimizer, 3)
    assert len(told) == 1 and nonzeros(model) > 30


def test_a_wrapper_that_is_dropped_unused_is_a_mistake_and_a_used_one_is_not():
    model = network()
    inner = torch.optim.AdamW(model.parameters())
    Constrained(inner, 30)
    with pytest.warns(UserWarning, match="ignores the sparsity budget"):
        train(model, inner, 1)
    first, second = Constrained(inner, 40), Constrained(inner, 30)
    train(model, second, 1)
    del first, second
    train(model, inner, 1)


def test_a_checkpoint_of_the_wrapped_optimizer_is_refused_with_a_way_to_go_on():
    model = network()
    first = adam(model.parameters(), total_steps=20)
    train(model, first, 15)
    inner, whole = reloaded(first.optimizer.state_dict()), reloaded(first.state_dict())
    second = adam(model.parameters(), total_steps=20)
    for saved in (inner, whole):
        with pytest.raises(ValueError, match=r"load_state_dict\(\) on the wrapper"):
            second.optimizer.load_state_dict(saved)
    with pytest.raises(ValueError, match="save the wrapper's"):
        second.load_state_dict(inner)
    assert not second.state
    plain = torch.optim.AdamW(model.parameters())
    plain.load_state_dict(inner)
    train(model, Constrained(plain, 30, total_steps=20), 2)
    assert nonzeros(model) == 30


def test_a_dense_checkpoint_loads_into_the_wrapped_optimizer():
    model = network()
    train(model, dense := torch.optim.AdamW(model.parameters()), 2)
    optimizer = adam(model.parameters())
    optimizer.optimizer.load_state_dict(dense.state_dict())
    train(model, optimizer, 2)
    assert nonzeros(model) == 30


@pytest.mark.parametrize("scope, step", [("global", 3), ("tensor", 3), ("global", 16)])
def test_freezing_a_layer_in_mid_run_warns_once(scope, step):
    model = network()
    optimizer = adam(model.parameters(), 20, total_steps=20, model=model, scope=scope)
    train(model, optimizer, step)
    model[0].requires_grad_(False)
    with pytest.warns(UserWarning, match=r"no longer covers 0\.weight, frozen") as told:
        train(model, optimizer, 20 - step)
    assert len(told) == 1


def test_freezing_a_layer_that_has_met_its_own_budget_is_harmless():
    model = network()
    optimizer = adam(model.parameters(), 10, total_steps=20, scope="tensor")
    train(model, optimizer, 16)
    for trainable in (False, True):
        model[0].requires_grad_(trainable)
        train(model, optimizer, 2)
    assert nonzeros(model) == 20


def test_a_layer_with_no_learning_rate_is_pruned_but_not_trained():
    model, start = network(), network()
    groups = [{"params": model[0].parameters(), "lr": 0.0}, {"params": model[2].parameters()}]
    train(model, adam(groups, total_steps=20), 20)
    assert nonzeros(model) == 30 and model[0].weight.any()
    assert (model[0].weight.abs() <= start[0].weight.abs()).all()  # less, if a weight has returned


def test_unfreezing_warns_only_if_it_cuts_the_layer_at_once():
    def unfreeze_after(steps):
        model = network()
        model[0].requires_grad_(False)
        optimizer = adam(model.parameters(), tso.TopK(sparsity=0.7), total_steps=40, model=model)
        train(model, optimizer, steps)
        model[0].requires_grad_(True)
        train(model, optimizer, 40 - steps)

    unfreeze_after(1)
    for steps in (15, 35):
        with pytest.warns(UserWarning, match=rf"step {steps + 1} cut at once.* 0\.weight \(\d+%"):
            unfreeze_after(steps)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"constraint": 20}, r"constraint of group 0 is now TopK\(.*30.*not TopK\(.*20"),
        ({"scope": "tensor"}, "scope of group 0 is now global, not tensor"),
        ({"floor": 0.1}, "floor is now 0.0, not 0.1"),
        ({"layers": "0"}, r"set of layers is now 2 tensors .* not 1 tensors \(0\.weight"),
    ],
)
def test_a_checkpoint_that_replaces_the_budget_says_so(options, message):
    model = network()
    first = adam(model.parameters(), model=model)
    train(model, first, 2)
    other = copy.deepcopy(model)
    second = adam(other.parameters(), model=other, **options)
    with pytest.warns(UserWarning, match=message):
        second.load_state_dict(reloaded(first.state_dict()))
    train(model, first, 12)
    train(other, second, 12)
    assert same(model, other)


@pytest.mark.parametrize("make", [adam, tso.optim.IHT, tso.optim.HTP])
def test_so_does_one_that_replaces_a_groups_constraint_in_any_optimizer(make):
    def optimizer(k):
        return make([{"params": [network()[0].weight], "constraint": k}], None)

    optimizer(5).load_state_dict(optimizer(tso.TopK(5)).state_dict())
    with pytest.warns(UserWarning, match="has replaced this optimizer's"):
        optimizer(5).load_state_dict(optimizer(6).state_dict())
