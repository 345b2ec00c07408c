"""Small models and checks that the pruning tests share."""

import copy
from contextlib import contextmanager
from itertools import pairwise

import torch
from torch import nn


def mlp(*widths, seed=0):
    torch.manual_seed(seed)
    pairs = pairwise(widths)
    return nn.Sequential(*[m for pair in pairs for m in (nn.Linear(*pair), nn.ReLU())][:-1])


def correlated(rows, width, seed=0):
    generator = torch.Generator().manual_seed(seed)
    mixing = torch.randn(3, width, generator=generator)
    noise = torch.randn(rows, width, generator=generator)
    return torch.randn(rows, 3, generator=generator) @ mixing + 0.3 * noise + 1


def distance(a, b):
    return float((a - b).detach().square().sum() / b.detach().square().sum())


def same_state(a, b, tol=0.0):
    torch.testing.assert_close(a.state_dict(), b.state_dict(), rtol=tol, atol=tol)


def traces(model):
    """Everything on the modules that a pruning call might leave behind."""
    return [
        (m.training, len(m._forward_hooks), len(m._forward_pre_hooks), sorted(vars(m)))
        for m in model.modules()
    ]


@contextmanager
def unchanged(model):
    state, before = copy.deepcopy(model.state_dict()), traces(model)
    yield
    torch.testing.assert_close(model.state_dict(), state, rtol=0, atol=0, equal_nan=True)
    assert traces(model) == before


class Wired(nn.Module):
    """A model from its modules and a function of (self, x)."""

    def __init__(self, wiring, **modules):
        super().__init__()
        self.wiring = wiring
        for name, module in modules.items():
            self.add_module(name, module)

    def forward(self, x):
        return self.wiring(self, x)


class Tagger(nn.Module):
    """Takes its inputs as a Hugging Face model does."""

    def __init__(self, batch_first=True):
        super().__init__()
        torch.manual_seed(0)
        self.embed = nn.Embedding(20, 8)
        self.block = nn.TransformerEncoderLayer(8, 2, 16, batch_first=batch_first)
        self.out = nn.Linear(8, 3)

    def forward(self, input_ids=None, attention_mask=None):
        padding = None if attention_mask is None else attention_mask == 0
        x = self.embed(input_ids)
        if self.block.self_attn.batch_first:
            return self.out(self.block(x, src_key_padding_mask=padding))
        return self.out(self.block(x.transpose(0, 1), src_key_padding_mask=padding))


def sentences(rows=12, length=12, seed=0):
    generator = torch.Generator().manual_seed(seed)
    mask = torch.arange(length) < torch.randint(3, length, (rows, 1), generator=generator)
    return torch.randint(20, (rows, length), generator=generator), mask.long()
