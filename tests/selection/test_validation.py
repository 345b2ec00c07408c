import numpy as np
import pytest
import scipy.sparse
import torch
from sklearn.model_selection import GroupKFold, KFold, LeaveOneOut, TimeSeriesSplit

import torchsparse_opt as tso
from tests.selection.quick import QUICK, quick_path
from torchsparse_opt import datasets
from torchsparse_opt.selection.fitter import Fitter
from torchsparse_opt.selection.folds import as_folds
from torchsparse_opt.selection.validation import Validation

N = 45
DATA = datasets.regression(N, 6, 2, snr=5, seed=0)
X, Y = DATA.X.numpy(), DATA.y.numpy()
OBJECTIVE = tso.LeastSquares(X, Y)


@pytest.mark.parametrize("splitter", [KFold(4), TimeSeriesSplit(2), GroupKFold(3)])
def test_scores_are_those_of_fits_on_the_sliced_rows(splitter):
    weights, offset = np.linspace(0.2, 2, N), np.sin(np.arange(N))
    groups = np.arange(N) // 5 if isinstance(splitter, GroupKFold) else None
    objective = tso.LeastSquares(X, Y, weights=weights, offset=offset, l2=0.05)
    path = quick_path(objective, range(4), cv=splitter, cv_groups=groups)
    losses, masses = [], []
    for train, test in splitter.split(X, Y, groups):
        part = tso.LeastSquares(X[train], (Y - offset)[train], weights=weights[train], l2=0.05)
        errors = [
            tso.solve(part, k, QUICK).predict(X[test], offset[test]).numpy() - Y[test] for k in path
        ]
        losses.append(np.average(np.square(errors) / 2, axis=1, weights=weights[test]))
        masses.append(weights[test].sum())
    mean = np.average(losses, axis=0, weights=masses)
    variance = np.average((losses - mean) ** 2, axis=0, weights=masses)
    np.testing.assert_allclose(path.fold_scores, losses)
    np.testing.assert_allclose(path.scores, mean)
    np.testing.assert_allclose(path.errors, np.sqrt(variance / (len(losses) - 1)))
    assert path.k == mean.argmin()
    torch.testing.assert_close(path.best.coef, tso.solve(objective, path.k, QUICK).coef)


def test_leave_one_out_is_the_closed_form():
    A, y = np.column_stack([np.ones(12), X[:12, :2]]), Y[:12]
    hat = A @ np.linalg.pinv(A)
    path = quick_path(tso.LeastSquares(A[:, 1:], y), [2], cv=LeaveOneOut())
    press = np.mean(((y - hat @ y) / (1 - hat.diagonal())) ** 2)
    assert float(path.scores[0]) == pytest.approx(press / 2)


def test_pure_noise_chooses_almost_nothing():
    chosen = []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        objective = tso.LeastSquares(rng.normal(size=(60, 300)), rng.normal(size=60))
        path = quick_path(objective, [0, 1, 2, 4, 8], cv=4)
        assert path.scores[-1] > path.scores[0] and path.losses[-1] < path.losses[0] / 2
        chosen.append(path.k)
    assert max(chosen) <= 1


@pytest.mark.parametrize("coarse", [False, True])
def test_a_fold_is_blind_to_rows_outside_it(coarse):
    data = datasets.regression(60, 100, 3, snr=1, seed=1)
    X, y, fold = data.X.numpy().copy(), data.y.numpy().copy(), [(range(30), range(30, 45))]
    before = tso.path(tso.LeastSquares(X, y), range(14), "htp", cv=fold, coarse=coarse)
    X[45:], y[45:] = 100 * X[45:] + 7, -50 * y[45:]
    after = tso.path(tso.LeastSquares(X, y), range(14), "htp", cv=fold, coarse=coarse)
    torch.testing.assert_close(after.scores, before.scores)
    assert not torch.equal(after[3].support, before[3].support)


def test_folds_share_X():
    fitter = Fitter(tso.TopK, QUICK, max_iter=None, tol=None, seed=0)
    parts = Validation(OBJECTIVE, as_folds(3, OBJECTIVE, None, 0), fitter).parts()
    assert [part.raw.X.data_ptr() for part in parts] == [DATA.X.data_ptr()] * 3


def test_one_standard_error_takes_the_smallest_size_within_reach():
    data = datasets.regression(60, 8, 6, snr=1, seed=2)
    objective = tso.LeastSquares(data.X, data.y)
    least, path = (quick_path(objective, cv=4, one_se=rule) for rule in (False, True))
    within = path.scores <= path.scores[least.k] + path.errors[least.k]
    assert path.k == int(within.nonzero()[0]) < least.k


@pytest.mark.parametrize("counts", [(40, 5), (30, 10, 5)])
def test_folds_are_stratified_and_cover_the_weighted_rows(counts):
    labels = np.repeat(list("abc")[: len(counts)], counts)
    model = tso.Logistic if len(counts) == 2 else tso.Multinomial
    objective = model(np.vstack([X, X]), np.tile(labels, 2), weights=np.arange(2 * N) < N)
    folds = as_folds(5, objective, None, 0)
    assert sorted(torch.cat([fold.test for fold in folds]).tolist()) == list(range(N))
    for train, test in folds:
        assert sorted([*train.tolist(), *test.tolist()]) == list(range(N))
        assert np.unique(labels[test], return_counts=True)[1].tolist() == [c // 5 for c in counts]


def test_the_seed_alone_decides_the_folds():
    state = torch.get_rng_state()
    first, again, other = (quick_path(OBJECTIVE, [2], cv=3, seed=s).scores for s in (0, 0, 1))
    assert first == again != other
    assert torch.equal(state, torch.get_rng_state())


def test_classes_are_scored_by_log_loss_and_an_unseen_class_is_left_out():
    labels = np.digitize(Y, [-1, 1])
    labels[-1] = 9
    train, test = np.arange(30), np.arange(30, N)
    objective, by_feature = tso.Multinomial(X, labels, l2=0.05), tso.Groups(1, dim=1)
    path = quick_path(objective, [2], constraint=by_feature, cv=[(train, test)])
    fit = tso.solve(tso.Multinomial(X[train], labels[train], l2=0.05), by_feature.resized(2), QUICK)
    chances = fit.predict(X[test[:-1]])[np.arange(14), labels[test[:-1]]]
    assert float(path.scores[0]) == pytest.approx(float(-chances.log().mean()), rel=1e-6)


def test_cox_is_scored_by_what_the_test_rows_add_to_the_partial_likelihood():
    time, event = np.exp(-Y), np.arange(N) % 4 > 0

    def negative_log_likelihood(eta, rows):
        at_risk = time[rows] >= time[rows, None]
        return (np.log(at_risk @ np.exp(eta[rows])) - eta[rows])[event[rows]].sum()

    train, test = np.arange(30), np.arange(30, N)
    path = quick_path(tso.Cox(X, time, event), [2], cv=[(train, test)])
    eta = X @ tso.solve(tso.Cox(X[train], time[train], event[train]), 2, QUICK).coef.numpy()
    added = negative_log_likelihood(eta, np.arange(N)) - negative_log_likelihood(eta, train)
    assert float(path.scores[0]) == pytest.approx(added / 15, rel=1e-6)
    assert quick_path(tso.Cox(X, time, event), range(4)).k == 2


def test_sparse_X_and_masks_give_the_same_scores():
    mask = np.arange(N) % 3 > 0
    dense = quick_path(OBJECTIVE, range(3), cv=[(np.flatnonzero(mask), np.flatnonzero(~mask))])
    sparse = quick_path(
        tso.LeastSquares(scipy.sparse.csr_array(X), Y), range(3), cv=[(mask, ~mask)]
    )
    torch.testing.assert_close(sparse.scores, dense.scores)


def test_sizes_beyond_a_folds_rank_are_missing():
    data = datasets.regression(15, 30, 1, snr=100, seed=3)
    path = quick_path(tso.LeastSquares(data.X, data.y), [0, 1, 9, 10, 12], cv=3, one_se=True)
    assert path.scores.isnan().tolist() == [False, False, False, True, True]
    assert path.k == 1 and len(path[12].support) == 12


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"cv": 1}, ValueError, "cv must be at least 2"),
        ({"cv": 2.5}, TypeError, "cv must be an integer"),
        ({"cv": True}, TypeError, "cv must be an integer"),
        ({"cv": "loo"}, TypeError, "cv must be an integer"),
        ({"cv": N + 1}, ValueError, "needs as many rows"),
        ({"cv": []}, ValueError, "no folds"),
        ({"cv": [0, 1, 0]}, TypeError, "must be a pair"),
        ({"cv": [([0, 1], [1, 2])]}, ValueError, "row 1 in both"),
        ({"cv": [([0, 1], [])]}, ValueError, "test rows of fold 0 of cv are empty"),
        ({"cv": [([0, N], [1])]}, ValueError, f"include {N}"),
        ({"cv": [([0.5], [1])]}, TypeError, "integer indices"),
        ({"cv": [([0, 1], [2])], "one_se": True}, ValueError, "two folds"),
        ({"cv": 3, "cv_groups": np.arange(N)}, ValueError, "needs a splitter"),
    ],
)
def test_bad_folds_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        quick_path(OBJECTIVE, [1], **options)


def test_folds_that_cannot_be_trained_on_are_refused():
    with pytest.raises(ValueError, match="one class only"):
        quick_path(tso.Logistic(X, np.arange(N) < 15), [1], cv=KFold(3))
    with pytest.raises(ValueError, match="weight zero"):
        quick_path(tso.LeastSquares(X, Y, weights=np.arange(N) < 15), [1], cv=KFold(3))
