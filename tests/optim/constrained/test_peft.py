"""Models with the LoRA adapters of peft, under `Constrained` and `prune.layers`."""

import peft
import pytest
import torch
import transformers

import torchsparse_opt as tso
from tests.optim.constrained.training import adam, push

TWO_OF_FOUR = tso.NM(2, 4)


def adapted(targets=("q_proj",), **options):
    sizes = {"vocab_size": 20, "hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1}
    model = transformers.LlamaForCausalLM(transformers.LlamaConfig(**sizes, num_attention_heads=2))
    return peft.get_peft_model(model, peft.LoraConfig(r=4, target_modules=[*targets], **options))


def attention(model):
    return model.base_model.model.model.layers[0].self_attn


@pytest.mark.parametrize("layers", [None, "*.q_proj"])
def test_a_budget_that_could_reach_only_adapters_is_refused(layers):
    model = adapted()
    with pytest.raises(ValueError, match=r"have adapters.*lora_A.*fills in the zeros"):
        adam(model.parameters(), TWO_OF_FOUR, model=model, layers=layers)


def test_the_adapters_of_a_covered_layer_are_refused_and_no_others():
    model = adapted().requires_grad_()
    for given in model, None:
        with pytest.raises(ValueError, match=r"adapters .*q_proj.lora_A.*fills in the zeros"):
            adam(model.parameters(), TWO_OF_FOUR, model=given)
    adam(model.parameters(), TWO_OF_FOUR, model=model, layers="*.mlp")


def test_adapters_are_covered_on_request():
    model = adapted()
    push(model, adam(model.parameters(), TWO_OF_FOUR, model=model, layers="*.lora_*"))
    assert attention(model).q_proj.lora_A["default"].weight.count_nonzero() == 16


@pytest.mark.parametrize(
    "options", [{"modules_to_save": ["lm_head"]}, {"targets": ["q_proj", "lm_head"]}]
)
def test_pruning_refuses_adapted_layers_and_leaves_a_wrapped_output_layer_dense(options):
    model, batches = adapted(**options), [{"input_ids": torch.randint(20, (8, 16))}]
    with pytest.raises(ValueError, match=r"q_proj' carries an adapter.*merge_and_unload"):
        tso.prune.layers(model, batches, TWO_OF_FOUR)
    tso.prune.layers(model, batches, {"*": TWO_OF_FOUR, "*.q_proj": None})
    assert TWO_OF_FOUR.contains(attention(model).k_proj.weight)
    assert attention(model).q_proj.lora_A["default"].weight.all()
    assert model.merge_and_unload().lm_head.weight.all()


def test_a_merged_model_is_said_to_be_frozen():
    model = adapted().merge_and_unload()
    with pytest.raises(ValueError, match="none of the optimizer's tensors requires a gradient"):
        adam(model.parameters(), TWO_OF_FOUR, model=model)
