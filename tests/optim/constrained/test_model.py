"""`model=`, `layers=` and `floor=`: what is covered, along which axis, and what is said of it."""

import copy
from pathlib import Path

import pytest
import torch
import transformers
from torch import nn
from torch.nn.utils import parametrizations, parametrize, prune
from transformers.pytorch_utils import Conv1D

import torchsparse_opt as tso
from tests.optim.constrained.training import (
    adam,
    loss_at,
    network,
    nonzeros,
    push,
    reloaded,
    same,
    train,
    transposed_and_normalized,
)
from torchsparse_opt.optim import IHT

HALF = tso.TopK(sparsity=0.5)


def knowing(model, constraint=HALF, **options):
    return adam(model.parameters(), constraint, model=model, **options)


def thinned(model):
    return {name for name, p in model.named_parameters() if p.count_nonzero() < p.numel()}


def mixture():
    sizes = {"vocab_size": 20, "hidden_size": 8, "intermediate_size": 12, "num_hidden_layers": 1}
    heads = {"num_attention_heads": 2, "num_key_value_heads": 2, "num_local_experts": 2}
    return transformers.MixtralForCausalLM(transformers.MixtralConfig(**sizes, **heads))


def assorted():
    model = nn.ModuleDict(
        {
            "table": nn.Embedding(10, 8),
            "attention": nn.MultiheadAttention(8, 2, add_bias_kv=True),
            "rnn": nn.LSTM(8, 8),
            "conv": nn.Conv1d(8, 8, 3),
            "norm": nn.LayerNorm((8, 8)),
            "lm_head": nn.Linear(8, 10),
        }
    )
    model.position = nn.Parameter(torch.randn(1, 6, 8))
    return model


def test_layers_are_covered_but_not_tables_norms_or_the_output_layer():
    model = assorted()
    push(model, knowing(model, scope="tensor"))
    assert thinned(model) == {
        *("attention.in_proj_weight", "attention.out_proj.weight"),
        *("rnn.weight_ih_l0", "rnn.weight_hh_l0", "conv.weight"),
    }


@pytest.mark.parametrize(
    ("layers", "names"),
    [
        ("conv", {"conv.weight"}),
        ([nn.Embedding, "lm_*"], {"table.weight", "lm_head.weight"}),
        (nn.RNNBase, {"rnn.weight_ih_l0", "rnn.weight_hh_l0"}),
    ],
)
def test_layers_chooses_also_through_a_compiled_model(layers, names):
    model = assorted()
    compiled = torch.compile(model, backend="eager")
    push(model, knowing(compiled, layers=layers, scope="tensor"))
    assert thinned(model) == names


def test_fused_experts_get_the_pattern_and_their_router_does_not():
    model = mixture()
    push(model, knowing(model, tso.NM(2, 4)))
    names = thinned(model)
    assert len(names) == 6 and all("_proj" in name for name in names)
    for name in names:
        assert ((model.get_parameter(name) != 0).unflatten(-1, (-1, 4)).sum(-1) == 2).all()


@pytest.mark.parametrize("make", [adam, IHT])
@pytest.mark.parametrize("build", [lambda: Conv1D(12, 8), lambda: nn.ConvTranspose1d(8, 12, 1)])
def test_patterns_follow_the_inputs_of_layers_that_store_them_first(make, build):
    def kept(constraint):
        model = nn.ModuleList([build(), build()])
        push(model, make(model.parameters(), constraint, model=model), 2)
        return torch.stack([layer.weight.view(8, 12).T != 0 for layer in model])

    assert (kept(tso.NM(2, 4)).unflatten(2, (2, 4)).sum(3) == 2).all()
    assert (kept(tso.PerGroup(3, dim=0)).sum(2) == 3).all()
    inputs = kept(tso.Groups(9, dim=1))
    assert inputs.all(1).sum() == 9 == inputs.any(1).sum()
    runs = kept(tso.Groups(20, block=4)).unflatten(2, (2, 4))
    assert runs.all(3).sum() == 20 == runs.any(3).sum()


def test_a_model_from_prune_layers_can_be_frozen_under_the_same_pattern():
    model = nn.Sequential(Conv1D(12, 8))
    tso.prune.layers(model, [torch.randn(64, 8)], tso.NM(2, 4))
    before, optimizer = model[0].weight != 0, knowing(model, tso.NM(2, 4))
    optimizer.freeze()
    push(model, optimizer, 2)
    assert torch.equal(model[0].weight != 0, before)


def legacy_weight_norm(layer):
    with pytest.warns(FutureWarning):
        return nn.utils.weight_norm(layer)


NORMS = {
    "weight": parametrizations.weight_norm,
    "columns": lambda layer: parametrizations.weight_norm(layer, dim=1),
    "whole": lambda layer: parametrizations.weight_norm(layer, dim=None),
    "hook": legacy_weight_norm,
    "spectral": parametrizations.spectral_norm,
    "spectral hook": nn.utils.spectral_norm,
}


@pytest.mark.parametrize("norm", NORMS.values(), ids=NORMS)
@pytest.mark.parametrize("constraint", [tso.TopK(6), tso.TopK(40), tso.Groups(4, dim=0)], ids=repr)
def test_normalized_weights_stay_finite_and_within_the_budget(norm, constraint):
    model = network()
    layers = norm(model[0]), norm(model[2])
    optimizer = knowing(model, constraint, total_steps=12, layers=["0", "2"])
    train(model, optimizer, 12)
    assert loss_at(model, 0).isfinite() and optimizer.budget_met
    used = [layer.weight != 0 for layer in layers]
    assert sum(int(mask.sum()) for mask in used) == optimizer.report().nonzeros
    units = [mask.any(1) for mask in used] if isinstance(constraint, tso.Groups) else used
    assert 0 < sum(int(mask.sum()) for mask in units) <= constraint.k


def test_under_weight_norm_a_roomy_budget_leaves_every_neuron_its_gain_and_a_weight():
    layer = parametrizations.weight_norm(nn.Linear(8, 6))
    layer.parametrizations.weight.original1.data[0] *= 1e-3
    optimizer = knowing(layer, 12)
    optimizer.param_groups[0]["lr"] = 1e-6
    push(layer, optimizer)
    assert layer.weight.any(1).all() and layer.weight.count_nonzero() == 12


def test_a_parametrization_that_fills_zeros_is_refused():
    model = nn.Sequential(*(nn.Linear(6, 6) for _ in range(4)))
    parametrizations.orthogonal(model[0])
    parametrize.register_parametrization(model[1], "weight", nn.Softplus())
    parametrize.register_parametrization(model[2], "weight", nn.Tanh())
    prune.identity(model[3], "weight")
    with pytest.raises(ValueError, match=r"cannot cover 0, 1, .* does not keep zeros"):
        knowing(model)
    optimizer = knowing(model, layers=["2", "3"])
    covered = [row.name for row in optimizer.report() if row.role == "constrained"]
    assert covered == ["2.parametrizations.weight.original", "3.weight_orig"]


def test_layers_that_a_pattern_cannot_thin_or_reach_are_named():
    model = nn.ModuleDict({"depthwise": nn.Conv2d(8, 8, 3, groups=8), "fc": nn.Linear(8, 8)})
    with pytest.warns(UserWarning, match="cannot thin depthwise.weight"):
        optimizer = knowing(model, tso.NM(2, 4))
    assert optimizer.report().left_dense == ("depthwise.weight",)
    assert str(optimizer.report()).endswith("cannot thin depthwise.weight")
    with pytest.raises(ValueError, match=r"names a layer .* cannot thin \(depthwise"):
        knowing(model, tso.NM(2, 4), layers=["depthwise", "fc"])
    model["depthwise"].requires_grad_(False)
    with pytest.raises(ValueError, match=r"chooses depthwise, .* frozen"):
        knowing(model, layers="*")
    assert str(knowing(model).report()).endswith("left as they are: depthwise.weight")


def lopsided(width):
    model = nn.Sequential(*(nn.Linear(width, width, bias=False) for _ in range(3)))
    model[1].weight.data *= 1e-3
    return model


def still(model, constraint, **options):
    sgd = torch.optim.SGD(model.parameters(), 0)
    return tso.optim.Constrained(sgd, constraint, model=model, **options)


def test_an_emptied_layer_is_named():
    model = lopsided(10)
    with pytest.warns(UserWarning, match=r"no weights in 1\.weight.*Raise the budget"):
        push(model, still(model, 2))


@pytest.mark.parametrize("width", [10, 160])
def test_the_floor_gives_the_best_support_that_has_it(width):
    model, size = lopsided(width), width * width
    a, b, c = (layer.weight.detach().clone() for layer in model)
    push(model, IHT(model.parameters(), size // 2, lr=0, floor=0.05))
    rest = tso.TopK(size // 2 - size // 20).project(torch.stack([a, c]))
    assert torch.equal(model[1].weight, tso.TopK(size // 20).project(b))
    assert torch.equal(torch.stack([model[0].weight, model[2].weight]), rest)


def test_the_floor_counts_groups():
    model = lopsided(10)
    model[1].weight.data[:, 0] = 1  # LAMP alone would keep this input and no other
    push(model, still(model, tso.Groups(12, dim=1), floor=0.2))
    inputs = [int(layer.weight.any(0).sum()) for layer in model]
    assert inputs[1] == 2 and sum(inputs) == 12


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: adam(m.parameters(), model=copy.deepcopy(m)), "holds none"),
        (lambda m: adam(m.parameters(), model="m"), "must be a torch.nn.Module"),
        (lambda m: knowing(m, layers="fc"), "no Linear or Conv layer"),
        (lambda m: adam([m[0].bias], model=m), "constrains nothing.*chosen layers"),
        (lambda m: knowing(m, floor=5), "between 0 and 1"),
        (lambda m: knowing(m, floor=-1), "floor"),
        (lambda m: knowing(m, 10, floor=0.5), "needs 50 weights.*only 10"),
        (lambda m: knowing(m, tso.NM(1, 4), floor=0.5), r"needs 36 weights in 0\.weight"),
        (lambda m: knowing(m, tso.Supports([[0]]), floor=0.1), "floor= works with"),
    ],
)
def test_mistakes_are_explained(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(network())


def test_tensors_that_were_swapped_for_others_do_not_train_dense_in_silence():
    model, other = network(), network()
    optimizer = knowing(model)
    optimizer.param_groups[0]["params"] = list(other.parameters())
    with pytest.raises(RuntimeError, match="no longer those of model="):
        train(other, optimizer, 1)


def test_the_checkpoint_of_format_2_loads_and_resumes():
    """The file is of a run with model=, floor=0.2 and total_steps=20. Never write it again."""
    saved = torch.load(Path(__file__).with_name("checkpoint_format_2.pt"), weights_only=True)
    model = transposed_and_normalized()
    optimizer = knowing(model, 25, floor=0.2)
    model.load_state_dict(saved["model"])
    optimizer.load_state_dict(saved["optimizer"])
    assert saved["optimizer"]["param_groups"][0]["budget"]["format"] == 2
    train(model, optimizer, 14, start=6)
    assert optimizer.frozen and optimizer.report().nonzeros == 25
    torch.testing.assert_close(model.state_dict(), saved["after_20_steps"], rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("constraint", [tso.TopK(25), tso.PerGroup(2, dim=0)], ids=repr)
def test_a_checkpoint_and_a_copy_carry_what_the_model_said(constraint):
    model, twin = transposed_and_normalized(), transposed_and_normalized()
    optimizer, resumed = (
        knowing(model, constraint, floor=0.2, total_steps=20),
        adam(twin.parameters(), constraint, floor=0.2),
    )
    train(model, optimizer, 4)
    twin.load_state_dict(model.state_dict())
    resumed.load_state_dict(reloaded(optimizer.state_dict()))
    copies = copy.deepcopy((model, optimizer))
    for pair in ((model, optimizer), (twin, resumed), copies):
        train(*pair, 12, start=4)
    assert same(model, twin) and same(model, copies[0])


@pytest.mark.parametrize(
    ("layer", "constraint", "kept"),
    [
        (nn.Conv2d(2, 4, 3), tso.Groups(sparsity=0.8, dim=1), 36),
        (nn.Linear(4, 8), tso.PerGroup(sparsity=0.9, dim=0), 8),
        (nn.Linear(8, 2), tso.Groups(sparsity=0.9, dim=0), 8),
        (nn.Linear(8, 2), tso.TopK(sparsity=0.999), 1),
        (nn.Linear(8, 2), tso.TopK(sparsity=1), 0),
    ],
)
def test_a_share_below_one_keeps_a_unit(layer, constraint, kept):
    push(layer, knowing(layer, constraint))
    assert layer.weight.count_nonzero() == kept


def test_matrices_of_unknown_layers_are_covered_and_tables_are_not():
    model = network()
    model.append(nn.LayerNorm([8, 8]))
    model.position_table, model.mixing = (nn.Parameter(torch.ones(8, 8)) for _ in range(2))
    covered = [row.name for row in knowing(model).report() if row.role == "constrained"]
    assert covered == ["mixing", "0.weight", "2.weight"]
    rest = [param for param in model.parameters() if param is not model.mixing]
    groups = [{"params": rest}, {"params": [model.mixing], "constraint": None}]
    assert adam(groups, model=model).report().size == 99


def test_no_budget_is_spent_under_a_mask_of_torchs_pruning():
    model = network()
    prune.ln_structured(model[0], "weight", 5, 2, 0)
    assert knowing(model, 59).budget_met and not knowing(model, 58).budget_met
    optimizer = knowing(model, 50, total_steps=20)
    train(model, optimizer, 20)
    assert copy.deepcopy(optimizer).report().nonzeros == 50
    prune.remove(model[0], "weight")
    assert nonzeros(model) == optimizer.report().nonzeros == 50


@pytest.mark.parametrize("norm", [parametrizations.spectral_norm, nn.utils.spectral_norm])
@pytest.mark.parametrize("form", [lambda module: module, nn.Module.state_dict])
def test_projecting_a_copy_refreshes_its_spectral_norm(norm, form):
    model, twin = network(), network()
    for layer in model[0], twin[0]:
        norm(layer)
    optimizer = knowing(model, 6, layers="0", total_steps=100)
    train(model, optimizer, 3)
    twin.load_state_dict(model.state_dict())
    optimizer.project(form(twin))
    optimizer.finish()
    assert loss_at(twin.eval(), 0).item() == pytest.approx(loss_at(model.eval(), 0).item())


def test_both_names_of_a_tied_weight_are_projected_in_a_copied_state_dict():
    shared = nn.Linear(8, 8)
    model = nn.Sequential(shared, nn.Tanh(), shared)
    average = {name: tensor.clone() for name, tensor in model.state_dict().items()}
    push(model, optimizer := knowing(model, 10))
    optimizer.project(average)
    model.load_state_dict(average)
    assert shared.weight.count_nonzero() == 10
