import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import torchsparse_opt as tso
from tests.selection.quick import quick_path
from torchsparse_opt import datasets
from torchsparse_opt.selection import plot_convergence

DATA = datasets.regression(50, 5, 2, seed=0)
OBJECTIVE = tso.LeastSquares(pd.DataFrame(DATA.X.numpy(), columns=list("abcde")), DATA.y)


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.mark.parametrize(("options", "label"), [({}, "EBIC"), ({"cv": 3}, "held-out loss")])
def test_scores_are_drawn_with_the_choice(ax, options, label):
    path = quick_path(OBJECTIVE, **options)
    curve, mark = path.plot(ax).lines
    np.testing.assert_array_equal(curve.get_xydata().T, [path.sizes, path.scores])
    assert mark.get_xdata()[0] == path.k and ax.get_ylabel() == label
    assert len(ax.collections) == ("cv" in options)


def test_a_path_without_scores_draws_its_losses(ax):
    path = quick_path(tso.Quadratic(np.eye(2), [1.0, 2.0]))
    np.testing.assert_allclose(path.plot(ax).lines[0].get_ydata(), [0, -2, -2.5])


def test_chosen_coefficients_carry_their_names(ax):
    path = quick_path(OBJECTIVE)
    lines = {line.get_label(): line.get_ydata() for line in path.plot_coefs(ax).lines}
    assert len(lines) == 5 + 1
    for index in path.best.support.tolist():
        effects = [fit.coef[index] * DATA.X[:, index].std(correction=0) for fit in path.values()]
        np.testing.assert_allclose(lines["abcde"[index]], effects, rtol=1e-6)
    assert len(quick_path(OBJECTIVE, [0]).plot_coefs(Figure().subplots()).lines) == 1


def test_convergence_draws_each_history(ax):
    fits = {name: tso.solve(OBJECTIVE, 2, name) for name in ("iht", "omp")}
    lines = plot_convergence(fits, ax).lines
    assert [tuple(line.get_ydata()) for line in lines] == [fit.history for fit in fits.values()]
    with pytest.raises(TypeError, match="must be a Result"):
        plot_convergence([1.0, 0.5], ax)


def test_a_missing_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.ticker", None)
    with pytest.raises(ImportError, match=r"torchsparse_opt\[plot\]"):
        quick_path(OBJECTIVE, [1]).plot()


@pytest.mark.parametrize("name", ["cost $5^$ to $", "_id", r"$\alpha$"])
def test_names_stay_text(name):
    X = pd.DataFrame(DATA.X.numpy(), columns=[name, *"bcde"])
    path = quick_path(tso.LeastSquares(X, X[name] + DATA.y.numpy() / 100))
    for draw in path.plot_coefs, lambda ax: plot_convergence({name: path.best}, ax):
        ax = draw(Figure().subplots())
        ax.figure.draw_without_rendering()
        first = ax.get_legend().get_texts()[0]
        assert first.get_text() == name and not first.get_parse_math()
