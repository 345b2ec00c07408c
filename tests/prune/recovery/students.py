"""Teachers, their pruned copies, and how far they are apart."""

import copy
from contextlib import contextmanager

import torch
import torch.nn.functional as F
from torch import nn

from tests.prune.models import correlated, distance, mlp

X = correlated(1224, 16)


def thinned(teacher, sparsity=0.6):
    """A copy without the smallest weights of each matrix, embeddings aside."""
    model = copy.deepcopy(teacher)
    tables = {id(x.weight) for x in model.modules() if isinstance(x, nn.Embedding)}
    for name, p in model.named_parameters():
        if p.ndim > 1 and id(p) not in tables and "lm_head" not in name:
            p.data[p.abs() <= p.abs().quantile(sparsity)] = 0
    return model


def pair():
    teacher = mlp(16, 32, 32, 4)
    return thinned(teacher), teacher


def tokens(batches, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return list(torch.randint(3, 12, (batches, 8, 8), generator=generator))


@torch.no_grad()
def error(model, teacher, x):
    return distance(model(x), teacher(x))


@torch.no_grad()
def mean_divergence(model, teacher, *args, **kwargs):
    own, theirs = (x(*args, **kwargs).logits.flatten(0, 1).double() for x in (model, teacher))
    return float(F.kl_div(own.log_softmax(-1), theirs.softmax(-1), reduction="batchmean"))


@contextmanager
def same_zeros(model):
    before = [p == 0 for p in model.parameters()]
    yield
    assert all((p == 0).equal(zeros) for p, zeros in zip(model.parameters(), before, strict=True))
