"""Rare classes and labels under a shared budget."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torchsparse_opt as tso
from tests.guards import device_guard
from tests.prune.heads import brief

COUNTS = torch.tensor([150, 150, 150, 12])
CLASSES = torch.repeat_interleave(COUNTS)
# Two features tell of each common class, and one of the rare one, which is the last.
MEANS = torch.block_diag(*[torch.full((1, 2), 1.2)] * 3, torch.full((1, 1), 3.0))


def rows(seed):
    return MEANS[CLASSES] + torch.randn(
        len(CLASSES), 7, generator=torch.Generator().manual_seed(seed)
    )


def bayes_head():
    head, bias = nn.Linear(7, 4), COUNTS.log() - MEANS.square().sum(1) / 2
    head.load_state_dict({"weight": MEANS, "bias": bias})
    return head


def recalls(head):
    right = torch.cat([head(rows(seed)).argmax(1) == CLASSES for seed in range(10, 20)])
    return CLASSES.repeat(10).bincount(right.float()) / (10 * COUNTS)


@pytest.mark.parametrize("budget", [tso.TopK(4), tso.Groups(4, dim=1)])
def test_a_rare_class_is_kept_unless_the_caller_sets_the_weights(budget, device):
    head, plain, batches = bayes_head().to(device), bayes_head(), [(rows(0), CLASSES)]
    with device_guard():
        brief.head(head, "", batches, budget, l2=1e-3)
    assert budget.contains(head.weight)
    with pytest.warns(UserWarning, match="never predicts these classes: 3"):
        brief.head(plain, "", batches, budget, l2=1e-3, loss=nn.CrossEntropyLoss(torch.ones(4)))
    kept, lost = recalls(head.cpu()), recalls(plain)
    assert kept[3] > 0.4 and kept.mean() > lost.mean()


def test_a_rare_label_is_kept():
    head, batches = bayes_head(), [(rows(0), F.one_hot(CLASSES).float())]
    weighted = nn.BCEWithLogitsLoss(torch.ones(4))
    with pytest.warns(UserWarning, match="5 weights for 4 labels.* these labels: 3"):
        brief.head(bayes_head(), "", batches, 5, loss=weighted, l2=1e-3)
    brief.head(head, "", batches, 5, loss="bce", l2=1e-3)
    assert (head(rows(1))[CLASSES == 3, 3] > 0).float().mean() > 0.5


def test_a_curve_shows_which_budget_keeps_every_class():
    curve = brief.head_curve(bayes_head(), "", [(rows(0), CLASSES)], [0, 2, 5], l2=1e-3)
    assert curve.scores["lost"] == (3, 1, 0) and curve.dense["lost"] == 0
