"""How a batch is padded does not change a pruned Hugging Face model."""

import pytest
import torch
import transformers as hf

import torchsparse_opt as tso
from tests.prune.calibration.padding.padded import (
    Style,
    assert_pruned_alike,
    noise,
    one_by_one,
    padded,
)

SIZES = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}
SIZES |= {"intermediate_size": 16, "initializer_range": 0.3}
TEXT = SIZES | {"vocab_size": 32, "pad_token_id": 0, "bos_token_id": 3, "eos_token_id": 2}
RIGHT = Style(8), Style(16, token=1)  # as wide as the features, and as the batch is long
LEFT = Style(11, token=4, left=True)


def build(kind, task="", **settings):
    torch.manual_seed(0)
    config = hf.AutoConfig.for_model(kind, **settings)
    return getattr(hf, f"AutoModel{task and 'For'}{task}").from_config(config).double().eval()


def text(style):
    ids, real = padded(style)
    return {"input_ids": ids, "attention_mask": real.long()}


def test_an_encoder():
    def batch(style):
        return text(style) | {"token_type_ids": padded(style)[0] % 2}

    alone = [{"input_ids": ids, "token_type_ids": ids % 2} for ids in one_by_one()]
    assert_pruned_alike(build("bert", **TEXT), alone, *([batch(style)] for style in RIGHT))


@pytest.mark.parametrize(
    "kind, settings",
    [
        ("mobilebert", {"embedding_size": 8, "intra_bottleneck_size": 8}),  # joins neighbours
        ("longformer", {"attention_window": 4}),
    ],
)
def test_an_encoder_that_pads_its_sequences_itself(kind, settings):
    forms = [text(Style(8))], [text(Style(9))]
    layers = ["*embeddings.*", "*.attention.*"]
    dense = build(kind, **TEXT, **settings)
    assert_pruned_alike(dense, one_by_one(), *forms, layers=layers[kind != "mobilebert" :])


@pytest.mark.parametrize("kind", ["gpt2", "llama"])
def test_a_causal_model_whose_prompts_have_no_labels(kind):
    def batch(style):
        ids, real = padded(style)
        positions = (real.cumsum(1) - 1).clamp(min=0)
        labels = ids.where(real & (positions > 1), -100)
        return text(style) | {"position_ids": positions, "labels": labels}

    maskless = {key: batch(RIGHT[1])[key] for key in ("input_ids", "labels")}
    forms = [batch(RIGHT[1])], [batch(LEFT)], [maskless], [padded(Style(12))[0]]
    assert_pruned_alike(build(kind, "CausalLM", **TEXT), one_by_one(), *forms)


@pytest.mark.parametrize("additive", [False, True])
def test_a_mask_for_every_pair_of_positions(additive):
    def batch(style):
        ids, real = padded(style)
        allowed = real[:, None, None] & torch.ones(style.width, style.width).tril().bool()
        if style.left:  # as is done so that no row is empty
            allowed |= torch.eye(style.width).bool()
        mask = torch.where(allowed, 0.0, -1e30).double() if additive else allowed
        return {"input_ids": ids, "attention_mask": mask}

    dense = build("llama", "CausalLM", **TEXT)
    assert_pruned_alike(dense, one_by_one(), [batch(RIGHT[0])], [batch(LEFT)])


def test_a_mask_in_which_padding_attends_to_itself_and_to_the_rest():
    ids, real = padded(Style(10))
    allowed = real[:, None, None] | torch.eye(10).bool()
    batch = {"input_ids": ids, "attention_mask": allowed}
    assert_pruned_alike(build("bert", **TEXT), one_by_one(), [batch])


def translator(kind):
    sizes = {"d_model": 8, "vocab_size": 32, "pad_token_id": 0, "decoder_start_token_id": 3}
    if kind == "t5":
        return build(kind, "Seq2SeqLM", **sizes, d_kv=4, d_ff=16, num_layers=1, num_heads=2)
    for side in ("encoder", "decoder"):
        sizes |= {f"{side}_layers": 1, f"{side}_attention_heads": 2, f"{side}_ffn_dim": 16}
    sizes |= {
        "led": {"attention_window": 4},
        "pegasus_x": {"block_size": 4, "num_global_tokens": 2},
    }.get(kind, {})
    if kind != "whisper":
        return build(kind, "Seq2SeqLM", **sizes, init_std=0.3)
    sizes |= {"num_mel_bins": 4, "max_source_positions": 8, "bos_token_id": 3, "eos_token_id": 2}
    return build(kind, "SpeechSeq2Seq", **sizes, init_std=0.3, begin_suppress_tokens=None)


@pytest.mark.parametrize("kind", ["t5", "bart", "mbart"])
def test_source_and_target_each_have_their_own_padding(kind):
    def labels(width, token=-100):
        return padded(Style(width, token), seed=1)[0]

    dense = translator(kind)
    pairs = zip(one_by_one(), one_by_one(seed=1), strict=True)
    alone = [{"input_ids": source, "labels": target} for source, target in pairs]
    shifted = dense.prepare_decoder_input_ids_from_labels(labels(16))
    forms = [
        text(RIGHT[0]) | {"labels": labels(8)},
        text(RIGHT[1]) | {"labels": labels(16), "decoder_input_ids": shifted},
        text(RIGHT[0]) | {"labels": labels(8, 0), "decoder_attention_mask": labels(8, 0) != 0},
    ]
    layers = ["*.k", "*.wo"] if kind == "t5" else ["*.k_proj", "*.fc2"]
    assert_pruned_alike(dense, alone, *([form] for form in forms), layers=layers)


@pytest.mark.parametrize("kind", ["led", "pegasus_x"])
def test_a_source_that_is_filled_up_to_whole_windows(kind):
    pairs = zip(one_by_one(), one_by_one(seed=1), strict=True)
    alone = [{"input_ids": source, "labels": target} for source, target in pairs]
    batch = text(Style(9)) | {"labels": padded(Style(8, -100), seed=1)[0]}
    assert_pruned_alike(translator(kind), alone, [batch], layers="*.encoder.*")


def test_a_decoders_head_is_fitted_on_every_real_target():
    def loss(source, target):
        model, batch = translator("t5"), text(source) | {"labels": padded(target, seed=1)[0]}
        model.lm_head.weight = torch.nn.Parameter(model.lm_head.weight.detach().clone())
        before = model(**batch).loss.item()
        (row,) = tso.prune.head(model, "lm_head", [batch], tso.NM(2, 4))
        assert row.before == pytest.approx(before)
        return row.after

    assert loss(Style(8), Style(8, -100)) == pytest.approx(loss(Style(9), Style(16, -100)), 1e-4)


def test_frames_that_a_speech_model_reads_are_data_whatever_the_mask_says():
    def batch(width):
        return {"input_features": noise(16, 4, 16), "labels": padded(Style(width, -100))[0]}

    frames = {"attention_mask": padded(Style(16), seed=2)[1].long()}
    assert_pruned_alike(translator("whisper"), [batch(8)], [batch(16) | frames])


def test_a_texts_mask_leaves_the_patches_of_a_picture_alone():
    def batch(style):
        ids, real = padded(style)
        ids = ids.scatter(1, real.sum(1, keepdim=True) - 1, 31)
        return text(style) | {"input_ids": ids, "pixel_values": noise(16, 3, 12, 12)}

    vision = SIZES | {"image_size": 12, "patch_size": 4}  # ten positions
    dense = build("clip", text_config=TEXT, vision_config=vision, projection_dim=8)
    assert_pruned_alike(dense, *([batch(style)] for style in (Style(8), Style(10), Style(12, 1))))


def llava():
    vision = {"model_type": "clip_vision_model", "image_size": 4, "patch_size": 4} | SIZES
    settings = {"text_config": {"model_type": "llama"} | TEXT, "vision_config": vision}
    return build("llava", **settings, image_token_index=31, vision_feature_layer=-1)


def pictured(style):
    ids, real = padded(style)
    ids = ids.masked_fill(real & (real.cumsum(1) == 2), 31)
    return text(style) | {"input_ids": ids, "pixel_values": noise(16, 3, 4, 4)}


def test_pictures_among_the_tokens():
    assert_pruned_alike(llava(), *([pictured(style)] for style in (*RIGHT, LEFT)))


def test_it_does_not_matter_whether_text_or_pictures_come_first():
    ids, real = padded(Style(8), count=64, seed=1)
    batches = [{"input_ids": ids, "attention_mask": real}, pictured(Style(8))]
    report = assert_pruned_alike(llava(), batches[::-1], batches)
    towers = [layer.name.partition(".")[0] for layer in report]
    assert list(dict.fromkeys(towers)) == [
        "vision_tower",
        "multi_modal_projector",
        "language_model",
    ]


@pytest.mark.parametrize("way", ["eager", "grouped_mm", "batched_mm"])
@pytest.mark.parametrize("kind", ["mixtral", "qwen2_moe"])
def test_fused_experts(kind, way):
    counts = {"num_local_experts": 3} if kind == "mixtral" else {"num_experts": 3}
    if kind == "qwen2_moe":
        counts |= {"moe_intermediate_size": 8, "shared_expert_intermediate_size": 8}
    dense = build(kind, **TEXT, **counts, num_experts_per_tok=2, num_key_value_heads=2).float()
    dense.set_experts_implementation(way)
    assert_pruned_alike(dense, [text(RIGHT[0])], [text(LEFT)], layers="*.mlp")
