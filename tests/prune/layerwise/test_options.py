"""The choice on held-out rows, one budget for all layers, and zeros from an earlier pass."""

import copy
from functools import partial

import pytest
import torch
from torch import nn

import torchsparse_opt as tso
from tests.guards import device_guard
from tests.prune.models import Wired, correlated, distance, mlp, same_state, unchanged
from torchsparse_opt import prune
from torchsparse_opt.solvers import routes
from torchsparse_opt.solvers.multioutput.admm import ADMM

HALF = tso.TopK(sparsity=0.5)


def pruned(model, batches, constraint=HALF, *args, **options):
    model = copy.deepcopy(model)
    return model, prune.layers(model, batches, constraint, *args, **options)


def noise(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize(
    "budget",
    [partial(tso.TopK, sparsity=0.5), partial(tso.NM, 2, 4), partial(tso.Groups, 30, dim=1)],
    ids=lambda budget: repr(budget()),
)
def test_the_lean_solver_is_near_a_long_run_of_admm(budget, monkeypatch):
    dense, x, constraint = mlp(60, 60, 70), correlated(700, 60), budget()
    # Under a bound, even one that is never met, an exact refit follows the rounds, and no exchange.
    best, _ = pruned(dense, [x], budget(lower=-1e3), damping=0.01, solver=ADMM(rounds=48))
    for flops, slack in (routes.LAYER_FLOPS, 1.05), (0, 1.5):  # the second as for a large layer
        monkeypatch.setattr(routes, "LAYER_FLOPS", flops)
        with device_guard():
            model, report = pruned(dense, [x], constraint, damping=0.01)
        assert constraint.contains(model[0].weight) and constraint.contains(model[2].weight)
        assert report["2"].after == pytest.approx(distance(model(x), dense(x)), rel=1e-3)
        assert report["2"].after < slack * distance(best(x), dense(x))


@pytest.mark.parametrize(
    "width, constraint, slack",
    [(16, HALF, 1.001), (16, tso.PerGroup(3, dim=0), 1.001), (128, tso.TopK(sparsity=0.97), 1.05)],
)
def test_a_layer_ends_as_low_as_through_solve(width, constraint, slack):
    dense, x = mlp(width, width), correlated(1000, width)
    y = dense(x).detach()
    found = tso.solve(
        tso.LeastSquares(x, y), constraint, tso.solvers.Auto(effort=0), init=dense[0].weight.data
    )
    model, _ = pruned(dense, [x], constraint, damping=1e-6)
    assert distance(model(x), y) < slack * distance(found.predict(x), y)


def test_few_rows_get_more_damping_and_generalise_better_for_it():
    dense, (x, new) = mlp(256, 24), noise(800, 256).split(400)
    chosen, report = pruned(dense, [x])
    fixed, given = pruned(dense, [x], damping=0.01)
    assert report["0"].damping > 0.1 and given["0"].damping == 0.01
    assert distance(chosen(new), dense(new)) < 0.85 * distance(fixed(new), dense(new))


def test_rows_too_few_to_hold_any_out_get_damping_by_their_number():
    dense, (x, new) = mlp(128, 24), noise(600, 128).split([150, 450])
    chosen, fixed = pruned(dense, [x])[0], pruned(dense, [x], damping=0.01)[0]
    assert distance(chosen(new), dense(new)) < 0.7 * distance(fixed(new), dense(new))


def test_many_rows_of_ill_conditioned_inputs_get_little_damping():
    x = noise(4000, 64) * torch.logspace(0, -3, 64) @ noise(64, 64)
    assert pruned(mlp(64, 64), [x])[1]["0"].damping <= 0.01


def test_the_choice_does_not_depend_on_the_batching_and_all_rows_count_in_the_fit():
    dense, x = mlp(8, 12, 20).double(), correlated(2700, 8).double()
    model, report = pruned(dense, [x])
    same_state(pruned(dense, x.split(97))[0], model, 1e-8)
    assert report["2"].after == pytest.approx(distance(model(x), dense(x)))
    same_state(pruned(dense, [x], HALF, "0", damping=report["0"].damping)[0][0], model[0], 1e-8)


def test_without_correction_a_layer_fits_its_own_dense_weight():
    dense, x = mlp(8, 12, 4).double(), correlated(120, 8).double()
    model, report = pruned(dense, [x], correction=0)
    torch.testing.assert_close(model[2].weight, pruned(dense[2], [model[:2](x)])[0].weight)
    assert report["2"].correction == 0


@pytest.mark.parametrize("width, solver", [(8, None), (80, None), (8, "htp")])
def test_earlier_zeros_stay_unless_they_may_regrow(width, solver):
    x = correlated(200, width)
    once, _ = pruned(mlp(width, width), [x], tso.Groups(sparsity=0.25, dim=1))
    once[0].weight.data[0] = 0
    for constraint in (tso.NM(2, 4), tso.TopK(sparsity=0.1), tso.TopK(sparsity=0.5, lower=-0.2)):
        twice, _ = pruned(once, [x], constraint, solver=solver)
        assert constraint.contains(twice[0].weight)
        assert not twice[0].weight[once[0].weight == 0].any()
    chain = nn.Sequential(mlp(width, width, seed=1)[0], once[0])
    for regrow in (False, True):
        budgets = {"0": HALF, "1": tso.TopK(sparsity=0.1)}
        model, _ = pruned(chain, [x], budgets, regrow=regrow, solver=solver)
        assert model[1].weight[once[0].weight == 0].any() == regrow


def unequal_branches():
    loud, quiet = mlp(16, 16)[0], mlp(16, 16, seed=1)[0]
    return Wired(lambda m, x: m.loud(x) + m.quiet(x) / 10, loud=loud, quiet=quiet)


@pytest.mark.parametrize(
    "constraint, nonzeros", [(tso.TopK(201), 201), (HALF, 256), (tso.Groups(13, dim=1), 13 * 16)]
)
def test_a_global_budget_is_met_and_goes_where_the_output_needs_it(constraint, nonzeros):
    dense, x = unequal_branches(), noise(200, 16)
    model, report = pruned(dense, [x], constraint, scope="global")
    assert report.nonzeros == nonzeros and 0 < report["quiet"].nonzeros < nonzeros / 3
    even, _ = pruned(dense, [x], tso.TopK(sparsity=0.5))
    assert distance(model(x), dense(x)) < distance(even(x), dense(x)) * (1 if nonzeros > 210 else 2)


@pytest.mark.parametrize("size", [16, 24, 48])
def test_a_global_budget_is_not_misled_by_a_layer_that_overfits(size):
    def wiring(m, x):
        return torch.cat([m.wide(x), m.narrow(x[:, :8]) / 20], 1)

    # With fewer rows than inputs, half of the wide layer's weights reproduce the calibration rows.
    dense = Wired(wiring, wide=mlp(200, 8)[0], narrow=mlp(8, 200)[0])
    x, fresh = noise(248, 200).split([48, 200])
    model, report = pruned(dense, x.split(size), scope="global")
    even, _ = pruned(dense, x.split(size))
    assert report["wide"].sparsity < 0.4
    assert distance(model(fresh), dense(fresh)) < distance(even(fresh), dense(fresh))


def test_a_layer_that_only_held_out_batches_reach_shares_the_global_budget():
    def wiring(m, x):
        return m.always(x) + (m.seldom(x) if len(x) > 20 else 0)

    dense = Wired(wiring, always=mlp(8, 8)[0], seldom=mlp(8, 8, seed=1)[0])
    _, report = pruned(dense, noise(80, 8).split([40, 20, 20]), 50, scope="global")
    assert report.nonzeros == 50 and report["seldom"].nonzeros


def test_each_entry_of_a_dict_is_a_global_budget_of_its_own():
    dense, x = nn.Sequential(mlp(8, 8, 8), mlp(8, 8, 4)), correlated(100, 8)
    _, report = pruned(dense, [x], {"0": 50, "1": 999}, scope="global")
    assert report["0.0"].nonzeros + report["0.2"].nonzeros == 50
    assert report["1.0"].sparsity == report["1.2"].sparsity == 0
    assert pruned(dense, [x], 0, scope="global")[1].nonzeros == 0


@pytest.mark.parametrize(
    "constraint, options, message",
    [
        (tso.NM(2, 4), {"scope": "global"}, "shares the count of a TopK or Groups"),
        (HALF, {"scope": "all"}, "scope must be"),
        (HALF, {"correction": 1.5}, "correction must be a share"),
        (HALF, {"damping": 0}, "damping"),
    ],
)
def test_errors(constraint, options, message):
    with unchanged(model := mlp(8, 4)), pytest.raises(ValueError, match=message):
        prune.layers(model, [noise(9, 8)], constraint, **options)


def test_a_layer_that_its_budget_cannot_thin_is_named():
    model = nn.Sequential(nn.Conv1d(4, 8, 1), nn.Conv1d(8, 8, 3, groups=8))
    model, report = pruned(model, [noise(16, 4, 9)], tso.NM(2, 4))
    assert model[1].weight.all() and report.unpruned == {"1.weight": 24}
    assert "only refitted" in report["1"].note and not report["0"].note
