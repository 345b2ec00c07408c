"""`fit` and the closure optimizers on real layers, and in loops whose loss changes."""

import copy

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss
from torch.nn.utils import parametrizations
from torch.testing import assert_close

import torchsparse_opt as tso
from tests.optim.constrained.training import Conv1D

PAPERS = ["NHTP", "GraSP", "SDAR", "ARHT", "PGD"]
pytestmark = pytest.mark.filterwarnings("ignore::torchsparse_opt.ConvergenceWarning")


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def by_fit(model, loss, constraint, **options):
    tso.fit(model, loss, constraint, "htp", max_iter=3, **options)


def by_steps(model, loss, constraint, **options):
    optimizer = tso.optim.HTP(model.parameters(), constraint, **options)
    for _ in range(3):
        optimizer.step(lambda: loss(model))


both_doors = pytest.mark.parametrize("door", [by_fit, by_steps])


@both_doors
def test_a_pattern_runs_along_the_inputs_and_an_embedding_is_free(door):
    model, ids = nn.Sequential(nn.Embedding(3, 8), Conv1D(nn.Linear(8, 4))), torch.arange(3)
    door(model, lambda m: mse_loss(m(ids), torch.eye(3, 4)), tso.NM(1, 4))
    assert tso.NM(1, 4).contains(model[1].weight.T) and model[0].weight.all()
    assert_close(model(ids), torch.eye(3, 4), atol=1e-2, rtol=0)


@both_doors
def test_layers_chooses_and_weight_norm_stays_finite(door):
    model = nn.Sequential(parametrizations.weight_norm(nn.Linear(6, 4)), nn.Linear(4, 1))
    x = torch.randn(40, 6)
    door(model, lambda m: mse_loss(m(x)[:, 0], x[:, 2]), 2, layers="0")
    assert 0 < model[0].weight.count_nonzero() <= 2 and model[1].weight.all()
    assert model(x).isfinite().all()


@both_doors
def test_a_search_does_not_start_with_an_empty_layer(door):
    model, x = nn.Sequential(nn.Linear(4, 3), nn.Linear(3, 1)), torch.randn(40, 4)
    model[0].weight.data *= 1e-3
    door(model, lambda m: mse_loss(m(x)[:, 0], x[:, 2]), 3)
    assert model[0].weight.any() and model[1].weight.any()


@both_doors
@pytest.mark.parametrize("parts", [1, 2])
def test_running_statistics_describe_the_fitted_model(door, parts):
    model = nn.Sequential(nn.Linear(6, 2), nn.BatchNorm1d(2), nn.Linear(2, 1))
    x = 5 + 3 * torch.randn(200, 6)
    door(model, lambda m: sum(mse_loss(m(b)[:, 0], b[:, 0]) for b in x.chunk(parts)), 4)
    expected = copy.deepcopy(model)
    torch.optim.swa_utils.update_bn(x.chunk(parts), expected)
    assert_close(model.eval()(x), expected.eval()(x))
    assert model[1].momentum == 0.1


@both_doors
def test_a_failure_leaves_the_running_statistics(door):
    def failing(model):
        calls.append(loss := mse_loss(model(x), x))
        if len(calls) == 4:
            raise KeyError
        return loss

    model, x, calls = nn.Sequential(nn.BatchNorm1d(4), nn.Linear(4, 4)), torch.randn(9, 4), []
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(KeyError):
        door(model, failing, 4)
    assert_close(model.state_dict(), before, atol=0, rtol=0)


@pytest.mark.parametrize("name", PAPERS[:4])
@pytest.mark.parametrize("steps", [1, 2])
def test_a_loop_over_mini_batches_is_refused(name, steps):
    X, model = torch.randn(400, 20), nn.Linear(20, 3)
    y = (X[:, :3] + torch.randn(400, 3)).argmax(1)
    optimizer = getattr(tso.optim, name)(model.parameters(), 9)
    with pytest.raises(RuntimeError, match=r"mini-batches.*optim\.Constrained"):
        for rows in [rows for rows in torch.arange(400).split(16) for _ in range(steps)]:
            before = model.weight.detach().clone()
            optimizer.step(lambda rows=rows: cross_entropy(model(X[rows]), y[rows]))
    assert torch.equal(model.weight, before)


@pytest.mark.parametrize("name", PAPERS)
@pytest.mark.parametrize("reason", ["alternation", "penalty", "multipliers", "drift"])
def test_a_loss_may_change_for_a_good_reason(name, reason):
    X, truth = torch.randn(60, 12), torch.tensor([2.0, -1, 1, *[0] * 9])
    y, outliers, dual = X @ truth + 0.1 * torch.randn(60), torch.zeros(60), 0.0
    y[:4] += 8 * (reason == "alternation")
    w = nn.Parameter(torch.zeros(12))
    optimizer = getattr(tso.optim, name)([w], 3)

    def loss():
        extra = {"penalty": 1e-3 * 1.2**step * w @ w, "multipliers": dual * gap() + gap() ** 2}
        scale = 1 + step / 100 * (reason == "drift")
        return mse_loss(X @ w, scale * y - outliers) + extra.get(reason, 0)

    def gap():
        return w.sum() - 2.3

    for step in range(20):  # noqa: B007
        optimizer.step(loss)
        with torch.no_grad():
            outliers = tso.TopK(4 * (reason == "alternation")).project(y - X @ w)
            dual += 2 * gap()
    assert w.nonzero().flatten().tolist() == [0, 1, 2]


def test_weight_decay_is_refused():
    model = nn.Linear(4, 1)
    optimizer = tso.optim.NHTP([{"params": model.parameters(), "weight_decay": 0.1}], 2)
    with pytest.raises(ValueError, match="add the penalty to the loss"):
        optimizer.step(lambda: model.weight.square().sum())


@pytest.mark.parametrize("name", ["NHTP", "GraSP", "SDAR"])
def test_multipliers_that_overshoot_are_no_mini_batches_and_every_step_follows_them(name):
    X, w, dual = torch.randn(60, 12).double(), nn.Parameter(torch.zeros(12).double()), 0.0
    optimizer, excess = getattr(tso.optim, name)([w], 3), []

    def loss():
        return mse_loss(X @ w, X[:, :3].sum(1)) + dual * (w.sum() - 1) + 5 * (w.sum() - 1) ** 2

    for _ in range(60):
        optimizer.step(loss)
        excess.append(w.sum().item() - 1)
        dual += 17 * excess[-1]
    assert excess[0] > 0 > excess[1] and min(map(abs, excess)) < 0.01 and max(excess) < 0.5


def test_a_compiled_model_gets_its_running_statistics():
    model, x = nn.Sequential(nn.BatchNorm1d(6), nn.Linear(6, 1)), 5 + 3 * torch.randn(200, 6)
    compiled = torch.compile(model, backend="eager")
    tso.optim.HTP(model.parameters(), 2).step(lambda: mse_loss(compiled(x)[:, 0], x[:, 0]))
    assert_close(model[0].running_mean, x.mean(0))


@both_doors
def test_spectral_norm_ends_with_the_vectors_of_the_fitted_weight(door):
    model, x = parametrizations.spectral_norm(nn.Linear(6, 3)), torch.randn(40, 6)
    door(model, lambda m: mse_loss(m(x), x[:, :3]), 3)
    assert torch.linalg.matrix_norm(model.eval().weight, 2).item() == pytest.approx(1, abs=1e-4)
