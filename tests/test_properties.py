"""What holds for any data, over shapes, dtypes, scales and degenerate columns."""

import warnings

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsparse_opt as tso

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)
SOLVERS = [tso.Auto(0.02), "iht", "htp", "grasp", "nhtp", "sdar", "omp", "ompr", "localsearch"]
TARGETS = {
    tso.LeastSquares: lambda y: y,
    tso.Huber: lambda y: y,
    tso.Poisson: lambda y: y.argsort() % 4,
    tso.Logistic: lambda y: y.argsort() % 2,
    tso.Multinomial: lambda y: y.argsort() % 3,
}


@st.composite
def designs(draw):
    n, p = draw(st.integers(2, 20)), draw(st.integers(1, 12))
    generator = torch.Generator().manual_seed(draw(st.integers(0, 1000)))
    X = torch.randn(n, p + 1, generator=generator, dtype=torch.float64)
    for column in range(p):
        flaw = draw(st.sampled_from(["none"] * 3 + ["zero", "constant", "twin", "spike", "far"]))
        X[:, column] = {
            "none": X[:, column],
            "zero": 0,
            "constant": 0.1,
            "twin": X[:, 0].clone(),
            "spike": torch.arange(n) == 0,
            "far": X[:, column] + 1e3,
        }[flaw]
    X *= 10.0 ** torch.tensor(draw(st.lists(st.integers(-6, 6), min_size=p + 1, max_size=p + 1)))
    return X[:, :p].to(draw(st.sampled_from([torch.float32, torch.float64]))), X[:, p]


@seeded
@given(
    designs(),
    st.sampled_from(list(TARGETS)),
    st.sampled_from(SOLVERS),
    st.integers(0, 8),
    st.booleans(),
    st.sampled_from([0, 0.01]),
)
def test_results_are_feasible_finite_and_repeatable(data, kind, solver, k, intercept, l2):
    X, y = data[0], TARGETS[kind](data[1])
    before = X.clone(), y.clone()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tso.ConvergenceWarning)
        first, second = (
            tso.solve(kind(X, y, intercept=intercept, l2=l2), k, solver, max_iter=20, seed=3)
            for _ in range(2)
        )
    assert first.coef.count_nonzero() <= k and first.coef.dtype == X.dtype
    assert first.coef.isfinite().all() and first.intercept.isfinite().all()
    assert first.loss <= first.history[0] + 1e-12 * abs(first.history[0])
    assert torch.equal(first.coef, second.coef)
    assert torch.equal(X, before[0]) and torch.equal(y, before[1])


@settings(seeded, max_examples=20)
@given(st.integers(0, 1000), st.integers(1, 6), st.integers(-8, 8))
def test_order_and_units_do_not_change_a_clear_cut_answer(seed, k, exponent):
    data = tso.datasets.regression(150, 100, k, rho=0.3, snr=50, seed=seed)
    generator = torch.Generator().manual_seed(seed)
    rows, columns = (torch.randperm(size, generator=generator) for size in data.X.shape)
    units = 10 ** (exponent * torch.rand(100, generator=generator, dtype=torch.float64))
    plain = tso.solve(tso.LeastSquares(data.X, data.y), k)
    mixed = tso.solve(tso.LeastSquares(data.X[rows][:, columns] * units, data.y[rows]), k)
    assert mixed.loss == pytest.approx(plain.loss, rel=1e-9)
    assert sorted(columns[mixed.support].tolist()) == data.support.tolist()
