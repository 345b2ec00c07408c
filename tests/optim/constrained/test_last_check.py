"""What is logged when an optimizer is dropped, or the program ends, over the budget."""

import copy
import gc
import subprocess
import sys

import pytest

from tests.optim.constrained.training import adam, network, nonzeros, train


@pytest.fixture
def log(caplog):
    gc.collect()  # the optimizers of earlier tests
    caplog.clear()
    return caplog


@pytest.mark.parametrize(("steps", "told"), [(0, False), (1, True), (12, True), (13, False)])
def test_a_run_that_stops_on_the_ramp_is_told(log, steps, told):
    model = network()
    optimizer = adam(model.parameters(), total_steps=20)
    train(model, optimizer, steps)
    assert not log.records
    del optimizer
    assert len(log.records) == told
    assert (
        not told or f"at step {steps}, but its sparsity budget holds only from step 13" in log.text
    )


def test_a_ramp_that_freeze_has_stopped_is_told_as_such(log):
    model = network()
    optimizer = adam(model.parameters(), total_steps=20)
    train(model, optimizer, 8)
    optimizer.freeze()
    train(model, optimizer, 12, 8)
    del optimizer
    assert "freeze() stopped the ramp at step 8, but" in log.text


@pytest.mark.parametrize(("saved_at", "finished"), [(3, False), (3, True), (15, False)])
def test_loading_an_earlier_checkpoint_is_told_if_it_is_over_the_budget(log, saved_at, finished):
    model = network()
    optimizer = adam(model.parameters(), total_steps=20)
    train(model, optimizer, saved_at)
    best = copy.deepcopy(model.state_dict())
    train(model, optimizer, 20 - saved_at, saved_at)
    model.load_state_dict(best)
    if finished:
        optimizer.finish()
    del optimizer
    over = nonzeros(model) > 30
    assert over == (saved_at == 3 and not finished)
    assert ("is over its sparsity budget" in log.text) == over == bool(log.records)


def test_a_run_that_another_optimizer_completes_is_not_told(log):
    model = network()
    first, second = (adam(model.parameters(), total_steps=20) for _ in range(2))
    train(model, first, 5)
    second.load_state_dict(first.state_dict())
    train(model, second, 15, 5)
    del first, second
    assert not log.records


def test_an_optimizer_that_lives_until_the_program_ends_tells_once():
    program = """
import torch, torchsparse_opt as tso
weight = torch.nn.Parameter(torch.ones(4, 4))
optimizer = tso.optim.Constrained(torch.optim.SGD([weight]), 3, total_steps=100)
weight.sum().backward()
optimizer.step()
"""
    ended = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert ended.returncode == 0 and ended.stderr.count("optimizer.finish()") == 1
