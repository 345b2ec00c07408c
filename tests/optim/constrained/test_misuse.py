"""Going round the wrapper, freezing layers in mid-run, and loading another budget."""

import copy

import pytest
import torch

import torchsparse_opt as tso
from tests.optim.constrained.training import adam, network, nonzeros, reloaded, same, train
from torchsparse_opt.optim import Constrained


@pytest.mark.parametrize("steps", [0, 2])
@pytest.mark.parametrize("copied", [False, True])
def test_stepping_the_wrapped_optimizer_raises_and_changes_nothing(steps, copied):
    model = network()
    optimizer = adam(model.parameters())
    train(model, optimizer, steps)
    if copied:
        model, optimizer = copy.deepcopy((model, optimizer))
    twins = copy.deepcopy((model, optimizer))
    with pytest.raises(RuntimeError, match="on the AdamW that Constrained wraps"):
        train(model, optimizer.optimizer, 1)
    train(model, optimizer, 2)
    train(*twins, 2)
    assert same(model, twins[0])


def test_a_wrapper_that_is_dropped_unused_is_a_mistake_and_a_used_one_is_not():
    model = network()
    inner = torch.optim.AdamW(model.parameters())
    Constrained(inner, 30)
    with pytest.raises(RuntimeError, match="ignore the sparsity budget"):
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
@pytest.mark.parametrize("resumed", [False, True])
def test_a_layer_that_is_frozen_in_mid_run_is_only_pruned_from_then_on(scope, step, resumed):
    model = network()
    optimizer = adam(model.parameters(), 20, total_steps=20, scope=scope)
    train(model, optimizer, step)
    saved, before = reloaded(optimizer.state_dict()), model[0].weight.detach().clone()
    model[0].requires_grad_(False)
    if resumed:
        optimizer = adam(model.parameters(), 20, total_steps=20, scope=scope)
        optimizer.load_state_dict(saved)
    train(model, optimizer, 20 - step)
    assert nonzeros(model) == optimizer.report().nonzeros == (20 if scope == "global" else 40)
    assert optimizer.budget_met and optimizer.sparsity == 1 - nonzeros(model) / 99
    assert torch.equal(model[0].weight, before * (model[0].weight != 0))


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


def test_an_unfrozen_layer_gets_the_rest_of_the_ramp_and_a_warning_if_none_is_left():
    def unfreeze_after(steps):
        model = network()
        model[0].requires_grad_(False)
        optimizer = adam(model.parameters(), tso.TopK(sparsity=0.7), total_steps=40, model=model)
        train(model, optimizer, steps)
        model[0].requires_grad_(True)
        train(model, optimizer, 40 - steps)
        assert nonzeros(model) == 30 and optimizer.budget_met

    unfreeze_after(1)
    unfreeze_after(8)
    with pytest.warns(UserWarning, match=r"step 36 cut at once.* 0\.weight \(\d+%"):
        unfreeze_after(35)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"constraint": 20}, r"constraint of group 0 is TopK\(k=30\) there, and TopK\(k=20\) here"),
        ({"scope": "tensor"}, "scope of group 0 is 'global' there, and 'tensor' here"),
        ({"floor": 0.1}, "floor is 0.0 there, and 0.1 here"),
        ({"layers": "0"}, r"only one of the two covers 2\.weight"),
    ],
)
@pytest.mark.parametrize("given", [False, True], ids=["no model", "model"])
def test_a_checkpoint_of_another_budget_is_refused_and_changes_nothing(options, message, given):
    model = network()
    train(model, first := adam(model.parameters(), model=model if given else None), 2)
    pairs = [(x, adam(x.parameters(), **options)) for x in (network(), network())]
    with pytest.raises(ValueError, match=f"another budget.*{message}"):
        pairs[0][1].load_state_dict(reloaded(first.state_dict()))
    for pair in pairs:
        train(*pair, 3)
    assert same(pairs[0][0], pairs[1][0])


@pytest.mark.parametrize("make", [adam, tso.optim.IHT, tso.optim.HTP])
def test_so_is_one_with_another_constraint_of_a_group_in_any_optimizer(make):
    def optimizer(k):
        return make([{"params": [network()[0].weight], "constraint": k}], None)

    optimizer(5).load_state_dict(optimizer(tso.TopK(5)).state_dict())
    with pytest.raises(ValueError, match="another budget"):
        optimizer(5).load_state_dict(optimizer(6).state_dict())
