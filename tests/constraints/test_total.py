"""The projection under `total=`, against enumeration of the supports."""

from itertools import combinations

import numpy as np
import pytest
import torch
from scipy.optimize import brentq

import torchsparse_opt as tso
from tests.guards import device_guard
from torchsparse_opt.constraints import from_dict

P, INF = 7, np.inf
OPTIONS = {
    "simplex": {"lower": 0, "total": 1},
    "capped": {"lower": 0, "upper": 0.4, "total": 1},
    "hyperplane": {"total": -2},
    "neutral": {"lower": -0.5, "upper": 0.8, "total": 0},
    "negative": {"upper": 0, "total": -3},
    "kept": {"keep": [2], "lower": [0, 0, 0.3, 0, 0, 0, 0], "total": 1},
    "kept, unbounded": {"keep": [0, 6], "total": 1},
    "own caps": {"lower": 0, "upper": [0.1, 0.5, 0.2, INF, 0.3, 0.05, 0.4], "total": 1},
    "own boxes": {"lower": [-1, 0, -0.2, -INF, 0, -2, -0.1], "upper": 0.6, "total": 0.5},
}


def least_distance(x, k, total, keep=(), lower=-INF, upper=INF):
    lower, upper, best = np.broadcast_to(lower, P), np.broadcast_to(upper, P), INF
    for chosen in combinations(set(range(P)) - set(keep), k):
        inside = np.isin(np.arange(P), [*chosen, *keep])

        def point(tau, inside=inside):
            return np.clip(x - tau, lower, upper) * inside

        if point(1e3).sum() <= total <= point(-1e3).sum():
            tau = brentq(lambda tau: point(tau).sum() - total, -1e3, 1e3, xtol=1e-14)
            best = min(best, ((point(tau) - x) ** 2).sum())
    return best


@pytest.mark.parametrize("name", OPTIONS)
def test_the_projection_is_the_nearest_feasible_point(name):
    rng = np.random.default_rng(0)
    for trial in range(12):
        x, k = rng.normal(rng.normal(), 10 ** rng.uniform(-1, 0.5), P), 3 + trial % 3
        x = x.round() if trial % 4 == 0 else x
        constraint = tso.TopK(k, **OPTIONS[name])
        z = constraint.project(x)
        assert constraint.contains(z) and not z[~constraint.mask(x)].any()
        assert ((z.numpy() - x) ** 2).sum() == pytest.approx(least_distance(x, k, **OPTIONS[name]))
        assert torch.equal(constraint.project(z), z)


@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_it_follows_its_input_and_survives_plain_data(name, dtype, device):
    constraint = tso.TopK(3, **OPTIONS[name])
    x = torch.linspace(-1, 2, P, dtype=dtype, device=device)
    with device_guard():
        z = constraint.project(x)
    assert (
        z.dtype == dtype
        and constraint.contains(z)
        and not constraint.contains(z * 0.9 + 0.1 * (z != 0) / 9)
    )
    assert from_dict(constraint.to_dict()) == constraint


def test_ties_huge_values_tight_caps_and_nan():
    simplex = tso.TopK(2, lower=0, total=1)
    assert simplex.project(np.zeros((2, 2))).tolist() == [[0.5, 0.5], [0, 0]]
    assert simplex.project([1e20, 0, 1e20]).tolist() == [0.5, 0, 0.5]
    assert (
        tso.TopK(10, lower=0, upper=0.1, total=1).project(np.arange(11)).tolist()
        == [0] + [0.1] * 10
    )
    assert simplex.project([0, np.nan, 1]).isnan().any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tso.TopK(2, upper=0.4, total=1).project(np.ones(5)), "cannot be reached by 2"),
        (lambda: tso.TopK(0, total=1).project(np.ones(5)), "cannot be reached by 0"),
        (lambda: tso.TopK(2, lower=0, total=-1).project(np.ones(5)), "cannot be reached"),
        (lambda: tso.TopK(2, total=1, radius=1), "cannot be combined"),
        (lambda: tso.TopK(2, total=np.nan), "total must be finite"),
    ],
)
def test_what_cannot_be_met_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
