"""`structured` on U-Nets, detectors, encoder-decoders, multimodal models and mixtures."""

import pytest
import torch
import transformers
from torch import nn

from tests.prune.architectures import CrossStage, FrozenNorm, UNet, pretrained, reloaded
from tests.prune.models import Wired, correlated, distance, mlp, same_state, unchanged
from torchsparse_opt import prune

IMAGES = torch.randn(16, 3, 8, 8, generator=torch.Generator().manual_seed(0))
SIZES = {"hidden_size": 32, "intermediate_size": 48, "num_attention_heads": 4}
TEXT = SIZES | {"vocab_size": 50, "num_hidden_layers": 1, "initializer_range": 0.2}


def narrowed(model, batches, *args, **options):
    """A copy that `load_compact` rebuilds."""
    with unchanged(model.eval()):
        small = prune.structured(model, batches, *args, **options)
    again = prune.load_compact(model, small.state_dict())
    same_state(again, small)
    assert str(again) == str(small)
    return small


def built(kind, task="", **settings):
    torch.manual_seed(0)
    config = transformers.AutoConfig.for_model(kind, **settings)
    return getattr(transformers, f"AutoModel{task}").from_config(config).eval()


def tokens(length=12):
    return torch.randint(3, 40, (32, length))


def test_a_unet_narrows_along_its_skip_and_its_transposed_convolution():
    small = narrowed(UNet(), [IMAGES])
    assert (small.up.in_channels, small.up.out_channels) == (8, 4)
    assert small.joined[0].weight.shape[:2] == (4, 8)
    assert small(torch.randn(1, 3, 11, 9)).shape == (1, 2, 11, 9)


@pytest.mark.parametrize("groups", [1, 8])
def test_copies_of_channels_leave_a_transposed_convolution_without_loss(groups):
    up = nn.ConvTranspose2d(8, 8, 3, 2, 1, groups=groups)
    model = nn.Sequential(nn.Conv2d(3, 8, 3), nn.ReLU(), up, nn.ReLU(), nn.Conv2d(8, 2, 1))
    for x in (*model[0].parameters(), up.bias, up.weight.transpose(0, int(groups == 1))):
        x.data[4:] = x.data[:4]
    small = narrowed(model, [IMAGES], damping=1e-5)
    assert (small[2].in_channels, small[2].out_channels, small[2].groups) == (4, 4, min(groups, 4))
    assert distance(small(IMAGES), model(IMAGES)) < 1e-6


@pytest.mark.parametrize("widths", [[8, 8], (4, 12)])
def test_stored_widths_follow_a_split(widths):
    model = CrossStage(widths)
    small = narrowed(model, [IMAGES])
    assert small.enter[0].out_channels == 8 and small.inner[0].in_channels == widths[1] // 2
    assert prune.load_compact(model, small.state_dict())(IMAGES).equal(small(IMAGES))


@pytest.mark.parametrize(
    "norm",
    [
        FrozenNorm(8),
        nn.InstanceNorm2d(8),
        nn.InstanceNorm2d(8, affine=True),
        nn.InstanceNorm2d(8, affine=True, track_running_stats=True),
        nn.GroupNorm(4, 8, affine=False),
    ],
    ids=str,
)
def test_channels_pass_through_norms(norm):
    small = narrowed(nn.Sequential(nn.Conv2d(3, 8, 3), norm, nn.Conv2d(8, 2, 3)), [IMAGES])
    assert small[0].out_channels == 4 and "8" not in str(small[1])


def test_the_backbone_and_the_transformer_of_detr_narrow(tmp_path):
    stages = {"hidden_sizes": [16, 32], "depths": [1, 1], "out_features": ["stage2"]}
    sides = {"layers": 1, "attention_heads": 4, "ffn_dim": 48}
    sides = {f"{side}_{key}": x for side in ("encoder", "decoder") for key, x in sides.items()}
    backbone = {"backbone_config": transformers.ResNetConfig(embedding_size=8, **stages)}
    model = built("detr", "ForObjectDetection", d_model=32, num_queries=5, **backbone, **sides)
    batch = {"pixel_values": torch.randn(8, 3, 32, 32)}
    small = narrowed(model, [batch], {"channels": 0.5, "heads": 0.5}, reloadable=False)
    first = next(x for x in small.modules() if isinstance(x, nn.Conv2d))
    assert (
        first.out_channels == 4
        and small.model.encoder.layers[0].self_attn.q_proj.out_features == 16
    )
    assert small.train()(**batch).pred_boxes.shape == (8, 5, 4)


def test_a_head_that_only_training_runs_follows_the_cut_and_the_generator_is_left_alone():
    def wiring(m, x):
        h = m.early(x).relu()
        if m.training:
            return m.late(h), m.extra(nn.functional.dropout2d(h + torch.randn(())).flatten(1))
        return m.late(h)

    extra = mlp(8 * 36, 12, 4)
    model = Wired(wiring, early=nn.Conv2d(3, 8, 3), late=nn.Conv2d(8, 4, 1), extra=extra)
    state = torch.get_rng_state()
    small = narrowed(model, [IMAGES])
    assert torch.get_rng_state().equal(state)
    assert small.extra[0].weight.shape == (6, 4 * 36)
    sum(x.sum() for x in small.train()(IMAGES)).backward()


def test_units_stay_if_training_cannot_be_run_and_may_read_them():
    def wiring(m, x):
        assert not m.training, "training needs targets"
        return m.late(m.early(x))

    late = nn.Sequential(nn.Conv2d(8, 6, 1), nn.Conv2d(6, 2, 1))
    model = Wired(wiring, early=nn.Conv2d(3, 8, 3), late=late, extra=nn.Linear(8 * 36, 4))
    small = narrowed(model, [IMAGES])
    assert (small.early.out_channels, small.late[0].out_channels) == (8, 3)


@pytest.mark.parametrize("step", [1, -1])
def test_every_batch_that_takes_another_way_counts(step):
    def wiring(m, x):
        hidden = m.a(x).relu()
        return m.b(hidden) if len(x) == 64 else m.c(hidden) if len(x) == 65 else m.d(x)

    model = Wired(
        wiring, a=nn.Linear(8, 12), b=nn.Linear(12, 2), c=nn.Linear(12, 2), d=mlp(8, 6, 2)
    )
    small = narrowed(model, [correlated(rows, 8) for rows in (64, 64, 65, 66)][::step])
    assert (small.b.in_features, small.c.in_features, small.d[2].in_features) == (6, 6, 3)


@pytest.mark.parametrize("read", [lambda x: bool(x.max() > 50), lambda x: x.max().tolist() > 50])
def test_a_way_that_a_layers_output_decides_is_seen(read):
    def wiring(m, x):
        hidden = m.a(x).relu()
        return m.c(hidden) if read(m.gate(x).abs()) else m.b(hidden)

    layers = {"a": nn.Linear(8, 12), "b": nn.Linear(12, 2), "c": nn.Linear(12, 2)}
    model, x = Wired(wiring, gate=nn.Linear(8, 1), **layers), torch.randn(64, 8)
    small = narrowed(model, [x, 1000 * x])
    assert small.b.in_features == small.c.in_features == 6


def test_training_that_calls_the_same_functions_on_other_tensors_is_followed():
    def wiring(m, x):
        first, second = m.a(x), m.b(x)
        return m.c(first) + m.d(first if m.training else second)

    layers = {name: nn.Linear(8, 8) for name in "abcd"}
    small = narrowed(Wired(wiring, **layers), [correlated(64, 8)], 0.5)
    assert small.compaction.count("neurons") == 1  # a and b lose the same ones


def test_t5_loses_heads_with_their_position_bias(tmp_path):
    sizes = {"d_model": 32, "d_kv": 8, "d_ff": 16, "num_layers": 2, "num_heads": 4}
    model = built("t5", "ForSeq2SeqLM", vocab_size=50, decoder_start_token_id=0, **sizes)
    for name, weight in model.named_parameters():
        if name.endswith((".q.weight", ".k.weight", ".v.weight", "attention_bias.weight")):
            first, second = weight.data.chunk(2, int("bias" in name))
            second.copy_(first)
    batch = {"input_ids": tokens(), "labels": tokens(7)}
    small = narrowed(model, [batch], {"heads": 0.5}, damping=1e-5)
    assert small.config.num_heads == 2
    assert distance(reloaded(small, tmp_path)(**batch).logits, model(**batch).logits) < 1e-5


@pytest.mark.parametrize(
    "kind, implementation",
    [("mixtral", "eager"), ("mixtral", "grouped_mm"), ("gpt_oss", "batched_mm")],
)
def test_each_expert_loses_its_own_idle_neurons(kind, implementation, tmp_path):
    experts = {"num_local_experts": 3, "num_experts_per_tok": 2, "num_key_value_heads": 2}
    model = built(kind, "ForCausalLM", head_dim=8, **TEXT, **experts)
    model.config._experts_implementation = implementation
    down = model.model.layers[0].mlp.experts.down_proj.data
    for expert in down if kind == "gpt_oss" else down.mT:
        expert[torch.randperm(48)[:24]] *= 1e-5
    ids = tokens()
    small = narrowed(model, [{"input_ids": ids}], {"neurons": 0.45})
    assert small.config.intermediate_size == 24  # a multiple of 8
    assert distance(reloaded(small, tmp_path)(ids).logits, model(ids).logits) < 1e-6


def test_whispers_alignment_heads_are_renumbered():
    sides = {"layers": 1, "attention_heads": 4, "ffn_dim": 16}
    sides = {f"{side}_{key}": x for side in ("encoder", "decoder") for key, x in sides.items()}
    ids = dict.fromkeys(
        ["pad_token_id", "bos_token_id", "eos_token_id", "decoder_start_token_id"], 1
    )
    sizes = {"vocab_size": 50, "num_mel_bins": 8, "d_model": 32, "max_source_positions": 10}
    model = built("whisper", "ForSpeechSeq2Seq", **sizes, **sides, **ids)
    model.generation_config.alignment_heads = [[0, 0], [0, 3]]
    model.model.decoder.layers[0].encoder_attn.out_proj.weight.data[:, :16] = 0
    batch = {"input_features": torch.randn(16, 8, 20), "labels": tokens()[:16]}
    for small in (
        narrowed(model, [batch], {"heads": 0.5}, reloadable=False),
        prune.compact(model, batch),
    ):
        for each in small, prune.load_compact(model, small.state_dict()):
            assert each.generation_config.alignment_heads == [[0, 1]]
    assert model.generation_config.alignment_heads == [[0, 0], [0, 3]]


def test_a_narrowed_copy_does_not_bear_the_checkpoints_name(tmp_path):
    model = reloaded(pretrained("bert"), tmp_path)
    small = narrowed(model, [tokens()])
    for each in small, prune.load_compact(model, small.state_dict()), prune.compact(small):
        assert not (each.name_or_path or each.config.name_or_path or each.bert.name_or_path)
    assert model.name_or_path == prune.compact(model).name_or_path == str(tmp_path)


def test_what_is_named_is_cut_or_refused():
    model = nn.Sequential(*mlp(8, 12, 8), nn.LayerNorm(8), nn.Linear(8, 3))
    batches = [correlated(64, 8)]
    with pytest.raises(ValueError, match="sparsity names 'heads'"):
        prune.structured(model, batches, {"heads": 0.5, "neurons": 0.5})
    with pytest.raises(ValueError, match="layers names '4'"):
        prune.structured(model, batches, 0.5, iter(["0", "4"]))
    assert prune.structured(model, batches, {"heads": 0, "neurons": 0.5}, "*")[0].out_features == 6
