"""A smaller model in other hands: `save_pretrained`, `torch.export` and ONNX."""

import pytest
import torch
from torch import nn

from torchsparse_opt import prune
from torchsparse_opt.prune.compaction.modules import SelectedInputs, SparseLinear

SIZES = {"vocab_size": 50, "hidden_size": 32, "num_hidden_layers": 1, "num_attention_heads": 4}
TOKENS = {"pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2}
IDS = torch.randint(3, 50, (16, 8), generator=torch.Generator().manual_seed(0))


def pretrained(kind, task="", **settings):
    import transformers

    if kind not in transformers.CONFIG_MAPPING:
        pytest.skip(f"this release of transformers has no {kind}")
    settings = SIZES | TOKENS | {"intermediate_size": 64} | settings
    config = transformers.AutoConfig.for_model(kind, **settings)
    return getattr(transformers, f"AutoModel{task}").from_config(config).eval()


def with_zeros(model):
    """Every third matrix is very sparse, and every third has dead inputs."""
    layers = [m for m in model.modules() if isinstance(m, nn.Linear) or hasattr(m, "nf")]
    for layer in layers[::3]:
        layer.weight.data *= torch.rand_like(layer.weight) < 0.2
    for layer in layers[1::3]:
        (layer.weight.data.T if hasattr(layer, "nf") else layer.weight.data)[:, ::2] = 0
    return model


MARIAN = {"decoder_layers": 1, "encoder_ffn_dim": 8, "decoder_ffn_dim": 8}


@pytest.mark.parametrize(
    "kind, task, settings, narrowed",
    [
        ("gpt_neox", "ForCausalLM", {}, True),  # renames a key
        ("gpt_neox", "ForCausalLM", {"tie_word_embeddings": True}, False),
        ("mixtral", "ForCausalLM", {"num_key_value_heads": 2, "num_local_experts": 11}, True),
        ("nomic_bert", "", {}, True),  # fuses projections
        ("nomic_bert", "", {}, False),
        ("marian", "ForSeq2SeqLM", MARIAN, False),  # omits its tables of positions
    ],
)
def test_load_compact_opens_what_save_pretrained_wrote(kind, task, settings, narrowed, tmp_path):
    from safetensors.torch import load_file

    torch.manual_seed(0)
    model, batch = pretrained(kind, task, **settings), {"input_ids": IDS}
    batch |= {"decoder_input_ids": IDS} if model.config.is_encoder_decoder else {}
    if narrowed:
        small = prune.structured(model, [batch], 0.5, reloadable=False, progress=False)
    else:
        small = prune.compact(with_zeros(model), batch, sparse=True)
    small.save_pretrained(tmp_path)
    saved = load_file(tmp_path / "model.safetensors")
    again = prune.load_compact(pretrained(kind, task, **settings), saved)
    torch.testing.assert_close(again(**batch)[0], small(**batch)[0])
    if not narrowed:
        with pytest.raises(RuntimeError, match="mismatch"):
            type(model).from_pretrained(tmp_path)
    with pytest.raises(RuntimeError, match=r"Unexpected key.*stranger"):
        prune.load_compact(model, saved | {"stranger.weight": IDS})


def test_it_opens_fewer_blocks_of_unequal_widths_under_other_names(tmp_path):
    from safetensors.torch import load_file

    torch.manual_seed(0)
    model = pretrained("gpt_neox", "ForCausalLM", num_hidden_layers=3)
    batches, options = [{"input_ids": IDS}], {"reloadable": False, "progress": False}
    short = prune.structured(model, batches, {"blocks": 1 / 3}, **options)
    small = prune.structured(short, batches, {"neurons": 0.5}, "*.layers.0.mlp", **options)
    assert [block.mlp.dense_h_to_4h.out_features for block in small.gpt_neox.layers] == [32, 64]
    small.save_pretrained(tmp_path)
    saved = load_file(tmp_path / "model.safetensors")
    for architecture in model, type(model)(model.config.from_pretrained(tmp_path)).eval():
        again = prune.load_compact(architecture, saved)
        torch.testing.assert_close(again(IDS).logits, small(IDS).logits)


def test_a_language_model_is_exported_without_its_cache():
    torch.manual_seed(0)
    model = with_zeros(pretrained("gpt2", "ForCausalLM"))
    small, free = prune.compact(model, sparse=True), torch.export.Dim.AUTO
    inputs = {"input_ids": IDS, "use_cache": False}
    shapes = {"input_ids": {0: free, 1: free}, "use_cache": None}
    program = torch.export.export(small, (), inputs, dynamic_shapes=shapes, strict=False)
    found = program.module()(input_ids=IDS[:3, :5], use_cache=False)
    torch.testing.assert_close(found.logits, model(IDS[:3, :5]).logits)


def loaded_from_onnx(model, x, dynamo, file):
    """A session, and the operators that it runs."""
    import onnx
    import onnxruntime

    free = {"dynamic_shapes": [{0: torch.export.Dim.DYNAMIC}]}
    free = free if dynamo else {"dynamic_axes": {"x": {0: "batch"}}}
    torch.onnx.export(model, (x,), file, input_names=["x"], dynamo=dynamo, verbose=False, **free)
    onnx.checker.check_model(file, full_check=True)
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_EXTENDED
    options.optimized_model_filepath = f"{file}.loaded"
    session = onnxruntime.InferenceSession(file, options)
    loaded = onnx.load(options.optimized_model_filepath, load_external_data=False)
    return session, sorted(node.op_type for node in loaded.graph.node)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("dynamo", [True, False])
def test_onnx_runtime_runs_the_operators_of_the_dense_model(dynamo, tmp_path):
    torch.manual_seed(0)
    head = with_zeros(nn.Sequential(nn.Linear(100, 128), nn.Softmax(1), nn.Linear(128, 80)))
    model = nn.Sequential(nn.Conv1d(6, 20, 3, padding=1), nn.Softmax(1), nn.Flatten(), *head).eval()
    model[0].weight.data[:, ::2] = 0
    x, other = torch.randn(2, 6, 5), torch.randn(7, 6, 5)
    small = prune.compact(model, x, sparse=True)
    assert [type(small[i]) for i in (0, 3, 5)] == [SelectedInputs, SparseLinear, SelectedInputs]
    session, operators = loaded_from_onnx(small, x, dynamo, str(tmp_path / "small.onnx"))
    (output,) = session.run(None, {"x": other.numpy()})
    torch.testing.assert_close(torch.tensor(output), model(other))
    assert operators == loaded_from_onnx(model, x, dynamo, str(tmp_path / "dense.onnx"))[1]
