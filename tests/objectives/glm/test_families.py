"""Each loss against a definition in torch's own functions; each fit against another library."""

from functools import partial

import numpy as np
import pytest
import statsmodels.api as sm
import torch
import torch.nn.functional as F
from scipy.optimize import least_squares
from sklearn import linear_model
from torch.autograd.functional import hessian, jacobian

import torchsparse_opt as tso

N, P = 80, 4
rng = np.random.default_rng(0)
X = rng.normal(size=(N, P)) * [1, 3, 0.2, 1] + [0, 2, -1, 0]
SIGNAL = X @ [0.8, -0.2, 0, 0.4]
WEIGHTS, OFFSET = rng.uniform(0.2, 3, N), rng.normal(size=N) / 3
REAL = SIGNAL + rng.standard_t(3, N)
MANY = np.column_stack([REAL, X[:, 3] + rng.normal(size=N), 3 * X[:, 0] + rng.normal(size=N)])
BINARY = (SIGNAL + rng.logistic(size=N) > 0).astype(float)
CLASSES = (SIGNAL[:, None] * [-1, 0, 1] + rng.gumbel(size=(N, 3))).argmax(1)
COUNTS = rng.poisson(np.exp(SIGNAL)).astype(float)
POSITIVE = rng.gamma(3, np.exp(SIGNAL) / 3)
TIGHT = {"tol": 1e-12, "max_iter": 1000}


class Probit(tso.Family):
    """A user's own family: autograd supplies the derivatives."""

    def loss(self, eta, y):
        return -torch.special.log_ndtr((2 * y - 1) * eta)

    def mean(self, eta):
        return torch.special.ndtr(eta)


def half_squared(eta, y):
    return F.mse_loss(eta, y, reduction="none") / 2


LOSSES = {
    "LeastSquares": (tso.LeastSquares, REAL, half_squared),
    "many outputs": (tso.LeastSquares, MANY, lambda eta, y: half_squared(eta, y).sum(1)),
    "Logistic": (
        tso.Logistic,
        BINARY,
        partial(F.binary_cross_entropy_with_logits, reduction="none"),
    ),
    "Multinomial": (tso.Multinomial, CLASSES, partial(F.cross_entropy, reduction="none")),
    "Poisson": (tso.Poisson, COUNTS, partial(F.poisson_nll_loss, reduction="none")),
    "Gamma": (
        tso.Gamma,
        POSITIVE,
        lambda eta, y: -torch.distributions.Exponential(1 / eta.exp()).log_prob(y),
    ),
    "Huber": (
        partial(tso.Huber, delta=0.7),
        REAL,
        partial(F.huber_loss, delta=0.7, reduction="none"),
    ),
    "Probit": (
        partial(tso.GLM, family=Probit()),
        BINARY,
        lambda eta, y: F.binary_cross_entropy(torch.special.ndtr(eta), y, reduction="none"),
    ),
}
OPTIONS = {
    "default": {},
    "bare": {"intercept": False, "standardize": False},
    "everything": {"l2": 0.3, "weights": WEIGHTS, "offset": OFFSET},
}


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
def test_derivatives_match_autograd(name, options, device):
    make, y, by_row = LOSSES[name]
    tensor = partial(torch.tensor, device=device)
    objective = make(tensor(X), y, **options)
    weights, offset = (
        tensor(options.get(key, np.ones(N) * default))
        for key, default in [("weights", 1), ("offset", 0)]
    )

    def loss(x):
        coef, intercept = objective.decode(x)
        eta = (
            F.linear(tensor(X), coef) + intercept + (offset if coef.ndim == 1 else offset[:, None])
        )
        ridge = options.get("l2", 0) / 2 * coef.square().sum()
        return weights @ by_row(eta, tensor(y)) / weights.sum() + ridge

    x, *directions = tensor(np.random.default_rng(1).normal(size=(3, objective.size)) / 5)
    V, H, point = torch.stack(directions), hessian(loss, x), objective.at(x)
    assert point.value == pytest.approx(float(loss(x)), rel=1e-12)
    assert objective.floor is None or objective.floor < point.value
    torch.testing.assert_close(point.gradient, jacobian(loss, x))
    torch.testing.assert_close(point.hessian(), H)
    torch.testing.assert_close(point.diagonal, H.diagonal())
    torch.testing.assert_close(point.hvp(V), V @ H)
    torch.testing.assert_close(point.curvature(V[0]), V[0] @ H @ V[0])

    some = tensor([0, 2, objective.size - 1])
    padded = torch.zeros_like(x).index_copy(0, some, x[some])
    part = objective.restrict(some).at(x[some])
    assert part.value == pytest.approx(float(loss(padded)), rel=1e-12)
    torch.testing.assert_close(part.gradient, jacobian(loss, padded)[some])
    torch.testing.assert_close(part.hessian(), hessian(loss, padded)[some][:, some])


@pytest.mark.parametrize(
    ("name", "peer"),
    [
        ("LeastSquares", linear_model.Ridge(0.05 * WEIGHTS.sum())),
        ("many outputs", linear_model.Ridge(0.05 * WEIGHTS.sum())),
        ("Logistic", linear_model.LogisticRegression(C=20 / WEIGHTS.sum(), **TIGHT)),
        ("Multinomial", linear_model.LogisticRegression(C=20 / WEIGHTS.sum(), **TIGHT)),
        ("Poisson", linear_model.PoissonRegressor(alpha=0.05, **TIGHT)),
        ("Gamma", linear_model.GammaRegressor(alpha=0.05, **TIGHT)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_weighted_ridge_fit_matches_scikit_learn(name, peer):
    make, y, _ = LOSSES[name]
    fit = tso.solve(make(X, y, l2=0.05, weights=WEIGHTS), 99)
    peer.fit(X, y, sample_weight=WEIGHTS)
    expected = peer.predict_proba(X) if hasattr(peer, "predict_proba") else peer.predict(X)
    np.testing.assert_allclose(fit.coef, peer.coef_.squeeze(), atol=1e-5)
    np.testing.assert_allclose(
        fit.predict(X), expected[:, 1] if name == "Logistic" else expected, rtol=1e-4, atol=1e-6
    )


@pytest.mark.parametrize(
    ("name", "family"),
    [
        ("LeastSquares", sm.families.Gaussian()),
        ("Logistic", sm.families.Binomial()),
        ("Poisson", sm.families.Poisson()),
        ("Gamma", sm.families.Gamma(sm.families.links.Log())),
        ("Probit", sm.families.Binomial(sm.families.links.Probit())),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_fit_with_an_offset_matches_statsmodels(name, family):
    make, y, _ = LOSSES[name]
    fit = tso.solve(make(X, y, offset=OFFSET), P)
    peer = sm.GLM(y, sm.add_constant(X), family, offset=OFFSET).fit(tol=1e-13)
    np.testing.assert_allclose([fit.intercept, *fit.coef], peer.params, atol=1e-6)
    np.testing.assert_allclose(fit.predict(X, OFFSET), peer.fittedvalues, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("delta", [0.05, 0.7, 50])
def test_huber_fit_matches_scipy(delta):
    A = sm.add_constant(X)
    peer = least_squares(
        lambda b: A @ b - REAL,
        np.zeros(P + 1),
        lambda b: A.copy(),
        loss="huber",
        f_scale=delta,
        ftol=1e-15,
        xtol=1e-15,
        gtol=1e-12,
    )
    fit = tso.solve(tso.Huber(X, REAL, delta=delta), P)
    assert fit.loss == pytest.approx(peer.cost / N, rel=1e-9)
    np.testing.assert_allclose([fit.intercept, *fit.coef], peer.x, atol=1e-5)


def test_many_outputs_can_share_their_features():
    fit = tso.solve(tso.LeastSquares(X, MANY), tso.Groups(2, dim=1))
    peer = linear_model.LinearRegression().fit(X[:, [0, 3]], MANY)
    assert fit.coef.shape == (3, P)
    assert not fit.coef[:, [1, 2]].any()
    np.testing.assert_allclose(fit.coef[:, [0, 3]], peer.coef_)
    np.testing.assert_allclose(fit.intercept, peer.intercept_)


def test_a_budget_for_each_output_is_the_same_as_separate_fits():
    fit = tso.solve(tso.LeastSquares(X, MANY), tso.PerGroup(1, dim=0))
    separate = [tso.solve(tso.LeastSquares(X, y), 1) for y in MANY.T]
    torch.testing.assert_close(fit.coef, torch.stack([one.coef for one in separate]))
    assert fit.loss == pytest.approx(sum(one.loss for one in separate))


def test_an_empty_poisson_model_predicts_the_mean():
    fit = tso.solve(tso.Poisson(np.eye(4), [1, 2, 3, 6]), 0)
    np.testing.assert_allclose(fit.predict(np.eye(4)), 3)


@pytest.mark.parametrize(
    ("make", "y", "message"),
    [
        (tso.Poisson, [1, -1, 2], r"y\[1\] is -1.*non-negative"),
        (tso.Gamma, [1, 2, 0], r"y\[2\] is 0.*positive"),
        (partial(tso.Huber, delta=0), [1, 2, 3], "delta must be"),
    ],
)
def test_values_outside_the_domain_are_named(make, y, message):
    with pytest.raises(ValueError, match=message):
        make(np.eye(3), y)


@pytest.mark.parametrize("dtype, margin", [(torch.float64, 4), (torch.float32, 2)])
def test_the_multinomial_hessian_can_be_factored_where_classes_are_nearly_separated(dtype, margin):
    labels, generator = torch.arange(40) % 4, torch.Generator().manual_seed(0)
    X = torch.randn(40, 12, generator=generator, dtype=dtype)
    X[:, :4] += 8 * torch.eye(4)[labels]
    objective = tso.Multinomial(X, labels)
    x = objective.encode(margin * torch.eye(4, 12, dtype=dtype), X.new_zeros(4))
    assert not torch.linalg.cholesky_ex(objective.at(x).hessian()).info
