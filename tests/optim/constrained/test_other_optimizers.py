"""Optimizers that skip steps, or keep weights or state in unusual places."""

import copy
import pickle
import sys
from functools import partial

import accelerate
import pytest
import schedulefree
import torch
import torch.distributed as dist

from tests.optim.constrained.training import (
    loss_at,
    network,
    nonzeros,
    reloaded,
    same,
    support,
    train,
    weights,
)
from torchsparse_opt.optim import Constrained


@pytest.mark.parametrize("fused", [False, True])
@pytest.mark.parametrize("at", [0, 3])
def test_a_step_that_grad_scaler_skips_changes_nothing(fused, at):
    model, scaler = network(), torch.amp.GradScaler("cpu")
    optimizer = Constrained(torch.optim.AdamW(model.parameters(), fused=fused), 30, total_steps=8)
    train(model, optimizer, at)
    before = copy.deepcopy((model.state_dict(), optimizer.state_dict()["state"]))
    scaler.scale(loss_at(model, 0) * torch.inf).backward()
    scaler.step(optimizer)
    after = model.state_dict(), optimizer.state_dict()["state"]
    torch.testing.assert_close(after, before, rtol=0, atol=0)
    assert optimizer.steps == at


SCHEDULE_FREE = [
    schedulefree.AdamWScheduleFree,
    schedulefree.SGDScheduleFree,
    schedulefree.AdamWScheduleFreeReference,
]


@pytest.mark.parametrize("curvature", [False, True])
@pytest.mark.parametrize("kind", SCHEDULE_FREE)
def test_a_schedule_free_model_is_evaluated_within_the_budget_and_resumes(kind, curvature):
    def build(model):
        optimizer = Constrained(
            kind(model.parameters(), lr=0.1), 30, total_steps=60, curvature=curvature
        )
        optimizer.train()
        return model, optimizer

    (model, optimizer), (twin, resumed) = build(network()), build(network())
    train(model, optimizer, 20)
    twin.load_state_dict(model.state_dict())
    resumed.load_state_dict(reloaded(optimizer.state_dict()))
    train(model, optimizer, 40, start=20)
    train(twin, resumed, 40, start=20)
    assert same(model, twin)
    before = support(model)
    optimizer.eval()
    assert not same(model, twin) and torch.equal(support(model), before) and nonzeros(model) == 30
    assert loss_at(model, 99) < 0.5 * loss_at(network(), 99)


@pytest.mark.parametrize("kind", SCHEDULE_FREE)
def test_finish_reaches_the_weights_that_a_schedule_free_optimizer_holds(kind):
    model = network()
    optimizer = Constrained(kind(model.parameters(), lr=0.1), 30, total_steps=60)
    optimizer.train()
    train(model, optimizer, 5)
    optimizer.finish()
    optimizer.eval()
    assert nonzeros(model) == 30


def test_the_average_of_asgd_is_within_the_budget():
    model = network()
    optimizer = Constrained(torch.optim.ASGD(model.parameters(), t0=0), 30, total_steps=10)
    train(model, optimizer, 10)
    assert sum(int(optimizer.state[p]["ax"].count_nonzero()) for p in weights(model)) == 30


@pytest.fixture
def accelerator():
    """Makes accelerators, whose state is global."""
    yield partial(accelerate.Accelerator, cpu=True)
    accelerate.state.AcceleratorState._reset_state(True)
    accelerate.state.GradientState._reset_state()


def test_steps_in_which_accelerate_only_accumulates_do_not_count(accelerator):
    accelerator, model = accelerator(gradient_accumulation_steps=3), network()
    optimizer = Constrained(accelerator.prepare(torch.optim.AdamW(model.parameters())), 30)
    for step in range(6):
        with accelerator.accumulate(model):
            train(model, optimizer, 1, step)
        assert nonzeros(model) == (99 if step < 2 else 30)
    assert optimizer.steps == 2


def test_curvature_takes_in_no_gradient_that_accelerate_is_still_accumulating(accelerator):
    accelerator, model = accelerator(gradient_accumulation_steps=3), network()
    prepared = accelerator.prepare(torch.optim.AdamW(model.parameters()))
    optimizer = Constrained(prepared, 30, interval=1, curvature=True)
    for step in range(12):
        with accelerator.accumulate(model):
            train(model, optimizer, 1, step)
    assert optimizer.state[model[0].weight]["gradients_seen"] == 3  # all but the first step


def test_accelerate_saves_and_resumes_a_wrapper_that_it_has_not_seen(accelerator, tmp_path):
    def build(seed):
        own, model = accelerator(), network(seed)
        model, prepared = own.prepare(model, torch.optim.AdamW(model.parameters(), 0.03))
        return own, model, Constrained(prepared, 30, total_steps=20, model=model)

    first, model, optimizer = build(0)
    train(model, optimizer, 8)
    first.save_state(tmp_path)
    second, other, resumed = build(1)
    second.load_state(tmp_path)
    copied = pickle.loads(pickle.dumps((other, resumed)))
    for pair in (model, optimizer), (other, resumed), copied:
        train(*pair, 12, 8)
        assert pair[1].steps == 20 and nonzeros(pair[0]) == 30 and same(model, pair[0])


def test_state_that_belongs_to_no_parameter_is_left_alone():
    model = network()
    inner = torch.optim.SGD(model.parameters())
    inner.state["calls"] = 0
    optimizer = Constrained(inner, 30)
    train(model, optimizer, 2)
    optimizer.load_state_dict(optimizer.state_dict())
    assert inner.state["calls"] == 0 and nonzeros(model) == 30


class Clashing(torch.optim.SGD):
    def __init__(self, params):
        super().__init__(params)
        self.defaults["constraint"] = False


class Swapping(torch.optim.SGD):
    def eval(self):
        pass


class Forgetful(torch.optim.SGD):
    def state_dict(self):
        return {**super().state_dict(), "state": {}}


@pytest.mark.parametrize(
    ("kind", "message"), [(Swapping, "eval"), (Forgetful, "lose the masks"), (Clashing, "own use")]
)
def test_what_would_lose_the_budget_is_refused(kind, message):
    inner = kind(network().parameters())
    with pytest.raises(TypeError, match=f"cannot wrap {kind.__name__}.*{message}"):
        Constrained(inner, 30)
    assert not inner.state


@pytest.mark.filterwarnings("ignore")  # torch.distributed.optim uses deprecated parts of torch
def test_distributed_optimizers_are_refused(monkeypatch):
    from torch.distributed import optim
    from torch.distributed.algorithms.model_averaging.averagers import PeriodicModelAverager

    params = list(network().parameters())
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    try:
        with pytest.raises(TypeError, match="state of only some"):
            Constrained(optim.ZeroRedundancyOptimizer(params, torch.optim.AdamW), 30)
        local = optim.PostLocalSGDOptimizer(torch.optim.SGD(params), PeriodicModelAverager(4))
        with pytest.raises(TypeError, match="different supports"):
            Constrained(local, 30)
    finally:
        dist.destroy_process_group()
    optim._apply_optimizer_in_backward(torch.optim.SGD, params, {"lr": 0.1})
    with pytest.raises(TypeError, match="during backward"):
        Constrained(torch.optim.SGD(params), 30)
