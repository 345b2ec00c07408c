import numpy as np
import pytest
import torch

import torchsparse_opt as tso
from tests.guards import device_guard
from torchsparse_opt import datasets

DATA = datasets.sdar_autoregressive(120, 200, 8, noise=0.5, seed=0)
OBJECTIVE = tso.LeastSquares(DATA.X, DATA.y, intercept=False)


def test_it_is_sdar_warm_started_up_to_the_first_size_above_n_over_log_n():
    path = tso.asdar(OBJECTIVE, step=4)
    assert path.sizes == [0, 4, 8, 12, 16, 20, 24, 28]
    fit = None
    for size in path:
        fit = tso.solve(OBJECTIVE, size, "sdar", init=fit)
        torch.testing.assert_close(path[size].coef, fit.coef)
    assert path.criterion == "hbic" and path.k == path.sizes[path.scores.argmin()]
    assert torch.equal(path.best.support, DATA.support)


@pytest.mark.parametrize("noise", [0.55, 0.4])
def test_the_residual_rule_stops_at_the_first_model_that_meets_it_and_chooses_it(noise):
    path = tso.asdar(OBJECTIVE, step=2, noise=noise)
    residuals = [float((DATA.y - DATA.X @ fit.coef).norm()) for fit in path.values()]
    assert residuals[-1] <= np.sqrt(120) * noise < min(residuals[:-1])
    assert path.k == path.sizes[-1]


def test_the_criterion_chooses_if_the_noise_is_never_reached():
    path = tso.asdar(OBJECTIVE, step=4, noise=0.01, max_size=14)
    assert path.sizes == [0, 4, 8, 12, 14] and path.k == 8


def test_no_noise_stops_at_the_exact_fit():
    assert tso.asdar(tso.LeastSquares(DATA.X, DATA.X @ DATA.coef), 2, noise=0).sizes[-1] == 8


def test_the_change_rule_stops_one_step_after_the_model_settles():
    path = tso.asdar(OBJECTIVE, step=4, change=0.05)
    assert path.sizes == [0, 4, 8, 12] and path.k == 8


def test_init_is_where_the_first_size_starts():
    oracle = tso.solve(OBJECTIVE, 8, "omp")
    path = tso.asdar(OBJECTIVE, step=8, max_size=8, init=oracle)
    assert path[8].history[0] == pytest.approx(oracle.loss)


def test_other_losses_and_devices(device):
    data = datasets.regression(200, 20, 2, snr=2, device=device)
    objective = tso.Logistic(data.X, data.y > 0)
    with device_guard():
        path = tso.asdar(objective, max_size=2, change=1e-9)
    assert torch.equal(path.best.support, data.support)
    with pytest.raises(ValueError, match="noise is the deviation of least-squares residuals"):
        tso.asdar(objective, noise=1.0)


@pytest.mark.parametrize("name", ["step", "noise", "change", "max_size", "max_iter"])
def test_negative_settings_are_refused(name):
    with pytest.raises(ValueError, match=name):
        tso.asdar(OBJECTIVE, **{name: -1})
