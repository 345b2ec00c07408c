"""A path over groups of very unequal sizes, such as a column's dummies beside single columns."""

from functools import partial

import pytest
import torch
import torch.nn.functional as F

import torchsparse_opt as tso

N, LEVELS, GENERATOR = 240, 80, torch.Generator().manual_seed(0)
NUMBERS, TOWN = torch.randn(N, 4, generator=GENERATOR), torch.arange(N) % LEVELS
X = torch.cat([F.one_hot(TOWN)[:, 1:], NUMBERS], 1)
LABELS = [4] * (LEVELS - 1) + [0, 1, 2, 3]
Y = 0.6 * NUMBERS[:, 0] + 0.5 * NUMBERS[:, 1] + torch.randn(N, generator=GENERATOR)
GROUPS, QUICK = tso.Groups(1, labels=LABELS), tso.Auto(effort=0)


@pytest.mark.parametrize(
    "kind, y, options",
    [
        (tso.LeastSquares, Y, {}),
        (tso.LeastSquares, Y, {"cv": 3}),
        (tso.LeastSquares, Y, {"sizes": range(4), "criterion": "bic"}),
        (tso.LeastSquares, Y, {"l2": [0, 0.1]}),
        (tso.LeastSquares, torch.stack([Y, 100 * Y.flip(0)], 1), {}),
        (tso.Multinomial, (Y > 0).long() + (Y > 1), {}),
        (partial(tso.LeastSquares, weights=1 + torch.arange(N) % 3), Y, {}),
        (tso.Logistic, Y > 0, {}),
    ],
)
def test_a_wide_group_of_noise_changes_nothing(kind, y, options, device):
    found = tso.path(kind(X.to(device), y), solver=QUICK, constraint=GROUPS, **options)
    narrow = tso.Groups(1, labels=LABELS[-4:])
    expected = tso.path(kind(NUMBERS.to(device), y), solver=QUICK, constraint=narrow, **options)
    assert found.k == expected.k > 0
    torch.testing.assert_close(found.best.predict(X), expected.best.predict(NUMBERS))


def test_a_wide_group_that_matters_is_found():
    y = Y + 3 * torch.randn(LEVELS, generator=torch.Generator().manual_seed(1))[TOWN]
    assert tso.path(tso.LeastSquares(X, y), constraint=GROUPS).best.coef[: LEVELS + 1].all()


def test_the_constraints_other_settings_stay():
    upper = torch.full((len(LABELS),), torch.inf).index_fill(0, torch.tensor(LEVELS - 1), 0.25)
    groups = tso.Groups(1, labels=LABELS, keep=[LEVELS + 2], upper=upper)
    coef = tso.path(tso.LeastSquares(X, Y), constraint=groups).best.coef
    assert coef.nonzero()[:, 0].tolist() == [LEVELS - 1, LEVELS, LEVELS + 2]
    assert coef[LEVELS - 1] == 0.25


def test_a_function_as_the_constraint_goes_by_the_loss():
    objective = tso.LeastSquares(X, Y)
    found = tso.path(objective, [1], constraint=GROUPS.resized)
    assert found[1].support.equal(tso.solve(objective, GROUPS).support)
    assert len(found[1].support) == LEVELS - 1
