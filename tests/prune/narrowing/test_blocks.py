"""Removing whole residual blocks."""

from collections import OrderedDict

import pytest
import torch
import transformers
from safetensors.torch import load_file
from torch import nn

from tests.guards import device_guard
from tests.prune.architectures import TEXT, inputs, pretrained, reloaded, residual_network
from tests.prune.models import correlated, distance, mlp, same_state, unchanged
from tests.prune.narrowing.test_architectures import built, tokens
from tests.prune.narrowing.test_costs import removed
from tests.prune.narrowing.test_pretrained import assert_generates_alike_with_its_cache
from torchsparse_opt import prune

X = correlated(256, 8)


class Block(nn.Module):
    def __init__(self, layer_idx, scale=1.0, width=12):
        super().__init__()
        self.layer_idx, self.scale, self.inner = layer_idx, scale, mlp(8, width, 8)

    def forward(self, x):
        return x + self.scale * self.inner(x)


def stack(*scales):
    blocks = [Block(place, scale) for place, scale in enumerate(scales)]
    return nn.Sequential(*blocks, nn.Linear(8, 3))


def shortened(model, batch, share, **options):
    """A copy that `load_compact` rebuilds."""
    with unchanged(model):
        small = prune.structured(model, [batch], {"blocks": share}, **options)
        again = prune.load_compact(model, small.state_dict())
    same_state(again, small)
    return small, again


def silence(block):
    for name, parameter in block.named_parameters():
        if name.rpartition(".")[0].endswith(("o_proj", "c_proj", "down_proj", ".o", ".wo")):
            parameter.data.zero_()


def test_the_blocks_that_do_least_go_and_the_others_are_renumbered():
    model = stack(1, 1e-4, 2, 1e-4)
    for small in shortened(model, X, 0.5, damping=1e-6):
        assert [(x.layer_idx, x.scale) for x in small[:2]] == [(0, 1), (1, 2)] and len(small) == 3
        assert distance(small(X), model(X)) < 1e-6


def test_the_layers_after_a_gap_are_refitted():
    model = stack(1, 1).double()
    small, _ = shortened(model, X, 0.5, layers=["1", "2"], damping=1e-10)
    same_state(small[0], model[0])
    hidden = nn.functional.pad(model[0](x := X.double()), (0, 1), value=1.0)
    torch.testing.assert_close(small(x), hidden @ torch.linalg.pinv(hidden) @ model(x))
    assert "removed 1 of the 3 blocks of" in small.compaction


def test_a_block_that_is_named_goes_as_one_that_is_found():
    model = stack(1, 0.2, 1)
    named, _ = shortened(model, X, 0.3, layers="1")
    same_state(named, shortened(model, X, 0.3)[0])
    assert distance(named(X), model(X)) < distance(model[2:](model[0](X)), model(X))


def test_the_table_has_the_former_names_and_the_error_of_the_output():
    model = stack(0.3, 1, 1)
    small = prune.structured(model, [X], {"blocks": 0.3, "neurons": 0.5})
    assert [block.scale for block in small[:2]] == [1, 1]
    blocks, *units = (line.split() for line in small.compaction.splitlines()[1:4])
    assert [row[0] for row in units] == ["1.inner.0", "2.inner.0"]
    assert blocks[-4:-1] == ["blocks", "4", "3"]
    error = (model[1:](X) - model(X)).square().sum() / model(X).square().sum()
    assert float(blocks[-1]) == pytest.approx(error.item(), rel=0.01)


def test_a_layer_keeps_its_weights_if_the_rows_are_too_few_to_improve_on_them():
    model = stack(1, 1)
    small, _ = shortened(model, X[:8], 0.5, layers=["1", "2"])
    same_state(small[1], model[2])


def test_a_sum_outside_the_block_and_a_stored_depth():
    class Tower(nn.Module):
        def __init__(self):
            super().__init__()
            self.num_layers, self.parts = 3, nn.ModuleList(mlp(8, 12, 8) for _ in range(3))

        def forward(self, x):
            for place in range(self.num_layers):
                x = x + self.parts[place](x)
            return x

    model = Tower()
    nn.init.zeros_(model.parts[1][2].weight), nn.init.zeros_(model.parts[1][2].bias)
    for small in shortened(model, X, 0.3):
        assert small.num_layers == 2 and distance(small(X), model(X)) < 1e-9


def test_named_blocks_keep_their_names_and_two_cuts_compose():
    scales = {"a": 1e-4, "b": 1, "c": 1e-2, "d": 1}
    model = nn.Sequential(OrderedDict((name, Block(None, x)) for name, x in scales.items()))
    twice, _ = shortened(shortened(model, X, 0.25)[0], X, 0.3)
    again = prune.load_compact(model, twice.state_dict())
    assert list(dict(again.named_children())) == ["b", "d"] and again(X).equal(twice(X))


def test_a_budget_weighs_a_blocks_harm_by_its_cost():
    torch.manual_seed(0)
    model = nn.Sequential(Block(0, 0.1, 4), Block(1, 0.2, 100), Block(2, 5, 12))
    small, share = removed(model, X, {"blocks": 0.3})
    assert [block.scale for block in small] == [0.1, 5] and share == pytest.approx(100 / 116)


@pytest.mark.parametrize("cost", ["flops", "parameters"])
def test_units_make_up_what_whole_blocks_leave(cost):
    small, share = removed(stack(1, 1, 1, 1), X, {"blocks": 0.3, "neurons": 0.2}, cost)
    assert len(small) == 4 and 0.5 <= share < 0.53


def test_a_network_of_convolutions_on_the_models_device(device):
    model, x = residual_network(4).to(device), torch.randn(8, 3, 4, 4).to(device)
    with device_guard():
        small = prune.structured(model, [x], {"blocks": 0.5})
    assert len(small) == len(model) - 1 and small(x).shape == (8, 4)
    assert {x.device.type for x in small.state_dict().values()} == {device.type}


@pytest.mark.parametrize("kind, name", [("gpt2", "transformer.h"), ("llama", "model.layers")])
def test_a_language_model_generates_and_reloads(kind, name, tmp_path):
    model, batch = pretrained(kind, num_hidden_layers=3), inputs(kind, 32)
    silence(model.get_submodule(name)[0])
    for small in shortened(model, batch, 0.3):
        assert small.config.num_hidden_layers == 2 and model.config.num_hidden_layers == 3
        assert len(small(**batch).past_key_values) == 2
        assert_generates_alike_with_its_cache(small)
    assert distance(reloaded(small, tmp_path)(**batch).logits, model(**batch).logits) < 1e-8


def test_lists_with_an_entry_for_each_block_follow(tmp_path):
    kinds = ["sliding_attention", "full_attention", "sliding_attention"]
    window = {"layer_types": kinds, "use_sliding_window": True, "sliding_window": 3}
    sizes = TEXT | {"num_hidden_layers": 3, "intermediate_size": 16, "num_key_value_heads": 2}
    model, ids = built("qwen2", "ForCausalLM", **sizes, **window), tokens()
    silence(model.model.layers[0])
    small, again = shortened(model, ids, 0.3)
    assert small.config.layer_types == again.config.layer_types == kinds[1:]
    assert distance(reloaded(small, tmp_path)(ids).logits, model(ids).logits) < 1e-8
    saved = load_file(tmp_path / "model.safetensors")
    with pytest.raises(ValueError, match="from the config that was saved"):
        prune.load_compact(model, saved)
    fresh = type(model)(transformers.AutoConfig.from_pretrained(tmp_path)).eval()
    for state in saved, small.state_dict():
        torch.testing.assert_close(prune.load_compact(fresh, state)(ids).logits, small(ids).logits)


def test_t5_keeps_the_blocks_that_hold_its_position_bias(tmp_path):
    sizes = {"d_model": 16, "d_kv": 4, "d_ff": 16, "num_layers": 3, "num_heads": 4}
    model = built("t5", "ForSeq2SeqLM", vocab_size=50, decoder_start_token_id=0, **sizes)
    silence(model.decoder.block[0]), silence(model.decoder.block[1])
    batch = {"input_ids": tokens(), "labels": tokens(7)}
    small, _ = shortened(model, batch, 0.2)
    assert (small.config.num_layers, small.config.num_decoder_layers) == (3, 2)
    assert "left the block decoder.block.0" in small.compaction
    assert distance(reloaded(small, tmp_path)(**batch).logits, model(**batch).logits) < 1e-8
    options = {"max_new_tokens": 3, "do_sample": False}
    assert small.generate(tokens()[:2] * 0, **options).equal(
        model.generate(tokens()[:2] * 0, **options)
    )


def test_blocks_and_heads_together_reload_from_what_was_saved(tmp_path):
    model, batch = reloaded(pretrained("bert"), tmp_path / "dense"), inputs("bert", 32)
    small = prune.structured(model, [batch], {"blocks": 0.5, "heads": 0.5}, reloadable=False)
    small.save_pretrained(tmp_path)
    again = prune.load_compact(model, load_file(tmp_path / "model.safetensors"))
    assert again.config.num_hidden_layers == 1 and not again.name_or_path
    torch.testing.assert_close(again(**batch).logits, small(**batch).logits)


def test_the_depths_of_stages_follow(tmp_path):
    small, _ = shortened(pretrained("resnet"), batch := inputs("resnet", 16), 0.5)
    assert small.config.depths == [1, 1]
    torch.testing.assert_close(reloaded(small, tmp_path)(**batch).logits, small(**batch).logits)


def test_whispers_alignment_heads_follow_their_blocks():
    sides = {"layers": 2, "attention_heads": 2, "ffn_dim": 8}
    sides = {f"{side}_{key}": x for side in ("encoder", "decoder") for key, x in sides.items()}
    ids = {f"{name}_token_id": 1 for name in ("pad", "bos", "eos", "decoder_start")}
    sizes = {"vocab_size": 50, "num_mel_bins": 4, "d_model": 8, "max_source_positions": 5}
    model = built("whisper", "ForSpeechSeq2Seq", **sizes, **sides, **ids)
    model.generation_config.alignment_heads = [[0, 0], [1, 1]]
    batch = {"input_features": torch.randn(8, 4, 10), "labels": tokens()[:8]}
    for small in shortened(model, batch, 0.5, layers="model.decoder.layers.0"):
        assert small.generation_config.alignment_heads == [[0, 1]]
        assert (small.config.encoder_layers, small.config.decoder_layers) == (2, 1)


class Tapped(nn.Sequential):
    def forward(self, x):
        return self[2](self[1](self[0](x)))


@pytest.mark.parametrize(
    "model, options, message",
    [
        (mlp(8, 8, 8, 8), {}, "none can be removed"),
        (stack(1, 1), {"layers": "2"}, "layers= chooses all"),
        (stack(1, 1), {"sparsity": {"blocks": 0.1}}, "too few"),
        (stack(1, 1), {"sparsity": {"blocks": 0.9}}, r"at most 0\.5"),
        (stack(1, 1), {"sparsity": {"blocks": 0.6}, "cost": "flops"}, r"at most 0\.47"),
        (stack(1, 1), {"sparsity": {"blocks": 0.6, "neurons": 0.6}, "cost": "flops"}, "their sum"),
        (Tapped(*stack(1, 1)), {}, "code fails without them"),
    ],
)
def test_mistakes(model, options, message):
    with unchanged(model), pytest.raises(ValueError, match=message):
        prune.structured(model, [X], **{"sparsity": {"blocks": 0.5}} | options)
