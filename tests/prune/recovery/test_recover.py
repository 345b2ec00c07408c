"""What `recover` does for each kind of model, measured on inputs that it has not seen."""

import copy

import pytest
import torch
import torch.nn.functional as F
import transformers
from torch import nn
from torch.nn.utils import prune as torch_prune

from tests.prune.architectures import TEXT, inputs, pretrained, residual_network
from tests.prune.models import Tagger, Wired, correlated, distance, mlp, same_state, sentences
from tests.prune.recovery.students import (
    X,
    error,
    mean_divergence,
    pair,
    same_zeros,
    thinned,
    tokens,
)
from torchsparse_opt import prune

UNSEEN = X[-200:]
BATCHES = X[:-200].split(32)


def test_a_classifier_comes_closer_to_its_teacher_and_keeps_its_zeros(device):
    model, teacher = (each.to(device) for each in pair())
    before = error(model, teacher, UNSEEN.to(device))
    with same_zeros(model):
        report = prune.recover(model, teacher, BATCHES, epochs=2)
    assert error(model, teacher, UNSEEN.to(device)) < before / 4
    assert report.nonzeros == sum(p.count_nonzero() for p in model.parameters())
    assert "held-out loss" in repr(report)


@pytest.mark.parametrize("kind, vocabulary", [("gpt2", 9000), ("llama", 50)])
def test_a_language_model_reports_the_divergence_over_all_its_vocabulary(kind, vocabulary):
    teacher = pretrained(kind, vocab_size=vocabulary)
    model, batches, unseen = thinned(teacher), tokens(16), tokens(1, seed=1)[0]
    before = [mean_divergence(model, teacher, x) for x in (batches[-1], unseen)]
    with same_zeros(model):
        report = prune.recover(model, teacher, batches)
    after = [mean_divergence(model, teacher, x) for x in (batches[-1], unseen)]
    assert report.scores["held-out loss"] == pytest.approx((before[0], after[0]), rel=1e-3)
    assert after[1] < 0.9 * before[1]
    assert model.get_input_embeddings().weight.equal(teacher.get_input_embeddings().weight)


def test_logits_that_are_altered_after_the_output_layer_are_compared_as_returned():
    torch.manual_seed(0)
    sizes = TEXT | {"vocab_size": 9000, "intermediate_size": 32, "logits_scaling": 4.0}
    teacher = transformers.GraniteForCausalLM(transformers.GraniteConfig(**sizes)).eval()
    model, batches = thinned(teacher), tokens(4)
    report = prune.recover(model, teacher, batches)
    expected = mean_divergence(model, teacher, batches[-1])
    assert report.scores["held-out loss"][1] == pytest.approx(expected, rel=1e-2)


@pytest.mark.parametrize("blockwise", [False, True])
def test_an_encoder_decoder(blockwise):
    torch.manual_seed(0)
    sizes = {"vocab_size": 50, "d_model": 16, "d_kv": 4, "d_ff": 32, "num_layers": 2}
    config = transformers.T5Config(**sizes, num_heads=2, decoder_start_token_id=0)
    teacher = transformers.T5ForConditionalGeneration(config).eval()
    model = thinned(teacher)
    unseen, *batches = ({"input_ids": x, "labels": x[:, :5].clone()} for x in tokens(17))
    before = mean_divergence(model, teacher, **unseen)
    with same_zeros(model):
        report = prune.recover(model, teacher, batches, blockwise=blockwise)
    assert mean_divergence(model, teacher, **unseen) < 0.9 * before
    assert len(report.layers) == (4 if blockwise else 1)


def test_a_narrowed_embedding_model_that_returns_its_attentions():
    teacher = pretrained("bert", attn_implementation="eager").bert
    unseen, *batches = (inputs("bert", 32) for _ in range(49))
    model = prune.structured(teacher, batches[:2], 0.5)
    before = distance(model(**unseen)[0], teacher(**unseen)[0])
    prune.recover(model, teacher, [x | {"output_attentions": True} for x in batches])
    assert distance(model(**unseen)[0], teacher(**unseen)[0]) < 0.9 * before


def test_a_compacted_model():
    teacher = mlp(16, 128, 128, 4)
    model = prune.compact(thinned(teacher, 0.9), sparse=True)
    assert not isinstance(model[2], nn.Linear)
    before = error(model, teacher, UNSEEN)
    prune.recover(model, teacher, BATCHES)
    assert error(model, teacher, UNSEEN) < before / 2


def test_a_masked_model_stays_masked_and_shows_its_new_weight():
    teacher = mlp(16, 32, 4)
    model = copy.deepcopy(teacher)
    with torch.no_grad():
        torch_prune.l1_unstructured(model[0], "weight", 0.7)
        before, mask = error(model, teacher, UNSEEN), model[0].weight_mask.clone()
    prune.recover(model, teacher, BATCHES)
    assert model[0].weight.equal(model[0].weight_orig * mask)
    assert error(copy.deepcopy(model), teacher, UNSEEN) < before / 2


def test_batch_norm_keeps_its_statistics_and_dropout_is_off():
    teacher = residual_network().insert(3, nn.Dropout(0.5)).eval()
    model, images = thinned(teacher), torch.randn(200, 3, 6, 6)
    expected, before = copy.deepcopy(model), error(model, teacher, images[:40])
    prune.recover(expected, teacher, images[40:].split(8))
    prune.recover(model.train(), teacher.train(), images[40:].split(8))
    same_state(model, expected)
    torch.testing.assert_close(list(model.buffers()), list(teacher.buffers()), rtol=0, atol=0)
    assert error(model.eval(), teacher.eval(), images[:40]) < before / 2


def test_a_recurrent_model():
    torch.manual_seed(0)
    rnn = nn.LSTM(4, 8, 2, batch_first=True, dropout=0.3)
    teacher = Wired(lambda self, x: self.rnn(x.view(-1, 4, 4))[0], rnn=rnn).eval()
    model = thinned(teacher)
    before = error(model, teacher, UNSEEN)
    with same_zeros(model):
        prune.recover(model, teacher, BATCHES)
    assert error(model, teacher, UNSEEN) < before / 2
    assert model.rnn.dropout == 0.3 and not model.rnn.training


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_other_precisions_gain_as_much_as_float32(dtype):
    expected, teacher = pair()
    model = copy.deepcopy(expected).to(dtype)
    prune.recover(expected, teacher, BATCHES)
    with same_zeros(model):
        prune.recover(model, teacher, BATCHES)
    assert all(p.dtype == dtype for p in model.parameters())
    assert error(model.float(), teacher, UNSEEN) < 1.1 * error(expected, teacher, UNSEEN)


@pytest.mark.parametrize("scale", [1e-4, 1e4])
def test_the_result_does_not_depend_on_the_units_of_the_outputs(scale):
    plain, scaled = pair(), pair()
    for each in scaled:
        each[-1].weight.data *= scale
        each[-1].bias.data *= scale
    for each in (plain, scaled):
        prune.recover(*each, BATCHES)
    assert error(*scaled, UNSEEN) == pytest.approx(error(*plain, UNSEEN), rel=0.02)


def test_slight_damage_is_repaired_too():
    teacher = mlp(16, 32, 32, 4)
    model = thinned(teacher, 0.03)
    before = error(model, teacher, UNSEEN)
    prune.recover(model, teacher, BATCHES)
    assert error(model, teacher, UNSEEN) < before / 2


@pytest.mark.parametrize(
    "build, blockwise",
    [
        (Tagger, False),
        (lambda: pretrained("llama"), False),
        (lambda: pretrained("gpt2", vocab_size=9000), True),
    ],
)
def test_what_lies_in_the_padding_has_no_effect(build, blockwise):
    teacher, (ids, mask) = build().eval(), sentences(48)
    models = [thinned(teacher), thinned(teacher)]
    for model, filler in zip(models, [0, 1], strict=True):
        pairs = zip(ids.where(mask == 1, filler).split(8), mask.split(8), strict=True)
        batches = ({"input_ids": x, "attention_mask": real} for x, real in pairs)
        before, after = prune.recover(model, teacher, batches, blockwise=blockwise).scores[
            "held-out loss"
        ]
        assert after < before
    same_state(*models, 1e-5)


def test_forbidden_choices_are_left_out():
    forbidden = torch.tensor([0, 0, -torch.inf, torch.finfo().min])
    teacher = Wired(lambda self, x: self.net(x) + forbidden, net=mlp(16, 32, 4))
    model = thinned(teacher)
    before = distance(model(UNSEEN)[:, :2], teacher(UNSEEN)[:, :2])
    prune.recover(model, teacher, BATCHES)
    assert distance(model(UNSEEN)[:, :2], teacher(UNSEEN)[:, :2]) < before / 2


def test_a_pruned_table_is_trained_and_stays_tied():
    teacher = pretrained("gpt2", vocab_size=9000)
    model = copy.deepcopy(teacher)
    table = model.lm_head.weight
    table.data = F.hardshrink(table.data, 0.1)
    old = table.clone()
    with same_zeros(model):
        prune.recover(model, teacher, tokens(8))
    assert model.transformer.wte.weight is table is model.lm_head.weight and not table.equal(old)


def test_the_held_out_batches_are_not_trained_on_and_never_get_worse():
    """The held-out batch wants the first weight doubled, and all the others want it halved."""
    teacher = nn.Linear(2, 1, bias=False)
    teacher.weight.data = torch.tensor([[1.0, 1.0]])
    model = copy.deepcopy(teacher)
    model.weight.data[0, 1] = 0
    x = correlated(8, 1)
    batches = [x * torch.tensor([1.0, slope]) for slope in (-0.5, -0.5, -0.5, 1.0)]
    report = prune.recover(model, teacher, batches, epochs=3)
    before, after = report.scores["held-out loss"]
    assert before == after and "as it was" in repr(report) and model.weight.tolist() == [[1.0, 0.0]]


@pytest.mark.parametrize("horizon", [1, 6])
def test_a_forecast_as_long_as_a_table_of_positions_is_not_taken_for_logits(horizon):
    def forecast(self, x):
        return self.body(x[:, None] + self.places.weight.mean(0))

    teacher = Wired(
        forecast, places=nn.Embedding(horizon, X.shape[1]), body=mlp(X.shape[1], 16, horizon)
    )
    model = copy.deepcopy(teacher)
    model.body[-1].bias.data += 0.3  # which no softmax would notice
    prune.recover(model, teacher, BATCHES, epochs=3)
    assert F.mse_loss(model(UNSEEN), teacher(UNSEEN)) < 0.3**2 / 2


def test_an_embedding_with_sparse_gradients_is_trained():
    teacher = nn.Sequential(nn.Embedding(50, 8, sparse=True), nn.Linear(8, 3))
    model, batches = copy.deepcopy(teacher), tokens(8)
    model[0].weight.data[:, ::2] = 0
    before = model[0].weight.clone()
    with same_zeros(model):
        prune.recover(model, teacher, batches)
    assert not model[0].weight.equal(before)


def test_a_remainder_of_one_row_does_not_judge_the_weights():
    model, teacher = pair()
    batches = X[: 8 * 32 + 1].split(32)
    expected = F.mse_loss(model(batches[-2]), y := teacher(batches[-2])) / y.var(correction=0)
    report = prune.recover(model, teacher, batches)
    assert report.scores["held-out loss"][0] == pytest.approx(expected.item(), rel=1e-4)
