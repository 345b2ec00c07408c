"""What `recover` leaves alone, what it refuses, and how it ends early."""

import copy
from contextlib import contextmanager

import accelerate
import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.testing._internal.distributed.fake_pg import FakeStore

from tests.prune.architectures import residual_network
from tests.prune.models import Wired, mlp, same_state, traces, unchanged
from tests.prune.recovery.students import X, error, pair, same_zeros, thinned
from torchsparse_opt import prune

BATCHES = X[:512].split(32)


def test_modes_gradients_and_the_generator_stay_as_they_were():
    model, teacher = pair()
    model[2].eval()
    teacher[0].requires_grad_(False)
    model(X).sum().backward()
    parameters, grads = list(model.parameters()), [p.grad.clone() for p in model.parameters()]
    before, state = traces(model), torch.get_rng_state()
    with unchanged(teacher):
        prune.recover(model, teacher, BATCHES)
    assert traces(model) == before and torch.get_rng_state().equal(state)
    assert all(p is old for p, old in zip(model.parameters(), parameters, strict=True))
    torch.testing.assert_close([p.grad for p in parameters], grads, rtol=0, atol=0)
    assert [p.requires_grad for p in teacher.parameters()] == [False] * 2 + [True] * 4
    assert all(p.grad is None for p in teacher.parameters())


def test_frozen_and_shared_parameters_are_left():
    model, teacher = pair()
    model[0].requires_grad_(False)
    model[4], old = teacher[4], model[2].weight.clone()
    with unchanged(model[0]), unchanged(teacher):
        prune.recover(model, teacher, BATCHES)
    assert not model[2].weight.equal(old)


def test_a_model_for_inference_is_trained_like_any_other():
    teacher, images = residual_network(), torch.randn(6, 8, 3, 4, 4).unbind()
    expected = thinned(teacher)
    with torch.inference_mode(), torch.autocast("cpu"):
        model = copy.deepcopy(expected).requires_grad_(False)
        prune.recover(model, copy.deepcopy(teacher), iter(images))
    prune.recover(expected, teacher, images)
    same_state(model, expected)
    assert not any(p.requires_grad for p in model.parameters())


@pytest.mark.parametrize("frozen", [False, True])
def test_blocks_for_inference_may_share_a_weight(frozen):
    teacher = nn.Sequential(*(mlp(16, 16, 16, seed=seed) for seed in range(3)))
    teacher[1][2].weight = teacher[0][2].weight
    expected = thinned(teacher)
    with torch.inference_mode():
        model = copy.deepcopy(expected).requires_grad_(not frozen)
    for each in model, expected:
        assert len(prune.recover(each, teacher, BATCHES, blockwise=True).layers) > 1
    same_state(model, expected)
    assert error(model, teacher, X) < error(thinned(teacher), teacher, X)


@contextmanager
def process_group(ranks):
    dist.init_process_group("fake", store=FakeStore(), rank=0, world_size=ranks)
    try:
        yield
    finally:
        dist.destroy_process_group()


def replicated(model):
    return nn.parallel.DistributedDataParallel(model, init_sync=False)


@pytest.mark.parametrize("blockwise", [False, True])
def test_a_parallel_wrapper_of_one_rank_is_looked_through(blockwise):
    (model, teacher), (expected, _) = pair(), pair()
    rows = prune.recover(expected, teacher, BATCHES, blockwise=blockwise).layers
    with process_group(1):
        report = prune.recover(replicated(model), replicated(teacher), BATCHES, blockwise=blockwise)
    assert [row.name for row in report] == [row.name for row in rows]
    same_state(model, expected)


def test_a_model_with_replicas_is_refused_but_not_such_a_teacher():
    (model, teacher), (expected, _) = pair(), pair()
    prune.recover(expected, teacher, BATCHES)
    with process_group(2):
        with unchanged(model), pytest.raises(ValueError, match=r"2 ranks.*model\.module"):
            prune.recover(replicated(model), teacher, BATCHES)
        prune.recover(model, replicated(teacher), BATCHES)
    same_state(model, expected)


def failing(model, error, after):
    def hook(*_):
        steps.append(torch.is_grad_enabled())
        if steps[-1] and sum(steps) == after + 1:
            raise error

    steps = []
    model[0].register_forward_hook(hook)


@pytest.mark.parametrize("kind, after", [(RuntimeError, 20), (KeyboardInterrupt, 3)])
def test_an_error_or_an_early_interrupt_leaves_the_model_as_it_was(kind, after):
    model, teacher = pair()
    failing(model, kind, after)
    with unchanged(model), unchanged(teacher), pytest.raises(kind):
        prune.recover(model, teacher, BATCHES, epochs=2)


def test_a_later_interrupt_leaves_the_best_model_so_far():
    model, teacher = pair()
    failing(model, KeyboardInterrupt, 20)
    with same_zeros(model), pytest.raises(KeyboardInterrupt) as caught:
        prune.recover(model, teacher, BATCHES, epochs=2)
    before, after = caught.value.result.scores["held-out loss"]
    gain = error(model, teacher, BATCHES[-1]) / error(*pair(), BATCHES[-1])
    assert gain == pytest.approx(after / before, rel=1e-4) and gain < 0.5 and model.training


def test_running_out_of_memory_turns_to_blocks():
    (model, teacher), (expected, _) = pair(), pair()
    failing(model, torch.OutOfMemoryError, 0)
    assert len(prune.recover(model, teacher, BATCHES).layers) == 3
    prune.recover(expected, teacher, BATCHES, blockwise=True)
    same_state(model, expected)


def test_offloaded_models():
    (model, teacher), (expected, _) = pair(), pair()
    prune.recover(expected, teacher, BATCHES)
    for each in model, teacher:
        accelerate.cpu_offload(each, execution_device="cpu")
    prune.recover(model, teacher, BATCHES)
    torch.testing.assert_close(model(X), expected(X))


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda model: {"teacher": model}, "the model itself"),
        (lambda model: {"teacher": model.state_dict()}, "teacher must be"),
        (lambda model: {"teacher": mlp(16, 5)}, "same shapes"),
        (lambda model: {"teacher": Wired(lambda s, x: s.f(x).argmax(1), f=mlp(16, 4))}, "no float"),
        (lambda model: {"teacher": Wired(lambda s, x: x[:, :4])}, "teacher has no parameters"),
        (lambda model: {"teacher": mlp(16, 4).to("meta")}, "holds no values"),
        (lambda model: {"batches": X}, "one batch"),
        (lambda model: {"batches": iter([])}, "empty"),
        (lambda model: {"batches": [X, X * torch.nan, X]}, "batch 1 hold NaN"),
        (lambda model: {"epochs": 0}, "epochs"),
        (lambda model: {"device": "gpu"}, "device="),
        (lambda model: {"blockwise": "auto"}, "blockwise must"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(change, message):
    model, teacher = pair()
    with unchanged(model), pytest.raises((TypeError, ValueError), match=message):
        prune.recover(model, **{"teacher": teacher, "batches": BATCHES} | change(model))


def test_models_that_cannot_be_trained():
    teacher = Wired(lambda self, x: self.fc(x).detach(), fc=nn.Linear(16, 4))
    with pytest.raises(ValueError, match="no gradient"):
        prune.recover(thinned(teacher), teacher, BATCHES)
    with pytest.raises(ValueError, match="no two blocks"):
        prune.recover(thinned(teacher), teacher, BATCHES, blockwise=True)
