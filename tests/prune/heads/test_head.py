import copy
import math

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import prune as torch_prune

import torchsparse_opt as tso
from tests.guards import device_guard
from tests.prune.heads import brief
from tests.prune.models import Tagger, Wired, correlated, mlp, same_state, sentences, unchanged

X = correlated(150, 8)
SCORES = (X - X.mean(0))[:, [1, 4, 6]]  # each output depends on one feature
LABELS = SCORES.argmax(1)
FUNCTIONS = {
    "cross_entropy": F.cross_entropy,
    "bce": F.binary_cross_entropy_with_logits,
    "mse": F.mse_loss,
}


def pruned(model, name, batches, constraint, **options):
    model = copy.deepcopy(model)
    return model, brief.head(model, name, batches, constraint, **options)


@pytest.mark.parametrize(
    "loss, y",
    [("cross_entropy", (2 * SCORES).softmax(1)), ("bce", SCORES.sigmoid()), ("mse", SCORES)],
)
def test_finds_the_planted_weights(loss, y):
    dense = mlp(8, 3)
    with torch.no_grad():
        dense[0].weight[[0, 1, 2], [1, 4, 6]] += 1
    model, report = pruned(dense, "0", [(X, y)], 3, loss=loss, l2=1e-4, solver=None)
    assert model[0].weight.nonzero().tolist() == [[0, 1], [1, 4], [2, 6]]
    assert report["0"].before == pytest.approx(FUNCTIONS[loss](dense(X), y).item())
    assert report["0"].after == pytest.approx(FUNCTIONS[loss](model(X), y).item(), abs=1e-6)


@pytest.mark.parametrize("loss", list(FUNCTIONS))
def test_a_larger_head_is_recovered_from_its_outputs(loss):
    dense, x = mlp(40, 20), torch.randn(300, 40)
    dense[0].weight.data = tso.TopK(320).project(dense[0].weight.data) * 5
    model, _ = pruned(dense, "0", [x], 320, loss=loss)
    torch.testing.assert_close(model[0].weight, dense[0].weight, atol=0.05, rtol=0)


def test_separable_binary_labels_in_any_form_give_a_moderate_fit():
    dense, y = mlp(8, 1), X[:, 2] > 1
    model, report = pruned(dense, "0", [(X, y)], tso.Groups(1, dim=1), loss="bce")
    assert model[0].weight.nonzero().tolist() == [[0, 2]]
    assert report["0"].after > math.log(2) / len(X)  # one guessed row; without a ridge, it vanishes
    assert report.scores["accuracy"][1] > 0.97
    for form in (y.long(), y.float()[:, None], y.numpy(), y.tolist()):
        same_state(pruned(dense, "0", [(X, form)], tso.Groups(1, dim=1), loss="bce")[0], model)


@pytest.mark.parametrize(
    "constraint",
    [tso.PerGroup(2, dim=0), tso.Groups(3, dim=1), tso.NM(1, 4), tso.TopK(5, lower=0, upper=2)],
    ids=repr,
)
def test_any_constraint(constraint):
    model, report = pruned(mlp(8, 3), "0", [(X, LABELS)], constraint)
    assert constraint.contains(model[0].weight) and report.scores["accuracy"][1] > 0.85


def test_a_full_budget_is_ridge_regression_in_closed_form():
    x, y = X.double(), SCORES.double().sin()
    model, _ = pruned(nn.Linear(8, 3, bias=False).double(), "", [(x, y)], 24, loss="mse", l2=0.1)
    expected = torch.linalg.solve(x.T @ x / 150 + 0.1 * torch.eye(8), x.T @ y / 150).T
    torch.testing.assert_close(model.weight, expected)


@pytest.mark.parametrize("loss", list(FUNCTIONS))
def test_without_targets_it_fits_the_dense_outputs(loss):
    dense = mlp(8, 3)
    with torch.no_grad():
        dense[0].weight.copy_(tso.PerGroup(1, dim=0).project(dense[0].weight) * 3)
    model, _ = pruned(dense, "0", X.split(64), 3, loss=loss)
    torch.testing.assert_close(model[0].weight, dense[0].weight, atol=0.02, rtol=0)
    y = F.one_hot(LABELS).float()
    same_state(pruned(dense, "0", [(X, y)], 3, loss=loss, distill=True)[0], model, 1e-3)


def test_the_backbone_runs_once_and_validation_only_reports():
    model, rows = mlp(8, 10, 3), []
    alone, _ = pruned(model, "2", [(X[:100], LABELS[:100])], 6)
    dense = copy.deepcopy(model)
    model[0].register_forward_hook(lambda module, args, output: rows.append(len(output)))
    held_out = [(X[100:], LABELS[100:])]
    report = brief.head(model, "2", iter([(X[:100], LABELS[:100])]), 6, validation=held_out)
    assert rows == [100, 50]
    same_state(model, alone)
    same_state(model[0], dense[0])
    expected = [
        (m(X[100:]).argmax(1) == LABELS[100:]).float().mean().item() for m in (dense, model)
    ]
    assert report.scores["validation accuracy"] == pytest.approx(tuple(expected))
    assert "validation accuracy: " in str(report)


def test_padding_and_ignored_labels_play_no_part():
    dense, (ids, mask) = Tagger().double().eval(), sentences()
    labels = (ids % 3).masked_fill(ids == 7, -100)
    model, _ = pruned(
        dense, "out", [{"input_ids": ids, "attention_mask": mask, "labels": labels}], 6
    )
    real = (mask == 1) & (ids != 7)
    features = dense.block(dense.embed(ids), src_key_padding_mask=mask == 0)[real]
    same_state(model.out, pruned(dense.out, "", [(features, labels[real])], 6)[0], 1e-6)


@pytest.mark.parametrize("dtype, l2", [(torch.float32, None), (torch.bfloat16, 1e-3)])
def test_dtype_and_device(dtype, l2, device):
    model = mlp(8, 3).to(device, dtype)
    with device_guard(), torch.inference_mode():
        report = brief.head(model, "0", [(X, LABELS)], 4, l2=l2)
    assert model[0].weight.dtype == dtype and model[0].weight.count_nonzero() == 4
    assert report.scores["accuracy"][1] > 0.85


def test_curve():
    model = mlp(8, 3)
    with unchanged(model):
        curve = brief.head_curve(model, "0", iter([(X, LABELS)]), [3, 0, 1], validation=[X])
    assert curve.sizes == (0, 1, 3) and len(str(curve).splitlines()) == 5
    assert curve.dense["validation agreement"] == 1
    assert list(curve.scores["loss"]) == sorted(curve.scores["loss"], reverse=True)
    for k, loss in zip(curve.sizes, curve.scores["loss"], strict=True):
        model[0].load_state_dict(curve[k])
        assert model[0].weight.count_nonzero() == k
        assert F.cross_entropy(model(X), LABELS).item() == pytest.approx(loss)
    with pytest.raises(KeyError, match=r"sizes are \[0, 1, 3\]"):
        curve[2]
    ax = curve.plot(pytest.importorskip("matplotlib.figure").Figure().subplots())
    assert tuple(ax.lines[0].get_ydata()) == curve.scores["accuracy"]


def test_a_curve_over_whole_features():
    curve = brief.head_curve(mlp(8, 3), "0", [(X, LABELS)], [2], constraint=tso.Groups(1, dim=1))
    assert curve[2]["weight"].any(0).sum() == 2


@pytest.mark.parametrize(
    "name, batches, options, message",
    [
        ("fcc", [X], {}, "did you mean 'fc'"),
        ("*", [X], {}, "matches 2 layers"),
        ("idle", [X], {}, "does not call layer 'idle'"),
        ("fc", [], {}, "batches is empty"),
        ("fc", [X], {"validation": []}, "validation is empty"),
        ("fc", [X / 0], {}, "inputs of layer 'fc' hold NaN"),
        ("fc", [X], {"loss": "hinge"}, "loss must be one of"),
        ("fc", [X], {"l2": -1}, "l2"),
        ("fc", [(X, LABELS + 1)], {}, "class indices from 0 to 2"),
        ("fc", [(X, LABELS / 2)], {}, "class indices"),
        ("fc", [(X, LABELS * 0 - 100)], {}, "no rows but padding"),
        ("fc", [(X, LABELS[:9])], {}, r"shape \(9,\), but the head's output"),
        ("fc", [(X, SCORES)], {}, "rows of probabilities"),
        ("fc", [(X, SCORES)], {"loss": "bce"}, r"lie in \[0, 1\]"),
        ("fc", [(X, SCORES / 0)], {"loss": "mse"}, "targets.* finite"),
        ("fc", [(X, LABELS), X], {}, "only some of batches have targets"),
    ],
)
def test_errors(name, batches, options, message):
    model = Wired(lambda m, x: m.fc(x), fc=nn.Linear(8, 3), idle=nn.Linear(8, 3))
    with unchanged(model), pytest.raises(ValueError, match=message):
        brief.head(model, name, batches, 3, **options)


def test_tied_and_masked_heads_are_refused():
    model = nn.Sequential(nn.Embedding(5, 4), nn.Linear(4, 5))
    model[1].weight = model[0].weight
    with pytest.raises(ValueError, match="tied to '0'"):
        brief.head(model, "1", [torch.arange(5)], 3)
    with pytest.raises(ValueError, match=r"prune\.remove"):
        brief.head(torch_prune.identity(nn.Linear(8, 3), "weight"), "", [X], 3)
