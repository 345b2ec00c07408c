"""Pruning, narrowing, compacting, training and reloading keep the zeros and the pattern."""

import copy

import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from torch import nn

import torchsparse_opt as tso
from tests.prune.models import correlated, distance, mlp
from torchsparse_opt import prune
from torchsparse_opt.prune.units.semistructured import nm_block_size

X = correlated(256, 16)
WIDTHS = 16, 128, 128, 16


def unmasked(model):
    model = copy.deepcopy(model)
    for layer in model.modules():
        if hasattr(layer, "weight_mask"):
            nn.utils.prune.remove(layer, "weight")
    return model


def pruned(constraint):
    def step(model):
        prune.layers(model := unmasked(model), [X], constraint, damping=0.01)
        return model

    return step


def thinned(model):
    """Some neurons that nothing reads."""
    weights(model := unmasked(model))[-1].data[:, 3:23] = 0
    return model


def trained(model):
    prune.attach_masks(model := copy.deepcopy(model))
    model(X).square().mean().backward()
    torch.optim.SGD(model.parameters(), 1e-3).step()
    with torch.no_grad():
        model(X)
    return model


STEPS = {
    "2:4": pruned(tso.NM(2, 4)),
    "half": pruned(tso.TopK(sparsity=0.5)),
    "thin": thinned,
    "train": trained,
    "structured": lambda model: prune.structured(model, [X], 0.25),
    "compact": lambda model: prune.compact(model, sparse=False),
    "reload": lambda model: prune.load_compact(mlp(*WIDTHS), unmasked(model).state_dict()),
}


def weights(model):
    return [x.weight for x in model.modules() if isinstance(x, nn.Linear)]


@settings(max_examples=12, phases=[Phase.generate], deadline=None, derandomize=True)
@given(st.permutations(list(STEPS)))
def test_any_order_of_steps(order):
    model, patterned = mlp(*WIDTHS), False
    for name in order:
        before, model = model, STEPS[name](model)
        for old, new in zip(weights(before), weights(model), strict=True):
            assert new.count_nonzero() <= old.count_nonzero()
            if patterned:
                assert tso.NM(2, 4).contains(new)
                assert all(
                    n % 16 == 0 for n, m in zip(new.shape, old.shape, strict=True) if m % 16 == 0
                )
        if name in ("compact", "reload"):
            torch.testing.assert_close(model(X), before(X))
        patterned |= name == "2:4"


def test_structured_gives_the_least_squares_fit_on_each_rows_support():
    model, x = mlp(16, 12, 3).double(), X.double()
    model[2].weight.data *= torch.rand(3, 12) < 0.6
    small = prune.structured(model, [x], 0.5, damping=1e-10)
    kept = [
        next(i for i, old in enumerate(model[0].weight) if old.equal(row))
        for row in small[0].weight
    ]
    assert (small[2].weight != 0).equal(model[2].weight[:, kept] != 0)
    for output, support in enumerate(small[2].weight != 0):
        hidden = nn.functional.pad(small[:2](x)[:, support], (0, 1), value=1.0)
        best = hidden @ torch.linalg.pinv(hidden) @ model(x)[:, output]
        assert distance(small(x)[:, output], best) < 1e-5


def test_compact_takes_whole_runs_in_multiples_of_16_from_a_two_of_four_layer():
    model = mlp(16, 64, 16)
    model[2].weight.data = tso.NM(2, 4).project(model[2].weight.data)
    model[2].weight.data[:, 3:26] = 0
    assert prune.compact(model)[2].weight.shape == (16, 48)


@pytest.mark.parametrize(
    "constraint, length",
    [
        *((tso.NM(n, m), m) for n, m in [(2, 4), (1, 4), (3, 4), (4, 8), (2, 8)]),
        *((tso.TopK(sparsity=share), None) for share in (0.3, 0.5, 0.9, 0.99)),
        (tso.Groups(8, dim=1), None),
        (tso.PerGroup(4, dim=0), None),
    ],
    ids=repr,
)
@pytest.mark.parametrize("shape", [(48, 64), (16, 64, 3, 3)])
def test_a_pattern_is_told_from_zeros_that_only_happen_to_fit_it(constraint, length, shape):
    assert nm_block_size(constraint.project(torch.randn(shape))) == length


@pytest.mark.parametrize("call", [lambda model: prune.structured(model, [X]), prune.compact])
def test_an_unmerged_adapter_is_refused(call):
    import peft

    model = peft.get_peft_model(mlp(*WIDTHS), peft.LoraConfig(target_modules=["2"]))
    with pytest.raises(ValueError, match="merge_and_unload"):
        call(model)
