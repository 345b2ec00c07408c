"""Without `model=`, the layers that own the parameters are found."""

import gc
import weakref

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations

import torchsparse_opt as tso
from tests.optim.constrained.training import Conv1D, adam, network, nonzeros, push, same, train
from tests.processes import freeze_heap

HALF = tso.TopK(sparsity=0.5)


def assorted():
    torch.manual_seed(0)
    model = nn.ModuleDict({"embed": nn.Embedding(12, 8), "conv1d": Conv1D(nn.Linear(8, 16))})
    model["normed"] = parametrizations.weight_norm(nn.Linear(16, 8))
    model["up"], model["lm_head"] = nn.ConvTranspose1d(8, 8, 2), nn.Linear(8, 12)
    model.position = nn.Parameter(torch.randn(4, 8))
    return model


def covered(optimizer):
    return [row.name for row in optimizer.report() if row.role == "constrained"]


@pytest.mark.parametrize(
    "constraint", [tso.TopK(sparsity=0.95), tso.NM(2, 4), tso.Groups(sparsity=0.5, dim=0)], ids=repr
)
def test_the_result_is_the_same_as_with_the_model(constraint):
    models = assorted(), assorted()
    for model, given in zip(models, (models[0], None), strict=True):
        torch.manual_seed(1)
        push(model, adam(model.parameters(), constraint, total_steps=10, model=given), 10)
    assert same(*models) and model["embed"].weight.all() and model.position.all()
    assert model["normed"].weight.isfinite().all() and not model["conv1d"].weight.all()


def test_separate_modules_and_bare_tensors():
    table, first, last = nn.Embedding(8, 8), nn.Linear(8, 8), nn.Linear(8, 2)
    matrix, vector = nn.Parameter(torch.ones(4, 4)), nn.Parameter(torch.ones(4))
    params = [table.weight, first.weight, last.weight, matrix, vector]
    roles = [row.role for row in adam(params, HALF).report()]
    assert roles == ["free", "constrained", "constrained", "constrained", "free"]


def test_a_slice_or_a_wrapper_of_the_model_does_not_mislead():
    model = network()
    others = model[:1], torch.compile(model, backend="eager")
    assert covered(adam(model.parameters())) == ["0.weight", "2.weight"] and others


def test_what_alone_is_trained_is_covered():
    model = assorted()
    assert covered(adam(model["lm_head"].parameters(), HALF)) == ["weight"]
    assert covered(adam(model["embed"].parameters(), HALF)) == ["weight"]


def test_the_optimizer_does_not_keep_the_model_alive():
    optimizer = adam((model := network()).parameters())
    train(model, optimizer, 1)
    model = weakref.ref(model)
    gc.collect()
    assert model() is None and optimizer.budget_met


def test_layers_that_the_collector_hides_are_not_taken_for_bare_tensors():
    model = network()
    gc.freeze()
    try:
        with pytest.raises(ValueError, match=r"gc\.freeze.*pass model="):
            adam(model.parameters())
        assert covered(adam(model.parameters(), model=model)) == ["0.weight", "2.weight"]
    finally:
        freeze_heap()


def test_a_default_that_reaches_almost_nothing_is_refused():
    model = nn.ModuleDict({"goods": nn.EmbeddingBag(500, 8), "out": nn.Linear(8, 4)})
    with pytest.raises(ValueError, match=r"only 0\.79% .* goods\.weight dense.*layers="):
        adam(model.parameters(), HALF)
    assert covered(adam(model.parameters(), HALF, layers="*")) == ["out.weight"]
    assert len(covered(adam(model.parameters(), HALF, layers=["goods", "out"]))) == 2


@pytest.mark.parametrize("given", [False, True], ids=["no model", "model"])
@pytest.mark.parametrize("attached", [False, True])
@pytest.mark.parametrize("inner", [False, True])
def test_a_layer_that_is_added_later_is_covered(given, attached, inner):
    model = network()
    optimizer = adam(model.parameters(), HALF, total_steps=40, model=model if given else None)
    train(model, optimizer, 4)
    added = nn.Sequential(nn.Linear(3, 9), nn.Embedding(3, 3))
    both = model.append(added) if attached else nn.ModuleList([*model, added])
    (optimizer.optimizer if inner else optimizer).add_param_group({"params": added.parameters()})
    push(both, optimizer, 36)
    assert nonzeros(both) == 63 + 9 and added[1].weight.all() and optimizer.budget_met


def test_a_chosen_layer_is_pruned_and_counted_even_if_it_is_never_used():
    model = nn.ModuleDict({"used": network(), "unused": nn.Linear(10, 10)})
    optimizer = adam(model.parameters(), HALF, total_steps=10, layers=["used", "unused"])
    train(model["used"], optimizer, 10)
    assert nonzeros(model) == optimizer.report().nonzeros == 99
    assert model["unused"].weight.grad is None


def test_a_larger_model_that_holds_this_one_does_not_change_what_layers_means():
    student = network()
    both = nn.ModuleDict({"teacher": network().requires_grad_(False), "student": student})
    assert covered(adam(student.parameters(), layers=nn.Linear)) == ["0.weight", "2.weight"]
    assert covered(adam(student.parameters(), layers="student.0")) == ["student.0.weight"]
    both.wrapped = nn.Sequential(student, nn.Softmax(1))
    with pytest.raises(ValueError, match=r"means other layers.*pass model="):
        adam(student.parameters(), layers="0")


@pytest.mark.parametrize(
    ("name", "is_table"),
    [("token_mixer", False), ("pose_net", False), ("pos_embed", True), ("rel_bias_table", True)],
)
def test_a_table_is_known_by_whole_words_of_its_name(name, is_table):
    model = network()
    model.add_module(name, custom := nn.Module())
    custom.weight = nn.Parameter(torch.ones(8, 8))
    assert (f"{name}.weight" not in covered(adam(model.parameters()))) == is_table
