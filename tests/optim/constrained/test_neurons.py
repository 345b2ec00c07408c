"""Budgets of neurons, and neurons that lose their weights ahead of a batch norm."""

import copy
import gc
import pickle

import pytest
import torch
from torch import nn

import torchsparse_opt as tso
from tests.optim.constrained.training import adam, batch, loss_at, push, reloaded, same, sgd, train

NEURONS = tso.Groups(sparsity=0.75, dim=0)


def normed():
    torch.manual_seed(0)
    hidden = ((nn.Linear(inputs, 16), nn.BatchNorm1d(16), nn.ReLU()) for inputs in (8, 16))
    return nn.Sequential(*sum(hidden, ()), nn.Linear(16, 3))


def layers(**named):
    return nn.ModuleDict(named)


MODELS = {
    "two heads": (
        lambda: layers(trunk=nn.Linear(8, 16), policy=nn.Linear(16, 4), value=nn.Linear(16, 1)),
        {"trunk"},
    ),
    "autoencoder": (lambda: layers(encode=nn.Linear(12, 8), decode=nn.Linear(8, 12)), {"encode"}),
    "convolutions": (
        lambda: layers(a=nn.Conv2d(3, 8, 3), b=nn.Conv2d(8, 12, 3), fc=nn.Linear(48, 10)),
        {"a", "b"},
    ),
    "concatenation": (
        lambda: layers(a=nn.Conv2d(3, 8, 3), norm=nn.BatchNorm2d(8), out=nn.Conv2d(11, 2, 1)),
        {"a"},
    ),
    "gated": (lambda: layers(up=nn.Linear(8, 32), down=nn.Linear(16, 8)), {"up"}),
    "named head": (
        lambda: layers(a=nn.Conv2d(3, 8, 3), seg_head=nn.Conv2d(8, 16, 1), fc=nn.Linear(64, 5)),
        {"a"},
    ),
    "linear": (lambda: layers(only=nn.Linear(8, 8)), {"only"}),
}


@pytest.mark.parametrize(("build", "hidden"), MODELS.values(), ids=MODELS)
@pytest.mark.parametrize("budget", [NEURONS, tso.Groups(sparsity=0.75, block=(2,))], ids=repr)
def test_a_budget_of_neurons_leaves_the_outputs_alone(build, hidden, budget):
    model = build()
    push(model, adam(model.parameters(), budget))
    assert {name for name, layer in model.items() if not layer.weight.all()} == hidden


def test_an_output_layer_is_covered_if_it_is_named_alone():
    for chosen, classes in ("*", 3), (nn.Linear, 3), (["0", "6"], 1):
        model = normed()
        push(model, adam(model.parameters(), NEURONS, layers=chosen, scope="tensor"))
        assert model[6].weight.any(1).sum() == classes


@pytest.mark.parametrize("make", [adam, sgd])
def test_the_model_is_right_in_eval_mode_and_compacts(make):
    model, (x, _) = normed(), batch(0)
    optimizer = make(model.parameters(), NEURONS, total_steps=40)
    optimizer.param_groups[0]["weight_decay"] = 0.1
    train(model, optimizer, 40)
    dead, held = ~model[0].weight.any(1), model[0].bias.detach().clone()
    train(model, optimizer, 200)
    assert dead.any() and torch.equal(model[0].bias[dead], held[dead])
    outputs = model[:2].eval()(x)[:, dead]
    torch.testing.assert_close(outputs, model[1].bias[dead].expand_as(outputs), atol=1e-3, rtol=0)
    small = tso.prune.compact(model.eval(), sparse=False)
    assert small[0].out_features + small[3].out_features <= 8


def test_a_projected_average_is_right_under_the_models_statistics():
    model, (x, _) = normed(), batch(0)
    average = torch.optim.swa_utils.AveragedModel(model)
    optimizer = adam(model.parameters(), NEURONS, total_steps=40)
    for step in range(200):
        train(model, optimizer, 1, start=step)
        average.update_parameters(model)
    dead, before = ~model[0].weight.any(1), average.module[0].bias.detach().clone()
    state = copy.deepcopy(average.state_dict())
    optimizer.project(average), optimizer.project(state)
    torch.testing.assert_close(state, average.state_dict())
    assert dead.any() and torch.equal(average.module[0].bias[~dead], before[~dead])
    outputs, shifts = average.module[:2].eval()(x)[:, dead], average.module[1].bias[dead]
    torch.testing.assert_close(outputs, shifts.expand_as(outputs), atol=1e-3, rtol=0)


def gradient_norm(model):
    model.zero_grad()
    loss_at(model, 99).backward()
    return torch.cat([layer.weight.grad.flatten() for layer in model[::3]]).norm()


def test_empty_neurons_do_not_swamp_a_clipping_of_the_gradient():
    model = normed()
    train(model, optimizer := sgd(model.parameters(), NEURONS), 5)
    plain = copy.deepcopy(model)
    assert gradient_norm(plain) > 10 * gradient_norm(model)
    for ours, theirs in zip(model.parameters(), plain.parameters(), strict=True):
        assert torch.equal(ours.grad[ours != 0], theirs.grad[ours != 0])
    assert optimizer.budget_met


@pytest.mark.parametrize("end", ["finish", "drop", "another optimizer"])
def test_the_gradient_is_the_true_one_once_the_run_is_over(end):
    model = normed()
    train(model, optimizer := sgd(model.parameters(), NEURONS), 5)
    if end == "finish":
        optimizer.finish()
    elif end == "drop":
        del optimizer
        gc.collect()
    else:
        train(model, torch.optim.SGD(model.parameters(), 1e-3, fused=True), 1)
    assert gradient_norm(model) == gradient_norm(copy.deepcopy(model))


@pytest.mark.parametrize("weights_first", [True, False])
@pytest.mark.usefixtures("fresh_compiler")
def test_a_run_with_batch_norm_resumes_copies_and_exports(weights_first):
    def build(model):
        return model, sgd(model.parameters(), tso.TopK(sparsity=0.95), total_steps=20)

    pairs = [build(normed()), build(normed())]
    train(*pairs[0], 8)
    for theirs, ours in list(zip(*pairs, strict=True))[:: 1 if weights_first else -1]:
        ours.load_state_dict(reloaded(theirs.state_dict()))
    pairs += [copy.deepcopy(pairs[0]), pickle.loads(pickle.dumps(pairs[0]))]
    torch.export.export(copy.deepcopy(pairs[0][0]).eval(), (batch(0)[0],))
    for model, optimizer in pairs:
        for step in range(8, 20):
            optimizer.zero_grad()
            loss_at(model, step).backward()
            nn.utils.clip_grad_norm_(model.parameters(), 0.5)
            optimizer.step()
        assert same(model, pairs[0][0])


def branch(*widths):
    return nn.Sequential(nn.Linear(*widths[:2]), nn.ReLU(), nn.Linear(*widths[1:]), nn.Tanh())


@pytest.mark.parametrize("trained", [["first"], ["first", "second"]])
@pytest.mark.parametrize("given", [False, True], ids=["no model", "model"])
def test_the_end_of_a_branch_is_an_output_even_if_the_next_takes_its_width(trained, given):
    model = layers(first=branch(8, 32, 16), second=branch(16, 32, 1))
    params = [param for name in trained for param in model[name].parameters()]
    push(model, adam(params, NEURONS, model=model if given else None))
    assert model["first"][2].weight.all() and not model["first"][0].weight.all()


def test_a_head_on_a_frozen_body_is_refused_and_so_is_a_lazy_norm():
    model = normed()
    model[:6].requires_grad_(False)
    for params in model.parameters(), model[6].parameters():
        with pytest.raises(ValueError, match=r"constrains nothing.*no output layer"):
            adam(params, NEURONS)
    model.requires_grad_()[1] = nn.LazyBatchNorm1d()
    with pytest.raises(ValueError, match="run the lazy module once"):
        adam(model.parameters(), NEURONS)


def test_a_write_that_changes_no_weight_changes_no_run():
    pairs = [(x, sgd(x.parameters(), tso.TopK(sparsity=0.9))) for x in (normed(), normed())]
    for step in range(15):
        pairs[0][0].load_state_dict(pairs[1][0].state_dict())
        for pair in pairs:
            train(*pair, 1, start=step)
        assert same(pairs[0][0], pairs[1][0])
