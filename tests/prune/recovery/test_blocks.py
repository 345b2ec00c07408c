"""Recovery block by block, and what it holds on the device."""

import itertools

import pytest
import torch
from torch import nn

from tests.prune.architectures import pretrained
from tests.prune.models import Wired, correlated, mlp, same_state
from tests.prune.recovery.students import X, error, mean_divergence, same_zeros, thinned, tokens
from tests.simulated_device import SimulatedDevice
from torchsparse_opt import prune
from torchsparse_opt.prune.recovery.stages import align


class Block(nn.Module):
    def __init__(self, width, seed):
        super().__init__()
        self.net = mlp(width, 2 * width, width, seed=seed)

    def forward(self, x):
        return x + self.net(x)


def residual(depth, width=16):
    return nn.Sequential(*(Block(width, seed) for seed in range(depth)))


def test_each_block_of_a_language_model_is_a_stage():
    teacher = pretrained("llama", num_hidden_layers=3)
    model, (unseen, *batches) = thinned(teacher), tokens(17)
    before = mean_divergence(model, teacher, unseen)
    with same_zeros(model):
        report = prune.recover(model, teacher, batches, blockwise=True)
    assert [row.name for row in report] == [f"model.layers.{i}" for i in range(3)]
    assert all(row.after < row.before for row in report)
    held_out = mean_divergence(model, teacher, batches[-1])
    assert report.scores["held-out loss"][1] == pytest.approx(held_out, rel=1e-3)
    assert mean_divergence(model, teacher, unseen) < 0.8 * before


@pytest.mark.parametrize("kept", [(0, 3, 4), (1, 2, 4), (0, 2, 3)])
def test_the_blocks_that_remain_are_paired_with_their_originals(kept):
    teacher, batches = residual(5), X.split(64)
    model = thinned(nn.Sequential(*(teacher[i] for i in kept)), 0.3)
    before = error(model, teacher, X)
    report = prune.recover(model, teacher, batches, blockwise=True)
    for place in 0, 1:  # a block's error is that of the recovered model up to there
        x = torch.cat([batches[8], batches[18]])  # the last batch is only a remainder
        wanted = teacher[: kept[place] + 1]
        squared = (model[: place + 1](x) - wanted(x)).square().mean()
        expected = squared / wanted(batches[8]).var(correction=0)
        assert report.layers[place].after == pytest.approx(expected.item(), rel=1e-3)
    assert error(model, teacher, X) < before / 2


@pytest.mark.parametrize("blockwise", [False, True])
def test_a_model_that_structured_has_taken_a_block_from(blockwise):
    teacher, (unseen, *batches) = pretrained("gpt2", num_hidden_layers=3), tokens(9)
    model = prune.structured(teacher, batches[:2], {"blocks": 0.34})
    before = mean_divergence(model, teacher, unseen)
    report = prune.recover(model, teacher, batches, blockwise=blockwise)
    assert len(report.layers) == (2 if blockwise else 1)
    assert mean_divergence(model, teacher, unseen) < 0.8 * before


def test_align_agrees_with_enumeration():
    for similarity in torch.randn(5, 3, 6, generator=torch.Generator().manual_seed(0)):
        choices = map(list, itertools.combinations(range(6), 3))
        assert align(similarity.tolist()) == max(
            choices, key=lambda x: similarity[range(3), x].sum()
        )


def test_the_peak_stays_within_a_device_that_the_whole_model_would_overflow():
    def run(depth, **options):
        teacher, x = residual(depth, 64), correlated(64, 64)
        model = thinned(teacher)
        before = error(model, teacher, x)
        with SimulatedDevice(memory=800_000) as device:
            prune.recover(model, teacher, x.split(16), device="cuda", **options)
            assert not any(p.is_cuda for each in (model, teacher) for p in each.parameters())
        assert error(model, teacher, x) < before
        return device.peak

    shallow, deep = run(3), run(9)
    assert deep - shallow < sum(p.nbytes for p in Block(64, 0).parameters())
    assert deep < 800_000 < run(9, blockwise=False) / 2


@pytest.mark.parametrize("blockwise", [False, True])
def test_a_model_on_the_host_gets_the_same_weights(blockwise):
    teacher = pretrained("gpt2", vocab_size=9000)
    model, expected = thinned(teacher), thinned(teacher)
    prune.recover(expected, teacher, tokens(3), blockwise=blockwise)
    with SimulatedDevice():
        prune.recover(model, teacher, tokens(3), device="cuda", blockwise=blockwise)
    assert mean_divergence(model, expected, tokens(1)[0]) < 1e-6


@pytest.mark.parametrize("blockwise", [False, True])
def test_the_teacher_is_computed_about_once_whatever_the_epochs(blockwise):
    teacher, calls = residual(3), []
    model = thinned(teacher)
    teacher[1].net.register_forward_hook(lambda *_: calls.append(None))
    prune.recover(model, teacher, X[:320].split(8), epochs=2, blockwise=blockwise)
    assert 40 <= len(calls) < 60


def test_blocks_with_side_effects_are_run_from_the_start():
    class Noting(Block):
        def forward(self, x, notes):
            notes.append(self.net(x))
            return x + notes[-1] + notes[0]

    class Passing(Block):
        def forward(self, x, first=None):
            first = self.net(x) if first is None else first
            return x + self.net(x) + first, first

    def noted(self, x):
        notes = []
        for block in self.blocks:
            x = block(x, notes)
        return x

    def passed(self, x):
        first = None
        for block in self.blocks:
            x, first = block(x, first)
        return x

    models = []
    for wiring, kind in (noted, Noting), (passed, Passing):
        teacher = Wired(wiring, blocks=nn.ModuleList(kind(16, seed) for seed in range(3)))
        models.append(thinned(teacher))
        prune.recover(models[-1], teacher, X[:256].split(32), blockwise=True)
    same_state(*models, 1e-4)
    assert error(models[1], teacher, X) < error(thinned(teacher), teacher, X)
