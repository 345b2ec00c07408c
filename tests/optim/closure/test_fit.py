import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchsparse_opt as tso
from tests.optim.closure.test_closure import (
    DATA,
    assert_oracle,
    linear,
    network,
    seeded,
    squares,
    values,
)


@pytest.mark.parametrize("solver", [tso.Auto(effort=0), "omp", tso.PGD()])
def test_solves_in_place(solver, device):
    model = linear().to(device)
    weight = model.weight
    result = tso.fit(model, squares, 3, solver, tol=1e-14)
    assert model.weight is weight
    assert_oracle(model, atol=1e-5)
    assert result.converged
    assert result.loss == pytest.approx(squares(model).item())
    assert torch.equal(result.coef, weight)
    assert torch.equal(result.intercept, model.bias)
    assert (weight.grad, result.coef.requires_grad) == (None, False)


def test_agrees_with_the_built_in_logistic_loss():
    data = tso.datasets.logistic(200, 12, 3, intercept=True)

    def loss(model):
        logits = model(data.X)[:, 0]
        ridge = 0.01 / 2 * model.weight.square().sum()
        return nn.functional.binary_cross_entropy_with_logits(logits, data.y) + ridge

    expected = tso.solve(tso.Logistic(data.X, data.y, l2=0.01), 3)
    assert_close(tso.fit(linear(), loss, 3, tso.Auto(effort=0)).coef[0], expected.coef)


def test_selects_the_inputs_of_a_network():
    model = network()
    model[2].weight.requires_grad_(False).fill_(10)
    tso.fit(model, squares, tso.Groups(3, dim=1), tso.Auto(effort=0.1))
    assert torch.equal(model[0].weight.any(0), DATA.coef != 0)
    assert (model[2].weight == 10).all()


def test_other_buffers_mode_and_hooks_are_as_before():
    model = seeded(nn.Sequential(nn.BatchNorm1d(12, affine=False), nn.Linear(12, 1)).double())
    mean = model[0].running_mean
    model.register_buffer("calls", torch.zeros(()))
    model.register_forward_hook(lambda module, *_: module.calls.add_(1) and None)
    tso.fit(model, squares, 3, "sdar")
    assert torch.equal(model[1].weight[0] != 0, DATA.coef != 0)
    assert model.calls == 0 and model[0].momentum == 0.1
    assert model[0].running_mean is mean
    assert model.training
    assert not any(module._forward_pre_hooks for module in model.modules())


def test_the_callback_sees_the_iterate_in_the_module():
    model, seen = linear(), []

    def callback(iterate):
        seen.append(int(model.weight.count_nonzero()))
        assert squares(model).item() == pytest.approx(iterate.loss)
        return iterate.n_iter == 2

    with pytest.warns(tso.ConvergenceWarning, match="callback"):
        tso.fit(model, squares, 3, "omp", callback=callback)
    assert seen == [1, 2]
    assert model.weight.count_nonzero() == 2


def failing(error, after):
    calls = iter(range(after))

    def loss(model):
        if next(calls, None) is None:
            raise error
        return squares(model)

    return loss


@pytest.mark.parametrize(
    ("loss_fn", "options", "error"),
    [
        (failing(OSError, after=8), {"solver": "omp"}, OSError),
        (failing(KeyboardInterrupt, after=1), {}, KeyboardInterrupt),
        (squares, {"solver": "omp", "max_iter": 1}, tso.ConvergenceWarning),
        (squares, {"max_iter": -1}, ValueError),
        (squares, {"callback": 3}, TypeError),
        (None, {}, TypeError),
    ],
)
def test_a_failure_leaves_the_model_as_it_was(loss_fn, options, error):
    model = linear()
    with pytest.raises(error):
        tso.fit(model, loss_fn, 3, **options)
    assert torch.equal(values(model), values(linear()))


def test_ctrl_c_leaves_the_best_feasible_model():
    def loss(model):
        if model.weight.count_nonzero() == 3:
            raise KeyboardInterrupt
        return squares(model)

    model = linear()
    with pytest.raises(KeyboardInterrupt) as caught:
        tso.fit(model, loss, 3, "omp")
    assert model.weight.count_nonzero() == 2 and model.weight.grad is None
    assert squares(model).item() == pytest.approx(caught.value.result.loss)


def test_refuses_what_is_no_module_or_has_nothing_to_constrain():
    with pytest.raises(TypeError, match="Function"):
        tso.fit(torch.zeros(3), squares, 3)
    with pytest.raises(ValueError, match="constrains nothing"):
        tso.fit(nn.ReLU(), squares, 3)
