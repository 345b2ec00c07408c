"""Which layers a call takes, leaves or refuses."""

import peft
import pytest
from torch import nn
from torch.nn.utils import parametrizations

import torchsparse_opt as tso
from tests.prune.models import Wired, correlated, mlp, unchanged
from torchsparse_opt import prune

HALF = tso.TopK(sparsity=0.5)
X = correlated(120, 8)


@pytest.mark.parametrize("config", [peft.LoraConfig, peft.LoHaConfig])
def test_a_layer_under_an_adapter_is_refused(config):
    model = mlp(8, 8, 4)
    prune.layers(model, [X], HALF)
    model = peft.get_peft_model(model, config(r=4, target_modules=["0"]))
    for call in (lambda: prune.layers(model, [X], HALF), lambda: prune.attach_masks(model)):
        with unchanged(model), pytest.raises(ValueError, match=r"model\.0'.*merge_and_unload"):
            call()
    assert prune.layers(model, [X], 5, "*.2").nonzeros == 5
    assert prune.layers(model.merge_and_unload(), [X], 5).nonzeros == 10


def test_an_adapter_is_thinned_if_it_is_named():
    model = peft.get_peft_model(mlp(8, 8, 4), peft.LoraConfig(r=4, target_modules=["0"]))
    assert prune.layers(model, [X], 5, "*lora_A*").nonzeros == 5


def awkward():
    def wiring(self, x):
        return self.rnn(self.normed(self.plain(x)) @ self.direct.weight)

    layers = {name: nn.Linear(8, 8) for name in ("plain", "normed", "direct", "unused")}
    parametrizations.weight_norm(layers["normed"])
    return Wired(wiring, **layers, rnn=nn.RNNCell(8, 8))


@pytest.mark.parametrize(
    "name, reason",
    [
        ("normed", "parametrized"),
        ("*rect", "other than by calling"),
        ("unused", "no row"),
        ("rnn", "not supported"),
    ],
)
def test_what_is_named_is_pruned_or_refused(name, reason):
    model = awkward()
    for arguments in [(HALF, iter(["plain", name])), ({"*": HALF, name: 9},)]:
        with unchanged(model), pytest.raises(ValueError, match=f"is named .*{reason}"):
            prune.layers(model, [X], *arguments)
    report = prune.layers(model, [X], {"*": HALF, name: None})
    assert [layer.name for layer in report] == ["plain"] and len(report.skipped) >= 3


def test_a_mask_is_refused_where_it_is_named_or_would_hold_zeros():
    model = awkward()
    with unchanged(model), pytest.raises(ValueError, match="'normed' cannot be masked"):
        prune.attach_masks(model, ["plain", "normed"])
    assert prune.attach_masks(model, "*") == ["plain", "direct", "unused"]


def test_an_exact_name_is_not_read_as_a_glob():
    model = nn.Sequential()
    for name in ("a[0]", "a0", "a?", "b0"):
        model.add_module(name, mlp(8, 8))
    model.add_module("b[0]", nn.Tanh())
    for name in ("a[0]", "a?"):
        assert [layer.name for layer in prune.layers(model, [X], HALF, name)] == [f"{name}.0"]
        assert list(prune.masks(model, name)) == [f"{name}.0.weight"]
    assert list(prune.masks(model, "[ab]0")) == ["a0.0.weight", "b0.0.weight"]
    with pytest.raises(ValueError, match="no Linear or Conv layer"):
        prune.layers(model, [X], HALF, "b[0]")


@pytest.mark.parametrize("scope", ["tensor", "global"])
@pytest.mark.parametrize("groups", [{"dim": 0}, {"block": (2, 12)}])
def test_a_budget_of_neurons_spares_the_outputs_unless_they_are_named(groups, scope):
    model, budget = mlp(8, 12, 4), tso.Groups(sparsity=0.5, **groups)
    with unchanged(model[2]):
        report = prune.layers(model, [X], budget, scope=scope)
    assert model[0].weight.any(1).sum() == 6 and "outputs" in report.skipped["2"]
    assert prune.layers(model, [X], budget, "2").sparsity == 0.5
    assert prune.layers(nn.Linear(8, 4), [X], budget).sparsity == 0.5
