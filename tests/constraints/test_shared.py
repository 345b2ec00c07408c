import itertools
import pickle

import pytest
import torch
from torch import nn

import torchsparse_opt as tso


def best_total(scores, counts, m):
    rows = list(zip(scores.tolist(), counts, strict=True))
    return max(
        sum(sum(sorted((row[j] for j in columns), reverse=True)[:k]) for row, k in rows)
        for columns in itertools.combinations(range(scores.shape[1]), m)
    )


def draws(count):
    generator = torch.Generator().manual_seed(0)
    for _ in range(count):
        counts, m = torch.randint(4, (6,), generator=generator), 4
        yield torch.randn(6, 9, generator=generator, dtype=torch.float64), counts.tolist(), m


def test_small_projections_are_the_enumerated_best():
    for x, counts, m in draws(10):
        found = tso.PerGroup(counts, dim=0, shared=m).project(x)
        assert found.any(0).sum() <= m and (found.count_nonzero(1) <= torch.tensor(counts)).all()
        assert found.square().sum() == pytest.approx(best_total(x.square(), counts, m))
        assert torch.equal(tso.PerGroup(counts, dim=1, shared=m).project(x.T), found.T)


def test_the_heuristic_is_nearly_always_as_good(device):
    shares, copies = [], 100  # of each row, which are too many to enumerate
    for x, counts, m in draws(20):
        budget = tso.PerGroup(counts * copies, dim=0, shared=m)
        found = budget.project(x.repeat(copies, 1).to(device, torch.float32))
        assert found.any(0).sum() <= m and torch.equal(budget.project(found), found)
        shares.append(float(found.square().sum()) / copies / best_total(x.square(), counts, m))
    assert min(shares) > 0.95 and sum(share > 1 - 1e-5 for share in shares) >= 17


def test_the_heuristic_gives_up_its_first_choice_for_a_better_pair():
    x = torch.zeros(6, 600)  # too many columns to enumerate
    x[[0, 1, 3, 4], 0], x[:3, 1], x[3:, 2] = 1.1, 1, 1
    assert tso.PerGroup(1, dim=0, shared=2).project(x).any(0).nonzero()[:, 0].tolist() == [1, 2]


def test_many_columns_are_chosen_as_well_as_a_few_in_each_block(device):
    blocks, counts, sizes = zip(*draws(20), strict=True)
    budget = tso.PerGroup([k for some in counts for k in some], dim=0, shared=sum(sizes) + 1)
    found = budget.project(torch.block_diag(*blocks).to(device, torch.float32))
    assert found.any(0).sum() == sum(sizes) + 1 and torch.equal(budget.project(found), found)
    assert found.square().sum() > sum(best_total(x.square(), k, m) for x, k, m in draws(20))


def test_solve_finds_the_enumerated_best():
    generator = torch.Generator().manual_seed(0)
    X, Y = torch.randn(2, 30, 6, generator=generator, dtype=torch.float64)
    X = X + X.roll(1, 1)

    def loss(y, columns):
        return float(y.square().sum() - (torch.linalg.qr(X[:, columns])[0].T @ y).square().sum())

    best = min(
        sum(min(loss(y, list(own)) for own in itertools.combinations(columns, 2)) for y in Y.T[:3])
        for columns in itertools.combinations(range(6), 3)
    )
    budget = tso.PerGroup(2, dim=0, shared=3)
    fit = tso.solve(tso.LeastSquares(X, Y[:, :3], intercept=False), budget)
    assert fit.loss == pytest.approx(best / 60)
    assert len(tso.solve(tso.LeastSquares(X, Y[:, 0]), budget.resized(5)).support) == 3


def test_heads_layers_and_training_keep_to_it():
    torch.manual_seed(0)
    X, budget = torch.randn(200, 12), tso.PerGroup(2, dim=0, shared=4)
    data, head = [(X, X[:, :4].argmax(1))], nn.Linear(12, 4)
    curve = tso.prune.head_curve(head, "", data, [1, 2], constraint=budget, solver=tso.Auto(0))
    assert curve[1]["weight"].nonzero().tolist() == [[i, i] for i in range(4)]
    assert budget.contains(curve[2]["weight"]) and curve[2]["weight"].count_nonzero() == 8
    model = nn.Sequential(nn.Linear(12, 6))
    tso.prune.layers(model, [X], budget, layers="0")
    assert budget.contains(model[0].weight) and model[0].weight.count_nonzero() == 12
    with tso.optim.Constrained(torch.optim.Adam([head.weight], 0.1), budget) as optimizer:
        for _ in range(3):
            optimizer.zero_grad()
            nn.functional.cross_entropy(head(X), data[0][1]).backward()
            optimizer.step()
    assert budget.contains(head.weight)


def test_refusals():
    with pytest.raises(TypeError, match="needs dim=0"):
        tso.PerGroup(1, labels=[0, 1], shared=1)
    with pytest.raises(ValueError, match="shared"):
        tso.PerGroup(1, dim=0, shared=-1)
    with pytest.raises(ValueError, match="needs a matrix"):
        tso.PerGroup(1, dim=0, shared=2).project(torch.ones(2, 3, 4))
    objective = tso.LeastSquares(torch.eye(4), torch.eye(4))
    for solver in ("ompr", "exact"):
        with pytest.raises(ValueError, match="cannot handle"):
            tso.solve(objective, tso.PerGroup(1, dim=0, shared=2), solver)


def test_a_pickle_from_before_shared_has_no_such_limit():
    old = tso.PerGroup(1, dim=0)
    del vars(old)["shared"]
    opened = pickle.loads(pickle.dumps(old))
    assert opened == tso.PerGroup(1, dim=0) and opened.contains(torch.eye(3))
