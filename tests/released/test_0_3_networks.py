"""Optimizer checkpoint 3 and compacted models, as release 0.3 saves them, go on as they did.

`python -m tests.released.test_0_3_networks` wrote networks_0.3.pt. It refuses to write over that.
"""

import copy
from pathlib import Path

import pytest
import torch
from torch import nn

import torchsparse_opt as tso

FILE = Path(__file__).with_name("networks_0.3.pt")


class Block(nn.Module):
    def __init__(self):
        super().__init__()
        self.up, self.down = nn.Linear(8, 16), nn.Linear(16, 8)

    def forward(self, x):
        return x + self.down(self.up(x).relu())


def network():
    return nn.Sequential(nn.Linear(8, 8), nn.Sequential(Block(), Block()), nn.Linear(8, 40))


def constrained(model, curvature):
    adam, budget = torch.optim.Adam(model.parameters(), 0.01), tso.TopK(sparsity=0.8)
    options = {"total_steps": 30, "interval": 4, "curvature": curvature}
    return tso.optim.Constrained(adam, budget, model=model, **options)


def train(model, optimizer, X, steps):
    for _ in range(steps):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(X), X.argmax(1)).backward()
        optimizer.step()


def make():
    torch.manual_seed(0)
    saved = {"X": (X := torch.randn(200, 8))}
    for curvature in False, True:
        optimizer = constrained(model := network(), curvature)
        train(model, optimizer, X, 10)
        states = copy.deepcopy((model.state_dict(), optimizer.state_dict()))
        train(model, optimizer, X, 1)
        saved["run", curvature] = *states, model(X).detach()
        optimizer.finish()
    small = tso.prune.structured(network(), [X], {"blocks": 0.5, "neurons": 0.5})
    small[0].weight.data[:, 2:] = 0
    small[2].weight.data = tso.TopK(sparsity=0.9).project(small[2].weight.data)
    small = tso.prune.compact(small, X, sparse=True)
    return saved | {"small": (small.state_dict(), small(X).detach())}


@pytest.mark.parametrize("curvature", [False, True])
def test_a_run_resumes_on_the_ramp_and_ends_at_its_budget(curvature):
    saved = torch.load(FILE, weights_only=True)
    (weights, state, expected), X = saved["run", curvature], saved["X"]
    assert state["param_groups"][0]["budget"]["format"] == 3
    optimizer = constrained(model := network(), curvature)
    model.load_state_dict(weights)
    optimizer.load_state_dict(state)
    train(model, optimizer, X, 1)
    torch.testing.assert_close(model(X), expected)
    train(model, optimizer, X, 19)
    assert optimizer.budget_met and optimizer.sparsity == pytest.approx(0.8, abs=0.005)


def test_a_model_with_fewer_blocks_and_in_both_layouts_loads():
    saved = torch.load(FILE, weights_only=True)
    state, expected = saved["small"]
    assert {"0.index", "1.compact_blocks", "2.offsets"} <= set(state)
    torch.testing.assert_close(tso.prune.load_compact(network(), state)(saved["X"]), expected)


if __name__ == "__main__":
    made = make()
    with FILE.open("xb") as file:
        torch.save(made, file)
