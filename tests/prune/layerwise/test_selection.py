"""Which layers a call takes, leaves or refuses."""

import peft
import pytest

import torchsparse_opt as tso
from tests.prune.models import correlated, mlp, unchanged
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
