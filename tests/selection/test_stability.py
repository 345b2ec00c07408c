import numpy as np
import pandas as pd
import pytest
import torch

import torchsparse_opt as tso
from tests.selection.quick import quick_path

DATA = tso.datasets.regression(120, 12, 2, snr=20, seed=0)
X, y = DATA.X, DATA.y


@pytest.mark.parametrize(
    "objective",
    [
        lambda X, y: tso.LeastSquares(X, y),
        lambda X, y: tso.Logistic(X, y > 0, l2=0.01),
        lambda X, y: tso.Cox(X, (-y / y.std()).exp(), X[:, 0] < 1, l2=0.01),
    ],
)
def test_true_features_are_always_selected_and_noise_is_not(objective, device):
    strong = X[:, :2].sum(1) + X[:, 2:].sum(1) / 100 + torch.randn(120) / 3
    given = (each.float().to(device) for each in (X, strong))
    shares = tso.stability(objective(*given), 3, "omp", samples=12)
    assert shares.device.type == device.type and float(shares.sum()) == pytest.approx(3)
    assert shares[:2].tolist() == [1, 1] and shares[2:].max() < 1


def test_the_halves_are_complementary_and_rows_without_weight_play_no_part():
    one_row = torch.cat([X, torch.eye(120)[:, 7:8]], 1)
    objective = tso.LeastSquares(one_row, y + 100 * one_row[:, -1])
    assert tso.stability(objective, 3, samples=6)[-1] == 0.5
    assert tso.stability(objective.reweighted(1 - one_row[:, -1]), 3, samples=6)[-1] == 0


def test_the_seed_alone_decides():
    state, objective = torch.get_rng_state(), tso.LeastSquares(X, y)
    a, b, c = (tso.stability(objective, 5, "omp", samples=6, seed=seed) for seed in (0, 0, 1))
    assert a.equal(b) and not a.equal(c) and torch.get_rng_state().equal(state)


def test_a_feature_counts_once_for_all_outputs_and_a_rare_class_is_no_obstacle():
    labels = (y > 0).long().index_fill(0, torch.tensor(0), 2)
    objective = tso.Multinomial(X, labels, l2=0.01)
    shares = tso.stability(objective, tso.Groups(2, dim=1), samples=2)
    assert shares.shape == (12,) and shares.sum() == 2


@pytest.mark.parametrize(
    "objective, k, error, message",
    [
        (tso.Quadratic(np.eye(2), [1.0, 2.0]), 1, TypeError, "needs rows"),
        (tso.LeastSquares(X[:12], y[:12]), 5, ValueError, "half of the rows are 6"),
        (tso.Logistic(X, torch.arange(120) == 0, l2=0.1), 1, ValueError, "one class only"),
    ],
)
def test_mistakes(objective, k, error, message):
    with pytest.raises(error, match=message):
        tso.stability(objective, k)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_frame_has_effects_and_the_rows_behind_each_dummy(intercept, dtype):
    rows = np.arange(120)
    columns = {"size": 1000 * X[:, 0], "rare": rows < 3, "usual": rows % 12 > 0, "count": rows % 3}
    table = pd.DataFrame(columns).astype(dtype)
    fit = tso.solve(tso.LeastSquares(table, y.numpy().astype(dtype), intercept=intercept), 4)
    frame = fit.to_frame()
    assert list(frame.index) == list(table) and frame["coef"].tolist() == fit.coef.tolist()
    np.testing.assert_allclose(frame["effect"], frame["coef"] * table.std(ddof=0), rtol=1e-5)
    assert frame["rows"].tolist() == [pd.NA, 3, 10, pd.NA]


def test_a_frame_names_the_classes_and_a_paths_the_sizes():
    labels = np.array(["low", "mid", "top"])[(y > -1).long() + (y > 1)]
    fit = tso.solve(tso.Multinomial(X, labels, l2=0.01), tso.Groups(1, dim=1))
    assert fit.to_frame().index.get_level_values("output").tolist() == fit.classes
    path = quick_path(tso.LeastSquares(X, y), [0, 1, 2])
    frame = path.to_frame()
    pd.testing.assert_frame_equal(frame.loc[2, ["coef", "effect", "rows"]], path[2].to_frame())
    assert frame["score"].tolist() == path.scores[[1, 2, 2]].tolist()
    assert quick_path(tso.LeastSquares(X, y), [0]).to_frame().empty


def test_a_fit_without_columns_has_coefficients_only():
    frame = tso.solve(tso.Quadratic(np.eye(2), [1.0, 2.0]), 1).to_frame()
    assert frame["coef"].to_dict() == {1: pytest.approx(2)} and frame["effect"].isna().all()
