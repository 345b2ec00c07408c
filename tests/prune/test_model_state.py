"""What a model is like after a pruning call that succeeds, and after one that fails."""

import copy
import gc
import pickle
from dataclasses import dataclass

import pytest
import torch
from torch import nn
from torch.nn.utils import prune as torch_prune

import torchsparse_opt as tso
from tests.processes import freeze_heap
from tests.prune.models import Tagger, correlated, same_state, traces, unchanged
from torchsparse_opt import prune
from torchsparse_opt.prune import lookup as targets
from torchsparse_opt.solvers.multioutput.admm import ADMM

X = correlated(40, 8)
CALLS = {
    "layers": lambda model, batches, solver=None: prune.layers(model, batches, 12, solver=solver),
    "head": lambda model, batches, solver=None: prune.head(
        model, "4", batches, 12, loss="mse", solver=solver or ADMM()
    ),
}
either = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


def network():
    torch.manual_seed(0)
    model = nn.Sequential(
        nn.Linear(8, 8), nn.BatchNorm1d(8), nn.Tanh(), nn.Dropout(), nn.Linear(8, 3)
    )
    model[2].eval()
    return model


def train(model, optimizer, steps=3):
    for _ in range(steps):
        optimizer.zero_grad()
        model(X).square().mean().backward()
        optimizer.step()


@either
def test_the_pruned_model_is_an_ordinary_model(call):
    model = network()
    before, parameters = traces(model), list(model.parameters())
    with unchanged(model[1]):
        call(model, [X])
    assert traces(model) == before
    assert all(
        a is b and a.grad is None for a, b in zip(model.parameters(), parameters, strict=True)
    )
    fresh = network()
    fresh.load_state_dict(model.state_dict(), strict=True)
    for other in (fresh, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        same_state(other, model)
    assert torch.export.export(model.eval(), (X,)).module()(X).equal(model(X))


@either
@pytest.mark.parametrize("error", [OSError, KeyboardInterrupt])
def test_a_loader_that_raises_leaves_the_model_as_it_was(call, error):
    def loader():
        yield X
        raise error

    with unchanged(model := network()), pytest.raises(error):
        call(model, loader())


@either
def test_ctrl_c_while_the_last_layer_is_solved_leaves_the_model_as_it_was(call):
    @dataclass(frozen=True)
    class Interrupted(ADMM):
        def step(self, problem, state):
            state = super().step(problem, state)
            if problem.shape == (3, 8):
                raise KeyboardInterrupt
            return state

    with unchanged(model := network()), pytest.raises(KeyboardInterrupt):
        call(model, [X], solver=Interrupted())


def test_ctrl_c_while_writing_is_undone():
    def updates():
        yield model[0].weight, torch.zeros(8, 8)
        raise KeyboardInterrupt

    with unchanged(model := network()), pytest.raises(KeyboardInterrupt):
        targets.write(updates())


def test_hooks_and_memory_stay_flat_over_rounds_of_pruning_and_training():
    def tensors():
        return sum(issubclass(type(item), torch.Tensor) for item in gc.get_objects())

    model, quick = network(), ADMM(rounds=1, effort=0)
    optimizer, before = torch.optim.SGD(model.parameters(), 0.01), traces(model)
    gc.collect()
    freeze_heap()  # so that counting and collecting see only what the rounds create
    counts = []
    for _ in range(30):
        for call in CALLS.values():
            call(model, [X], solver=quick)
        train(model, optimizer, 1)
        gc.collect()
        counts.append(tensors())
    assert counts[-1] == counts[1] and traces(model) == before


def test_fine_tuning_under_torchs_masks():
    model = network()
    prune.layers(model, [X], 12, "0")
    masks = prune.masks(model)
    assert list(masks) == ["0.weight"] and masks["0.weight"].sum() == 12
    assert prune.attach_masks(model) == ["0"] and torch_prune.is_pruned(model)
    train(model, torch.optim.AdamW(model.parameters()))
    torch_prune.remove(model[0], "weight")
    assert (model[0].weight != 0).equal(masks["0.weight"])


def test_a_mask_that_would_not_hold_is_refused():
    model = Tagger()
    prune.layers(model, [torch.arange(20)[None]], 12, "*attn")
    assert set(prune.masks(model)) < set(model.state_dict())
    with unchanged(model), pytest.raises(ValueError, match=r"out_proj.*freeze"):
        prune.attach_masks(model)


def test_fine_tuning_under_freeze():
    model = network()
    inner = torch.optim.AdamW(model.parameters(), weight_decay=0.1)
    train(model, inner)
    prune.layers(model, [X], tso.NM(2, 4))
    masks, weight = prune.masks(model), model[0].weight.clone()
    optimizer = tso.optim.Constrained(inner, tso.NM(2, 4))
    optimizer.freeze()
    train(model, optimizer)
    torch.testing.assert_close(prune.masks(model), masks)
    assert not model[0].weight.equal(weight)
