"""`Constrained` and `IHT` behave as torch's own optimizers do."""

import copy
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn
from torch.optim import lr_scheduler
from torch.optim.optimizer import register_optimizer_step_post_hook

import torchsparse_opt as tso
from tests.optim.constrained.training import (
    KINDS,
    adam,
    batch,
    loss_at,
    network,
    nonzeros,
    reloaded,
    same,
    support,
    train,
    weights,
)
from torchsparse_opt.optim import Constrained, Ramp

every_kind = pytest.mark.parametrize("make", KINDS.values(), ids=KINDS)


def trained(make, steps, model=None):
    model = network() if model is None else model
    optimizer = make(model.parameters())
    train(model, optimizer, steps)
    return model, optimizer


@every_kind
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("stop", [0, 5, 9])
def test_resume_is_bit_identical(make, dtype, stop):
    whole, _ = trained(make, 12, network().to(dtype))
    first, optimizer = trained(make, stop, network().to(dtype))
    second = network(1).to(dtype)
    resumed = make(second.parameters())
    second.load_state_dict(first.state_dict())
    resumed.load_state_dict(reloaded(optimizer.state_dict()))
    train(second, resumed, 12 - stop, start=stop)
    assert same(second, whole) and nonzeros(second) == 30
    assert resumed.state[second[0].weight]["support"].dtype == torch.bool


def test_a_checkpoint_carries_the_settings_and_the_freeze():
    def groups(model, constraint):
        return [
            {"params": model[0].parameters()},
            {"params": [model[2].weight], "constraint": constraint},
        ]

    model = network()
    optimizer = adam(groups(model, tso.NM(1, 3)), np.int64(20), schedule=Ramp(np.int64(0), 9))
    train(model, optimizer, 4)
    optimizer.freeze()
    twin = copy.deepcopy(model)
    resumed = adam(groups(twin, tso.NM(1, 3)), 20, dense_copy=False)
    resumed.load_state_dict(reloaded(optimizer.state_dict()))
    assert (resumed.constraint, resumed.schedule) == (tso.TopK(20), Ramp(0, 9))
    assert resumed.frozen and resumed.param_groups[1]["constraint"] == tso.NM(1, 3)
    train(model, optimizer, 6, start=4)
    train(twin, resumed, 6, start=4)
    assert same(model, twin)


def test_a_users_constraint_need_not_be_rebuildable():
    class Leading(tso.Constraint):
        def __init__(self, size):
            super().__init__()
            self.length = size

        def select(self, scores):
            return torch.arange(scores.numel()).view_as(scores) < self.length

    model, optimizer = trained(lambda params: adam(params, Leading(80)), 1)
    optimizer.load_state_dict(reloaded(optimizer.state_dict()))
    train(model, optimizer, 1)
    assert nonzeros(model) == 80


def test_the_checkpoint_of_format_1_loads_and_resumes():
    """The file is the run below, stopped after 6 steps by release 0.1. Never write it again."""
    saved = torch.load(Path(__file__).with_name("checkpoint_format_1.pt"), weights_only=True)
    model = network(1)
    head = {"params": [model[2].weight], "constraint": tso.NM(1, 3)}
    optimizer = adam([{"params": model[0].parameters()}, head], tso.TopK(sparsity=0.75))
    model.load_state_dict(saved["model"])
    optimizer.load_state_dict(saved["optimizer"])
    assert (optimizer.steps, optimizer.constraint) == (6, tso.TopK(sparsity=0.75))
    assert optimizer.param_groups[1]["constraint"] == tso.NM(1, 3)
    train(model, optimizer, 14, start=6)
    assert optimizer.frozen and nonzeros(model) == 18 + 9
    torch.testing.assert_close(model.state_dict(), saved["after_20_steps"], rtol=1e-3, atol=1e-4)


def test_a_checkpoint_that_does_not_fit_is_refused_and_changes_nothing():
    model, optimizer = trained(adam, 2)
    newer = copy.deepcopy(optimizer.state_dict())
    newer["param_groups"][0]["budget"]["format"] = 4
    wider = nn.Sequential(nn.Linear(8, 10), nn.Linear(10, 3))
    for state_dict, message in [
        (newer, "format 4.*upgrade"),
        (adam(wider.parameters()).state_dict(), r"\(10, 8\) there, and \(9, 8\) here"),
        (adam(weights(model)).state_dict(), r"hold \[2\] tensors"),
        (torch.optim.AdamW(model.parameters()).state_dict(), "another kind of optimizer"),
        (KINDS["iht"](model.parameters()).state_dict(), "of IHT, not of Constrained"),
    ]:
        with pytest.raises(ValueError, match=message):
            optimizer.load_state_dict(state_dict)
    train(model, optimizer, 2, start=2)
    assert same(model, trained(adam, 4)[0])


@every_kind
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_is_independent_even_with_a_scheduler(make, clone):
    model = network()
    optimizer = make(model.parameters())
    lr_scheduler.StepLR(optimizer, 100)
    train(model, optimizer, 4)
    before = copy.deepcopy(model)
    twin, copied = clone((model, optimizer))
    train(twin, copied, 6, start=4)
    assert same(model, before)
    train(model, optimizer, 6, start=4)
    assert same(model, twin)


@every_kind
@pytest.mark.parametrize(
    "schedule",
    [lambda o: lr_scheduler.OneCycleLR(o, 0.1, total_steps=9), lambda o: lr_scheduler.StepLR(o, 1)],
)
def test_schedulers_reach_the_update_also_after_a_load(make, schedule):
    model = network()
    optimizer = make(model.parameters())
    scheduler = schedule(optimizer)
    optimizer.load_state_dict(optimizer.state_dict())
    rates = set()
    for step in range(3):
        train(model, optimizer, 1, step)
        scheduler.step()
        rates.add(optimizer.optimizer.param_groups[0]["lr"])
    assert len(rates) == 3


def test_a_warm_up_from_zero_still_meets_the_budget():
    model = network()
    optimizer = adam(model.parameters())
    lr_scheduler.LambdaLR(optimizer, lambda step: step / 10)
    train(model, optimizer, 1)
    assert nonzeros(model) == 30


@every_kind
def test_hooks_fire_once_and_see_a_feasible_model(make):
    model, optimizer = trained(make, 9)
    calls = []
    optimizer.register_step_pre_hook(lambda *_: calls.append("before"))
    optimizer.register_step_post_hook(lambda *_: calls.append(nonzeros(model)))
    optimizer.register_state_dict_pre_hook(lambda *_: calls.append("saving"))
    optimizer.register_state_dict_post_hook(lambda _, saved: {**saved, "note": "saved"})
    optimizer.register_load_state_dict_pre_hook(lambda _, saved: calls.append(saved["note"]))
    optimizer.register_load_state_dict_post_hook(lambda *_: calls.append("loaded"))
    train(model, optimizer, 1)
    optimizer.load_state_dict(optimizer.state_dict())
    assert calls == ["before", 30, "saving", "saved", "loaded"]


def test_a_global_hook_sees_one_step_of_iht():
    seen = []
    with register_optimizer_step_post_hook(lambda optimizer, *_: seen.append(optimizer)):
        _, optimizer = trained(KINDS["iht"], 1)
    assert seen == [optimizer]


@every_kind
def test_a_closure_is_called_once_and_gradients_are_left_alone(make):
    model, calls = network(), []
    optimizer = make(model.parameters())

    def closure():
        optimizer.zero_grad()
        loss = loss_at(model, len(calls))
        loss.backward()
        calls.append((loss, model[0].weight.grad.clone()))
        return loss

    for _ in range(10):
        assert optimizer.step(closure) is calls[-1][0]
        assert torch.equal(model[0].weight.grad, calls[-1][1])
    assert same(model, trained(make, 10)[0])


def test_add_param_group():
    model = network()
    optimizer = adam(model[0].parameters(), 40, total_steps=4)
    train(model, optimizer, 4)
    before = model[0].weight != 0
    with pytest.raises(TypeError, match="sparsity="):
        optimizer.add_param_group({"params": model[2].parameters(), "constraint": 0.5})
    optimizer.add_param_group({"params": model[2].parameters(), "lr": 0.01})
    with pytest.warns(UserWarning, match="cut at once"):
        train(model, optimizer, 1)
    assert len(optimizer.param_groups) == 2 and nonzeros(model) == 40
    assert not model[0].weight[~before].any()


def test_the_only_vector_stays_constrained_when_more_are_added():
    model = network()
    optimizer = adam([model[0].bias], 2)
    optimizer.add_param_group({"params": [model[2].bias]})
    train(model, optimizer, 1)
    assert (model[0].bias.count_nonzero(), model[2].bias.count_nonzero()) == (2, 3)


def test_a_groups_constraint_can_be_changed_between_steps():
    model = network()
    optimizer = adam([{"params": weights(model), "constraint": 80}], None)
    for k in (80, 60, 50):
        optimizer.param_groups[0]["constraint"] = k
        train(model, optimizer, 1)
        assert nonzeros(model) == k


@every_kind
def test_accumulation_and_clipping(make):
    models = [network().double(), network().double()]
    for model, parts in zip(models, (1, 2), strict=True):
        optimizer = make(model.parameters())
        for step in range(10):
            optimizer.zero_grad(set_to_none=False)
            for x, y in zip(*(t.double().chunk(parts) for t in batch(step)), strict=True):
                ((model(x) - y).square().mean() / parts).backward()
            nn.utils.clip_grad_norm_(model.parameters(), 0.5)
            optimizer.step()
    torch.testing.assert_close(models[0].state_dict(), models[1].state_dict())
    assert nonzeros(models[1]) == 30


def fused(params):
    return Constrained(torch.optim.AdamW(params, 0.03, fused=True), 30, interval=3)


@pytest.mark.parametrize("make", [*KINDS.values(), fused], ids=[*KINDS, "fused"])
def test_autocast_and_grad_scaler(make, device):
    if device.type != "cpu" and not (device.type == "cuda" and torch.cuda.is_available()):
        pytest.skip("autocast and GradScaler need a real device")

    def run(scaler, model):
        optimizer = make(model.parameters())
        for step in range(10):
            optimizer.zero_grad()
            with torch.autocast(device.type, torch.bfloat16):
                loss = loss_at(model, step)
            scaler.scale(loss).backward()
            scaler.step(optimizer)
            scaler.update()
        return optimizer

    model, plain = network().to(device), network().to(device)
    scaler = torch.amp.GradScaler(device.type)
    optimizer = run(scaler, model)
    run(torch.amp.GradScaler(device.type, enabled=False), plain)
    assert same(model, plain) and nonzeros(model) == 30
    scaler.scale(loss_at(model, 0) * torch.inf).backward()
    scaler.step(optimizer)
    assert same(model, plain)


def test_a_closure_through_grad_scaler_is_refused_where_it_can_be_seen():
    model, scaler = network(), torch.amp.GradScaler("cpu")
    optimizer = fused(model.parameters())
    scaler.scale(loss_at(model, 0)).backward()
    with pytest.raises(RuntimeError, match="GradScaler does not support a closure"):
        scaler.step(optimizer, lambda: None)


@pytest.mark.parametrize("kind", ["ramp", "iht"])
@pytest.mark.filterwarnings("ignore:`torch.jit.script_method` is deprecated")  # within torch
def test_a_compiled_step_trains_the_same_and_is_not_compiled_again_for_each_selection(kind):
    graphs, model = [], network()
    optimizer = KINDS[kind](model.parameters())
    torch.compiler.reset()
    optimizer.step = torch.compile(
        optimizer.step, backend=lambda graph, _: graphs.append(graph) or graph
    )
    train(model, optimizer, 3)
    early = len(graphs)
    train(model, optimizer, 7, start=3)
    assert len(graphs) == early
    assert torch.equal(support(model), support(trained(KINDS[kind], 10)[0]))


def test_a_compiled_model_trains_the_same_with_no_recompilation():
    graphs = []
    model = network()
    compiled = torch.compile(model, backend=lambda graph, _: graphs.append(graph) or graph)
    trained(KINDS["ramp"], 10, compiled)
    assert len(graphs) == 1
    assert torch.equal(support(model), support(trained(KINDS["ramp"], 10)[0]))
