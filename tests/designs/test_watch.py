"""An X that is changed in place under an objective."""

import copy

import numpy as np
import pytest
import torch

import torchsparse_opt as tso

TABLE = np.random.default_rng(0).normal(size=(50, 7))


@pytest.mark.parametrize("front_door", [tso.solve, lambda model, k: tso.path(model, [k])])
def test_one_entry_of_a_tensor(front_door, device):
    X = torch.tensor(TABLE[:, 1:], device=device)
    objective = tso.LeastSquares(X, TABLE[:, 0])
    X[7, 2] = 9
    with pytest.raises(ValueError, match="X was changed in place"):
        front_door(objective, 2)


@pytest.mark.parametrize("wrap", [np.asarray, tso.Streamed])
@pytest.mark.parametrize("change", [np.random.default_rng(0).shuffle, lambda X: X[:, 3].fill(0)])
def test_an_array_that_is_shuffled_or_loses_a_column(wrap, change):
    X = TABLE[:, 1:].copy()
    objective = tso.LeastSquares(wrap(X), TABLE[:, 0])
    change(X)
    with pytest.raises(ValueError, match="X was changed in place"):
        tso.solve(objective, 2)


def test_the_rest_of_a_shared_table_may_change():
    table = torch.tensor(TABLE)
    objective = tso.LeastSquares(table[:, 1:], table[:, 0])
    before = tso.solve(objective, 2)
    table[:, 0] = 0
    for same in (objective, copy.deepcopy(objective)):
        assert torch.equal(tso.solve(same, 2).coef, before.coef)
