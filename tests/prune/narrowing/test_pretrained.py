import pytest
import torch
from safetensors.torch import load_file
from torch import nn

from tests.prune.architectures import inputs, pretrained, reloaded
from tests.prune.models import distance, same_state, unchanged
from torchsparse_opt import prune


def narrowed(model, *args, **options):
    kind, config = model.config.model_type, model.config.to_dict()
    with unchanged(model):
        small = prune.structured(model, [inputs(kind, 32)], *args, **options)
    assert model.config.to_dict() == config
    return small, {key: x for key, x in small.config.to_dict().items() if x != config.get(key)}


def assert_same_logits(a, b):
    batch = inputs(a.config.model_type, 3, 7)
    torch.testing.assert_close(a(**batch).logits, b(**batch).logits)


def assert_generates_alike_with_its_cache(model):
    prompt = inputs(model.config.model_type, 2, 6)["input_ids"]
    options = {"max_new_tokens": 4, "do_sample": False, "pad_token_id": 0}
    a, b = (model.generate(prompt, use_cache=cache, **options) for cache in (True, False))
    assert a.equal(b)


@pytest.mark.parametrize(
    "kind, changes",
    [
        ("bert", {"intermediate_size": 24}),
        ("gpt2", {"n_inner": 64}),
        ("llama", {"intermediate_size": 24, "num_attention_heads": 2, "num_key_value_heads": 1}),
        ("vit", {"intermediate_size": 24, "num_attention_heads": 2, "head_dim": 8}),
        ("resnet", {"embedding_size": 4, "hidden_sizes": [8, 16]}),
        ("mobilenet_v1", {"depth_multiplier": 0.0625}),
        ("mobilenet_v2", {"expand_ratio": 3}),
    ],
)
def test_the_config_follows_and_from_pretrained_rebuilds_the_model(kind, changes, tmp_path):
    model = pretrained(kind)
    small, changed = narrowed(model)
    assert changed == changes
    assert ("reloadable=False" in small.compaction) == (kind in ("bert", "gpt2", "mobilenet_v2"))
    assert_same_logits(reloaded(small, tmp_path), small)
    if "num_attention_heads" in changes:  # which the shapes alone do not tell
        again = prune.load_compact(model, small.state_dict())
        assert_same_logits(again, small)
        assert all(getattr(again.config, key) == value for key, value in changes.items())


@pytest.mark.parametrize(
    "kind, reader", [("bert", "attention.output.dense"), ("gpt2", "attn.c_proj")]
)
def test_heads_that_no_config_expresses_reload_through_load_compact(kind, reader, tmp_path):
    model = pretrained(kind)
    small, changed = narrowed(model, reloadable=False)
    weights = [m.weight for name, m in small.named_modules() if name.endswith(reader)]
    assert not changed and [sorted(weight.shape) for weight in weights] == [[16, 32]] * 2
    assert "from_pretrained will refuse" in small.compaction
    with pytest.raises(RuntimeError, match="mismatch"):
        reloaded(small, tmp_path)
    again = prune.load_compact(model, load_file(tmp_path / "model.safetensors"))
    same_state(again, small)
    assert_same_logits(again, small)
    if kind == "gpt2":
        assert again.lm_head.weight is again.transformer.wte.weight
        assert_generates_alike_with_its_cache(again)


@pytest.mark.parametrize(
    "changes, sparsity, heads",
    [
        ({"num_key_value_heads": 1}, 0.5, (2, 1)),
        ({"attn_implementation": "eager"}, 0.75, (1, 1)),
        ({"hidden_size": 48, "num_attention_heads": 8}, 0.25, (6, 2)),
        ({"num_attention_heads": 8}, 0.4, (4, 1)),  # 5 does not divide the hidden size
    ],
)
def test_grouped_queries_stay_evenly_grouped(changes, sparsity, heads, tmp_path):
    model = pretrained("llama", num_hidden_layers=1, **changes)
    small, _ = narrowed(model, {"heads": sparsity})
    assert (small.config.num_attention_heads, small.config.num_key_value_heads) == heads
    assert_same_logits(reloaded(small, tmp_path), small)
    assert_generates_alike_with_its_cache(small)


def test_a_llama_loses_copies_of_its_heads_and_neurons_without_loss():
    model = pretrained("llama")
    for name, weight in model.named_parameters():
        if name.endswith(tuple(f"{x}_proj.weight" for x in ("q", "k", "v", "gate", "up"))):
            first, second = weight.data.chunk(2)
            second.copy_(first)
    small, batch = narrowed(model, damping=1e-5)[0], inputs("llama")
    assert distance(small(**batch).logits, model(**batch).logits) < 1e-6


def test_a_config_holds_one_width_so_one_block_alone_cannot_shrink():
    model = pretrained("llama")
    with pytest.raises(ValueError, match="pass reloadable=False"):
        narrowed(model, 0.5, "model.layers.1")
    small, _ = narrowed(model, 0.5, "model.layers.1", reloadable=False)
    assert [block.self_attn.k_proj.out_features for block in small.model.layers] == [16, 8]


def test_a_model_inside_another_keeps_a_true_config(tmp_path):
    class Classifier(nn.Module):
        def __init__(self):
            super().__init__()
            self.encoder = pretrained("bert").bert
            self.head = nn.Sequential(nn.Linear(32, 20), nn.ReLU(), nn.Linear(20, 3))

        def forward(self, input_ids, attention_mask):
            return self.head(self.encoder(input_ids, attention_mask).pooler_output)

    small = prune.structured(Classifier(), [inputs("bert", 32)])
    assert small.head[0].weight.shape == (10, 32) and small.encoder.config.intermediate_size == 24
    same_state(reloaded(small.encoder, tmp_path), small.encoder)
