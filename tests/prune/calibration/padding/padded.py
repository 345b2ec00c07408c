"""One set of sequences under several paddings, and the check that pruning is blind to them."""

import copy
from typing import NamedTuple

import torch

import torchsparse_opt as tso
from torchsparse_opt import prune


class Style(NamedTuple):
    """How sequences are padded."""

    width: int
    token: int = 0
    left: bool = False


def padded(style, count=16, longest=8, seed=0):
    """Token ids from 5 to 29, and where they are real. Only the padding depends on the style."""
    generator = torch.Generator().manual_seed(seed)
    lengths = torch.randint(3, longest + 1, (count, 1), generator=generator)
    real = torch.arange(longest) < lengths
    tokens = torch.randint(5, 30, real.shape, generator=generator)[real]
    real = torch.arange(style.width) < lengths
    real = real.flip(1) if style.left else real
    return torch.full(real.shape, style.token).masked_scatter(real, tokens), real


def one_by_one(**sizes):
    """The sequences of `padded`, each as a batch of its own."""
    ids, real = padded(Style(sizes.get("longest", 8)), **sizes)
    return [row[kept][None] for row, kept in zip(ids, real, strict=True)]


def noise(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(1))


def assert_pruned_alike(dense, *calibrations, constraint=None, **options):
    """Each list of batches gives the same weights, from the same number of rows.

    The solver is brief, but ends with an exact refit, which shows any row too many or too few.
    """
    options["solver"] = tso.HTP()
    found = []
    for batches in calibrations:
        model = copy.deepcopy(dense)
        report = prune.layers(model, batches, constraint or tso.TopK(sparsity=0.5), **options)
        found.append((model.state_dict(), {x.name: (x.note, x.damping) for x in report}))
    for state, rows in found[1:]:
        assert rows == found[0][1]
        torch.testing.assert_close(state, found[0][0], atol=1e-4, rtol=1e-3)
    return report
