import copy
import pickle

import pytest
import torch
import transformers
from torch.nn.utils import prune as torch_prune

import torchsparse_opt as tso
from tests.prune.models import distance, same_state, sentences
from torchsparse_opt import prune

SIZES = {"vocab_size": 20, "hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2}


def build(kind, task, **settings):
    torch.manual_seed(0)
    config = transformers.AutoConfig.for_model(kind, **SIZES, pad_token_id=0, **settings)
    return getattr(transformers, f"AutoModelFor{task}").from_config(config).eval()


def batch():
    ids, mask = sentences(24)
    return {"input_ids": ids, "attention_mask": mask}


@pytest.mark.parametrize("kind, count", [("gpt2", 8), ("llama", 14)])
def test_causal_models_with_a_cache_and_a_tied_head(kind, count):
    dense = build(kind, "CausalLM", intermediate_size=32, tie_word_embeddings=True)
    model, inputs = copy.deepcopy(dense), batch()
    report = prune.layers(model, [inputs | {"labels": inputs["input_ids"]}], tso.NM(2, 4))
    assert len(report.layers) == count and list(report.skipped) == ["lm_head"]
    last, outputs = report.layers[-1], []
    for each in (model, dense):
        each.get_submodule(last.name).register_forward_hook(
            lambda module, args, output: outputs.append(output[inputs["attention_mask"] == 1])
        )
        each(**inputs)
    assert last.after == pytest.approx(distance(*outputs), rel=1e-2)
    weight = model.get_submodule(last.name).weight
    assert tso.NM(2, 4).contains(weight.T if kind == "gpt2" else weight)


@pytest.mark.parametrize(
    "kind, reader, writer",
    [
        ("bert", "*.[01].output.dense", "bert.encoder.layer.0.intermediate.dense"),
        ("llama", "*down_proj", "model.layers.0.mlp.gate_proj"),
    ],
)
def test_a_classifier_loses_hidden_units_and_most_of_its_head(kind, reader, writer):
    model = build(kind, "SequenceClassification", intermediate_size=32, use_cache=False)
    prune.layers(model, [batch()], tso.Groups(8, dim=1), reader)
    name = "classifier" if kind == "bert" else "score"
    assert prune.head(model, name, [batch()], 5).nonzeros == 5
    small = prune.compact(model, batch())
    assert small.get_submodule(writer).out_features == 8
    shorter = {key: value[:3, :7] for key, value in batch().items()}
    torch.testing.assert_close(small(**shorter).logits, model(**shorter).logits)
    same_state(prune.load_compact(model, small.state_dict()), small)


@pytest.mark.parametrize("side", ["right", "left"])
def test_a_causal_models_usual_batch_is_shifted_as_the_model_shifts_it(side):
    model, (ids, mask) = build("llama", "CausalLM", intermediate_size=32), sentences(24)
    mask = mask if side == "right" else mask.flip(1)
    labels = ids.masked_fill((mask == 0) | (torch.arange(12) == (mask.argmax(1)[:, None])), -100)
    inputs = {"input_ids": ids, "attention_mask": mask, "labels": labels}
    before = model(**inputs).loss.item()
    (row,) = prune.head(model, "lm_head", [inputs], tso.NM(2, 4))
    assert (row.before, row.after) == pytest.approx((before, model(**inputs).loss.item()))
    assert "next label" in row.note


def test_labels_that_copy_the_input_of_a_model_that_is_not_causal_warn():
    model = build("bert", "TokenClassification", intermediate_size=32, num_labels=20)
    with pytest.warns(UserWarning, match="fitted to copy"):
        prune.head(model, "classifier", [batch() | {"labels": batch()["input_ids"]}], tso.NM(2, 4))


@pytest.mark.parametrize("kind", ["gpt2", "llama"])
def test_a_decoder_classifier_is_fitted_at_the_token_that_it_pools(kind):
    model, inputs = (
        build(kind, "SequenceClassification", num_labels=3, intermediate_size=8),
        batch(),
    )
    inputs["input_ids"] = (inputs["input_ids"] % 19 + 1) * inputs["attention_mask"]
    inputs["labels"] = torch.arange(24) % 3
    before = model(**inputs).loss.item()
    (row,) = prune.head(model, "score", [inputs], tso.NM(2, 4))
    assert (row.before, row.after) == pytest.approx((before, model(**inputs).loss.item()))


def masked_and_trained(part=""):
    model = build("llama", "CausalLM", intermediate_size=32, tie_word_embeddings=True)
    for weight in (model.lm_head.weight, model.model.layers[0].mlp.up_proj.weight):
        weight.data = tso.NM(2, 4).project(weight.data)
    prune.attach_masks(model.get_submodule(part))
    model(**batch()).logits.square().mean().backward()
    torch.optim.SGD(model.parameters(), 0.1).step()
    return model


@pytest.mark.parametrize("part", ["", "model.layers"])
def test_a_masked_model_is_saved_with_its_weights(part, tmp_path):
    model = masked_and_trained(part)
    model.save_pretrained(tmp_path)
    again = type(model).from_pretrained(tmp_path)
    torch.testing.assert_close(again(**batch()).logits, model(**batch()).logits)
    assert tso.NM(2, 4).contains(again.model.layers[0].mlp.up_proj.weight)
    assert tso.NM(2, 4).contains(again.model.embed_tokens.weight) == (not part)


def test_a_masked_model_is_copied_reloaded_and_unmasked():
    model = masked_and_trained()
    with torch.no_grad():
        expected = model(**batch()).logits
    copies = [copy.deepcopy(model), pickle.loads(pickle.dumps(model))]
    torchs = dict(model.named_parameters(remove_duplicate=False))
    torchs |= {key: x for key, x in model.named_buffers() if key.endswith("_mask")}
    for state in (model.state_dict(), torchs):
        fresh = build("llama", "CausalLM", intermediate_size=32, tie_word_embeddings=True)
        prune.attach_masks(fresh, ["lm_head", "*.0.mlp.up_proj"])
        fresh.load_state_dict(state)
        copies.append(fresh)
    for other in copies:
        torch.testing.assert_close(other(**batch()).logits, expected)
        assert other.lm_head.weight_mask.equal(model.lm_head.weight_mask)
        torch_prune.remove(other.model.layers[0].mlp.up_proj, "weight")
        other.load_state_dict(model.state_dict())
        same_state(other, model)
