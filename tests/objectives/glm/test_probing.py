"""The mistakes that are easy to make in a family of one's own."""

import pytest
import torch

import torchsparse_opt as tso

DATA = tso.datasets.regression(150, 8, 2, snr=20, seed=0)
X, y = DATA.X, DATA.y / DATA.y.std()


def family(**methods):
    methods = {"loss": lambda self, eta, y: (eta - y) ** 2 / 2} | methods
    return type("Mine", (tso.Family,), methods)()


@pytest.mark.parametrize(
    "loss",
    [
        lambda self, eta, y: (eta - y).square().mean(),
        lambda self, eta, y: (eta - y).square().sum(-1),
        lambda self, eta, y: (eta - y).square() * torch.ones(150, 1),
    ],
)
def test_a_loss_of_another_shape_is_refused(loss):
    with pytest.raises(ValueError, match=r"Mine\.loss must return one value for each entry"):
        tso.GLM(X, y, family=family(loss=loss))


def test_a_number_in_place_of_a_method_is_named():
    with pytest.raises(TypeError, match=r"Mine\.least must be a method, got 0\.0"):
        tso.GLM(X, y, family=family(least=0.0))


def test_a_least_that_is_too_high_is_refused():
    with pytest.raises(ValueError, match=r"Mine\.loss falls below its `least`"):
        tso.GLM(X, y, family=family(least=lambda self, y: torch.ones_like(y)))


def test_a_least_that_is_undefined_at_some_targets_changes_no_fit():
    counts = y.exp().round()
    poisson = family(
        loss=lambda self, eta, y: eta.exp() - y * eta, least=lambda self, y: y - y * y.log()
    )
    fit = tso.solve(tso.GLM(X, counts, family=poisson), 2)
    assert not counts.all()
    torch.testing.assert_close(
        fit.coef, tso.solve(tso.Poisson(X, counts), 2).coef, atol=1e-5, rtol=0
    )


@pytest.mark.parametrize("factor", [-1, 2])
def test_a_wrong_slope_is_refused(factor):
    with pytest.raises(ValueError, match="slope is not the derivative"):
        tso.GLM(X, y, family=family(slope=lambda self, eta, y: factor * (eta - y)))


def test_a_curvature_of_the_wrong_sign_is_refused_and_a_positive_stand_in_is_not():
    with pytest.raises(ValueError, match="curvature is not the derivative of its slope"):
        tso.GLM(X, y, family=family(curvature=lambda self, eta, y: -torch.ones_like(eta)))
    bound = family(curvature=lambda self, eta, y: torch.full_like(eta, 1.5))
    assert tso.solve(tso.GLM(X, y, family=bound), 2).support.tolist() == DATA.support.tolist()


@pytest.mark.parametrize("scale", [1e-6, 1, 1e9])
def test_a_right_slope_passes_with_kinks_and_in_any_units(scale):
    absolute = family(
        loss=lambda self, eta, y: (eta - y).abs(), slope=lambda self, eta, y: (eta - y).sign()
    )
    fit = tso.solve(tso.GLM(X, y * scale, family=absolute), 2)
    assert fit.support.tolist() == DATA.support.tolist()


@pytest.mark.parametrize(
    "loss",
    [
        lambda self, eta, y: 1 - (1 - ((y - eta) / 4.685).clamp(-1, 1) ** 2) ** 3,
        lambda self, eta, y: eta - y * eta.log(),
        lambda self, eta, y: eta.exp() - y * eta,
    ],
    ids=["flat far from y", "infinite at zero", "infinite at the mean"],
)
def test_the_intercept_starts_well_without_a_link(loss):
    fit = tso.solve(tso.GLM(X, y + 1000, family=family(loss=loss)), 2)
    assert fit.support.tolist() == DATA.support.tolist()
