"""Cox's model with strata and entry times, and its survival curves."""

import numpy as np
import pandas as pd
import pytest
import torch
from statsmodels.duration.hazard_regression import PHReg

import torchsparse_opt as tso
from tests.guards import device_guard
from tests.selection.quick import QUICK, quick_path
from torchsparse_opt.objectives.glm.survival.intervals import Intervals
from torchsparse_opt.sklearn import SparseRegressor

N = 150
RNG = np.random.default_rng(0)
X, SITE = RNG.normal(size=(N, 4)), RNG.choice(["north", "south", "west"], N)
ENTRY = RNG.uniform(size=N).round(1) + 0.05  # never at a time of an event
TIME = ENTRY + 0.05 + RNG.exponential(np.exp(X[:, 1] - X[:, 3] + (SITE == "west"))).round(1)
TIME, EVENT = TIME.round(1), RNG.random(N) < 0.7
each_rule = pytest.mark.parametrize("ties", ["breslow", "efron"])


@pytest.mark.parametrize("size", [1, 2, 8, 13])
@pytest.mark.parametrize("log", [False, True])
def test_interval_sums_are_those_of_their_matrix(size, log):
    start, stop = torch.cartesian_prod(torch.arange(size + 1), torch.arange(size + 1)).T
    places, intervals = torch.arange(size)[:, None], Intervals(start, stop, size)
    matrix = ((start <= places) & (places < stop)).double()
    for product, M in ((intervals.covering, matrix.T), (intervals.within, matrix)):
        values = torch.tensor(np.random.default_rng(0).lognormal(0, 30, (2, 3, len(M))))
        found = product(values.log(), True).exp() if log else product(values, False)
        torch.testing.assert_close(found, values @ M, rtol=1e-10, atol=0)


@each_rule
@pytest.mark.parametrize(
    "options", [{"strata": SITE}, {"entry": ENTRY}, {"strata": SITE, "entry": ENTRY}]
)
def test_fits_and_derivatives_match_statsmodels(ties, options):
    peer, cox = (
        PHReg(TIME, X, EVENT, ties=ties, **options),
        tso.Cox(X, TIME, EVENT, ties=ties, **options),
    )
    fit, expected = tso.solve(cox, 4), peer.fit()
    np.testing.assert_allclose(fit.coef, expected.params, atol=1e-6)
    assert fit.loss == pytest.approx(-expected.llf / N)
    H = cox.at(cox.encode(fit.coef)).hessian() * cox.scale * cox.scale[:, None]
    np.testing.assert_allclose(H, -peer.hessian(expected.params) / N, atol=1e-6)


@each_rule
@pytest.mark.parametrize("size", [1, 400], ids=["ordinary", "risks overflow"])
def test_splitting_the_follow_up_into_two_rows_changes_nothing(ties, size):
    middle, twice = (ENTRY + TIME) / 2, np.r_[X, X]
    options = {"ties": ties, "standardize": False}
    whole = tso.Cox(X, TIME, EVENT, strata=SITE, **options)
    follow_up = {"strata": np.r_[SITE, SITE], "entry": np.r_[0 * middle, middle]}
    split = tso.Cox(twice, np.r_[middle, TIME], np.r_[0 * EVENT, EVENT], **follow_up, **options)
    a, b = (cox.at(torch.tensor(X[0] * size)) for cox in (whole, split))
    assert a.value == pytest.approx(2 * b.value, rel=1e-12)
    torch.testing.assert_close(a.gradient, 2 * b.gradient)
    torch.testing.assert_close(a.hessian(), 2 * b.hessian())


def test_survival_curves_follow_breslows_formula():
    weights, offset, times = np.arange(N) % 3, X[:, 0] / 2, np.array([0, 0.5, 1.0, 2.35, 99])
    data = [torch.tensor(a) for a in (X, TIME, EVENT)]
    with device_guard():
        cox = tso.Cox(*data, strata=SITE, entry=ENTRY, weights=weights, offset=offset)
        fit = tso.solve(cox, 2, QUICK)
        curves = fit.survival(data[0], times, SITE, offset)
    risk = np.exp(X @ fit.coef.numpy() + offset)
    together = SITE[:, None] == SITE
    at_risk = together & (TIME[:, None] <= TIME) & (TIME[:, None] > ENTRY)
    jumps = EVENT * weights / (at_risk @ (weights * risk) + 1e-300)
    hazards = (together * jumps) @ (TIME[:, None] <= times)
    np.testing.assert_allclose(curves, np.exp(-hazards * risk[:, None]), atol=1e-12)
    west = SITE == "west"
    torch.testing.assert_close(fit.survival(X[west], 1.0, "west", offset[west]), curves[west, 2])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_year_does_not_overflow(dtype):
    years = (X + np.array([0, 2000, 0, 0])).astype(dtype)
    plain, fit = (tso.solve(tso.Cox(A, TIME, EVENT), 2) for A in (X, years))
    expected = plain.predict(X - X.mean(0))
    np.testing.assert_allclose(fit.predict(years), expected, rtol=2e-3)
    np.testing.assert_allclose(fit.linear_predictor(years), expected.log(), atol=2e-3)
    np.testing.assert_allclose(fit.survival(years, [1, 2]), plain.survival(X, [1, 2]), atol=1e-3)
    model = SparseRegressor(2, loss="cox").fit(years, np.c_[TIME, EVENT])
    np.testing.assert_allclose(model.predict(years), expected, rtol=2e-3)


def test_the_estimator_takes_ties_strata_entry_and_offset():
    rows, y = {"strata": SITE, "entry": ENTRY, "offset": X[:, 0] / 9}, np.c_[TIME, EVENT]
    model = SparseRegressor(loss="cox", ties="efron", solver=QUICK).fit(X, y, **rows)
    cox = tso.Cox(X, TIME, EVENT, ties="efron", **rows)
    fit = quick_path(cox, range(3), cv=3).best
    assert fit.support.tolist() == [1, 3]
    np.testing.assert_allclose(model.coef_, fit.coef, atol=1e-7)
    np.testing.assert_allclose(
        model.predict_survival(X, [1], SITE, offset=0),
        fit.survival(X, [1], SITE, offset=0),
        atol=1e-7,
    )
    eta = model.linear_predictor(X, rows["offset"])
    outlived = (TIME[:, None] < TIME) | ((TIME[:, None] == TIME) & ~EVENT)
    pairs = EVENT[:, None] & outlived & (SITE[:, None] == SITE) & (TIME[:, None] > ENTRY)
    assert model.score(X, y, **rows) == pytest.approx((eta[:, None] > eta)[pairs].mean())


def test_several_columns_of_strata_give_their_combinations():
    sex = np.arange(N) % 2
    frame, joined = pd.DataFrame({"site": SITE, "sex": sex}), np.char.add(SITE, sex.astype(str))
    a, b = (tso.solve(tso.Cox(X, TIME, EVENT, strata=s), 2, "omp") for s in (frame, joined))
    torch.testing.assert_close(a.survival(X, [1], frame), b.survival(X, [1], joined))


def test_bad_follow_up_is_named():
    stratified = tso.solve(tso.Cox(X, TIME, EVENT, strata=SITE), 1, "omp")
    for call, message in [
        (lambda: tso.Cox(X, TIME, EVENT, entry=TIME), "entry must come before time"),
        (lambda: tso.Cox(X, TIME, EVENT, strata=SITE[1:]), "150 rows but strata"),
        (lambda: tso.Cox(X, TIME, EVENT, strata=[None, *SITE[1:]]), "strata has missing"),
        (lambda: stratified.survival(X, [1]), "pass strata="),
        (lambda: stratified.survival(X, [1], "east"), "'east', which the model"),
        (lambda: stratified.survival(X, [np.nan], SITE), r"times\[0\] is nan"),
        (lambda: tso.solve(tso.Poisson(X, EVENT), 1).survival(X, [1]), "need a Cox model"),
        (lambda: SparseRegressor().fit(X, TIME, strata=SITE), "belong to loss='cox'"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()
