import gc
import weakref

import numpy as np
import pytest
import torch
from statsmodels.duration.hazard_regression import PHReg

import torchsparse_opt as tso
from tests.guards import device_guard

each_rule = pytest.mark.parametrize("ties", ["breslow", "efron"])


def survival(n=60, p=4, seed=0):
    """Times rounded so that many tie, censored ones among them."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    time = rng.exponential(np.exp(X[:, 1] - X[:, 3] * 1.2)).round(1)
    return X, time, rng.random(n) < 0.7


def by_definition(eta, time, event, weights, ties):
    """One risk set at a time."""
    total = 0
    for moment in time[event & (weights > 0)].unique():
        dying = event & (time == moment) & (weights > 0)
        at_risk, d = (time >= moment) & (weights > 0), int(dying.sum())
        total -= weights[dying] @ eta[dying]
        for i in range(d):
            present = weights * (1 - dying.double() * (i / d if ties == "efron" else 0))
            total += weights[dying].mean() * (eta + present.log())[at_risk].logsumexp(0)
    return total / weights.sum()


@each_rule
@pytest.mark.parametrize("size", [0.5, 400], ids=["ordinary", "risks overflow"])
def test_derivatives_match_autograd_of_the_definition(ties, size, device):
    X, time, event = (torch.tensor(array, device=device) for array in survival(25))
    weights = torch.arange(25, device=device).double() % 4
    offset = X[:, 0].cos()
    cox = tso.Cox(X, time, event, ties=ties, weights=weights, offset=offset, l2=0.1)

    def loss(x):
        coef = cox.decode(x)[0]
        return by_definition(X @ coef + offset, time, event, weights, ties) + 0.05 * coef @ coef

    x = X[0] * size
    H, rows = torch.autograd.functional.hessian(loss, x), torch.tensor([3, 0], device=device)
    gradient = torch.autograd.functional.jacobian(loss, x)
    point = cox.at(x)
    assert point.value == pytest.approx(float(loss(x)), rel=1e-12)
    torch.testing.assert_close(point.gradient, gradient)
    torch.testing.assert_close(point.hessian(), H)
    torch.testing.assert_close(point.hessian(rows, rows.flip(0)), H[rows][:, rows.flip(0)])
    torch.testing.assert_close(point.hvp(X[:3]), X[:3] @ H)
    assert (point.diagonal >= H.diagonal()).all()


@each_rule
def test_dense_fit_matches_statsmodels(ties):
    X, time, event = survival()
    offset = np.sin(np.arange(60))
    peer = PHReg(time, X, status=event, ties=ties, offset=offset).fit()
    fit = tso.solve(tso.Cox(X, time, event, ties=ties, offset=offset), 4)
    np.testing.assert_allclose(fit.coef, peer.params, atol=1e-7)
    assert fit.loss == pytest.approx(-peer.llf / 60)
    assert fit.intercept == 0
    np.testing.assert_allclose(fit.predict(X, offset=0), np.exp(X @ peer.params), rtol=1e-6)


def test_integer_weights_are_repeated_rows():
    X, time, event = survival()
    counts = np.arange(60) % 3
    weighted = tso.solve(tso.Cox(X, time, event).reweighted(counts), 2)
    repeated = tso.solve(tso.Cox(*(a.repeat(counts, 0) for a in (X, time, event))), 2)
    assert weighted.support.tolist() == [1, 3]
    torch.testing.assert_close(weighted.coef, repeated.coef)
    assert weighted.loss == pytest.approx(repeated.loss)


@each_rule
def test_only_the_ratios_of_weights_and_the_order_of_times_move_the_fit(ties):
    X, time, event = survival()
    weights = 1 + np.arange(60) % 3
    fit = tso.solve(tso.Cox(X, time, event, ties=ties, weights=weights), 2)
    other = tso.Cox(
        X[::-1], time[::-1] ** 3 - 5, event[::-1], ties=ties, weights=weights[::-1] / 1e9
    )
    torch.testing.assert_close(tso.solve(other, 2).coef, fit.coef)


def test_large_means_and_constant_columns():
    X, time, event = survival()
    fit = tso.solve(tso.Cox(X, time, event), 4)
    shifted = np.column_stack([100 * X + 1.7e9, np.full(60, 7.0)])
    coef = tso.solve(tso.Cox(shifted, time, event), 5).coef
    assert coef[4] == 0
    torch.testing.assert_close(100 * coef[:4], fit.coef, atol=1e-6, rtol=0)


@each_rule
def test_a_perfect_order_reaches_the_floor_and_warns(ties):
    time = np.repeat(np.arange(10.0), 2)
    cox = tso.Cox(time[:, None], time, np.ones(20), ties=ties, l2=0)
    with pytest.warns(tso.ConvergenceWarning, match="l2"):
        fit = tso.solve(cox, 1)
    assert fit.coef.isfinite().all()
    assert fit.loss == pytest.approx(cox.floor, abs=1e-6)


def test_rows_without_events_have_no_loss():
    X, time, event = survival()
    point = tso.Cox(X, time, event).reweighted(~event).at(torch.ones(4).double())
    assert point.value == 0
    assert not point.gradient.any()
    assert not point.hessian().any()


def test_follows_the_input_and_lets_go_of_the_data():
    X, time, event = (torch.tensor(array) for array in survival())
    X = X.float()
    with device_guard():
        cox = tso.Cox(X, time, event, ties="efron")
        fit = tso.solve(cox, 2, tso.Auto(effort=0.05))
    assert fit.coef.dtype == torch.float32
    risk_sets = weakref.ref(cox.family)
    del cox
    gc.collect()
    assert risk_sets() is None


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"time": [1, np.nan, 3]}, r"time\[1\] is nan"),
        ({"time": [1, 2]}, "3 rows but time"),
        ({"event": [1, 2, 1]}, r"event\[1\] is 2"),
        ({"event": [0, 0, 0]}, "all are censored"),
        ({"weights": [0, 1, 0]}, "no row of positive weight"),
        ({"weights": [1, -1, 1]}, "non-negative"),
        ({"weights": [0, 0, 0]}, "all zero"),
        ({"ties": "exact"}, "'breslow' or 'efron'"),
    ],
)
def test_bad_data_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        tso.Cox(np.eye(3), **{"time": [1, 2, 3], "event": [1, 0, 1], **change})
