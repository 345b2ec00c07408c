"""Classes that the dense head knows and the batches lack."""

import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torchsparse_opt as tso
from tests.guards import device_guard
from tests.prune.heads import brief
from tests.prune.models import Wired, unchanged

GENERATOR = torch.Generator().manual_seed(0)
CENTERS = 1.5 * torch.randn(5, 16, generator=GENERATOR)
LABELS = torch.arange(5).repeat_interleave(50)  # sorted by class
X = CENTERS[LABELS] + torch.randn(250, 16, generator=GENERATOR)
ONE_HOT = F.one_hot(LABELS).float()
WEIGHT = torch.tensor([1.0, 2.0, 0.5, 3.0, 0.0])


def bayes_head():
    head = nn.Linear(16, 5)
    head.load_state_dict({"weight": CENTERS, "bias": -CENTERS.square().sum(1) / 2})
    return head


def least_recall(model):
    return (model(X).argmax(1) == LABELS).view(5, 50).float().mean(1).min()


@pytest.mark.parametrize("rows", [200, 103, 50], ids=["one", "many", "all but one"])
@pytest.mark.parametrize(
    "y, options",
    [
        (LABELS, {}),
        (ONE_HOT, {}),
        (None, {}),
        (LABELS, {"distill": True}),
        (LABELS, {"loss": nn.CrossEntropyLoss(WEIGHT, label_smoothing=0.1)}),
        (LABELS, {"loss": nn.MultiMarginLoss()}),
        (ONE_HOT, {"loss": lambda a, b: -(b * a.log_softmax(1)).sum(1)}),
    ],
)
def test_missing_classes_are_kept(y, options, rows):
    head, parts = bayes_head(), torch.arange(rows).split(40)
    batches = [X[part] if y is None else (X[part], y[part]) for part in parts]
    (row,) = brief.head(head, "", batches, 40, **options)
    assert least_recall(head) > 0.85 and "synthetic rows" in row.note


def test_scores_are_of_the_real_rows_and_the_ignored_class_is_not_missing():
    head, loss = bayes_head(), nn.CrossEntropyLoss(ignore_index=4)
    assert not brief.head(bayes_head(), "", [(X, LABELS)], 40, loss=loss)[""].note
    (row,) = brief.head(head, "", [(X[50:], LABELS[50:])], 40, loss=loss)
    assert row.after == pytest.approx(loss(head(X[50:]), LABELS[50:]).item(), rel=1e-4)
    assert (head(X[:50]).argmax(1) == 0).float().mean() > 0.85


def test_under_a_temperature_on_any_device(device):
    model = Wired(lambda m, x: 10 * m.fc(x), fc=bayes_head().requires_grad_(False))
    for parameter in model.parameters():
        parameter /= 10
    model.to(device)
    with device_guard():
        brief.head(model, "fc", [(X[:100], LABELS[:100])], 80, l2=tso.StandardizedRidge(1e-2))
    assert least_recall(model.cpu()) > 0.85


@pytest.mark.parametrize(
    "loss",
    [
        "bce",
        nn.BCEWithLogitsLoss(pos_weight=torch.tensor(2.0)),
        lambda a, b: F.softplus(a) - a * b,
    ],
)
@pytest.mark.parametrize("outputs, value", [(1, True), (3, False), (3, True)])
def test_an_output_with_one_value_keeps_the_other(loss, outputs, value):
    x = torch.randn(300, 6, generator=torch.Generator().manual_seed(1))
    x[:, :3] += 2 * x[:, :3].sign()
    head, y = nn.Linear(6, outputs), x[:, :outputs] > 0
    head.load_state_dict({"weight": 3 * torch.eye(outputs, 6), "bias": torch.zeros(outputs)})
    seen = y[:, 0] == value
    brief.head(head, "", [(x[seen], y[seen].float())], outputs, loss=loss)
    assert ((head(x) > 0) == y).float().mean(0).min() > 0.97


def test_rare_classes_keep_the_probability_that_the_dense_head_gives_them():
    torch.manual_seed(0)
    head, y = nn.Linear(16, 9), LABELS.clone()
    y[:3] = torch.tensor([5, 6, 7])  # with so many that occur once, class 8 is missing by chance
    head.bias.data[5:] = -4
    dense = copy.deepcopy(head)
    assert not brief.head(head, "", [(X, y)], 40)[""].note
    before, after = (model(X).softmax(1)[:, 8].mean().item() for model in (dense, head))
    assert after == pytest.approx(before, rel=0.1)


def test_a_loss_that_does_not_take_logits_cannot_keep_a_missing_class():
    head = bayes_head()
    with unchanged(head), pytest.raises(ValueError, match="the batches lack a class"):
        brief.head_curve(head, "", [(X[:200], ONE_HOT[:200])], [40], loss=nn.HuberLoss())
