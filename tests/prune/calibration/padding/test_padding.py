"""How a batch is padded does not change a pruned model that is written by hand."""

import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import rnn

import torchsparse_opt as tso
from tests.prune.calibration.padding.padded import (
    Style,
    assert_pruned_alike,
    noise,
    one_by_one,
    padded,
)
from tests.prune.models import Tagger, same_state
from tests.simulated_device import SimulatedDevice
from torchsparse_opt import prune

STYLES = Style(16, token=1), Style(8, left=True)  # as wide as the batch is long, and the features


class Net(nn.Module):
    """Embeds tokens, and hands them to a function of (self, embeddings, real positions)."""

    def __init__(self, body, **modules):
        super().__init__()
        torch.manual_seed(0)
        self.body, self.embed = body, nn.Embedding(32, 8)
        self.a, self.b = nn.Linear(8, 8), nn.Linear(8, 8)
        for name, module in modules.items():
            self.add_module(name, module)
        self.double()

    def forward(self, ids, attention_mask=None):
        real = torch.ones_like(ids, dtype=torch.bool) if attention_mask is None else attention_mask
        return self.body(self, self.embed(ids), real)


def attend(self, x, real):
    scores = (self.a(x) @ x.mT / 4).masked_fill(~real[:, None], -1e9)
    return self.b(scores.softmax(-1) @ x)


def pool(self, x, real):
    return self.b((self.a(x).tanh() * real[..., None]).sum(1) / real.sum(1, keepdim=True))


def zero_in_place(self, x, real):
    x = self.a(x)
    x[~real] = 0
    return self.b(x.flatten(0, 1).cos())


def unpad(self, x, real):
    index = real.flatten().nonzero()[:, 0]
    out = torch.zeros(real.numel(), 8, dtype=x.dtype)
    out[index] = self.a(x.flatten(0, 1)[index])
    return self.b(out)


def append_features(self, x, real):
    return self.b(torch.cat([self.a(x)[..., :6], x.new_ones(*real.shape, 2)], -1))


def prepend_a_token(self, x, real):
    x = torch.cat([x.new_ones(len(x), 1, 8), x], 1)
    return attend(self, x, F.pad(real, (1, 0), value=True))


def convolve(self, x, real):
    x = self.same((x * real[..., None]).mT) * real[:, None]
    return self.b(self.causal(F.pad(x, (2, 0))).mT)


def recur(self, x, real):
    packed = rnn.pack_padded_sequence(self.a(x), real.sum(1), True, enforce_sorted=False)
    return self.b(rnn.pad_packed_sequence(self.gru(packed)[0], True)[0])


@pytest.mark.parametrize(
    "body", [attend, pool, zero_in_place, unpad, append_features, prepend_a_token, convolve, recur]
)
def test_padding_is_followed_through(body):
    convolutions = {"same": nn.Conv1d(8, 8, 3, padding="same"), "causal": nn.Conv1d(8, 8, 3)}
    dense = Net(body, **convolutions, gru=nn.GRU(8, 4, bidirectional=True))
    styles = STYLES[:1] if body is recur else STYLES
    assert_pruned_alike(dense, one_by_one(), *([padded(style)] for style in styles))


def test_a_position_that_stands_for_its_example_is_data_even_in_the_padding():
    dense, (ids, real) = Net(lambda m, x, real: m.b(x.cumsum(1)[:, -1])), padded(Style(9))
    assert_pruned_alike(dense, [ids], [(ids, real)], layers="b")


def test_a_state_that_is_carried_through_the_padding_is_data():
    def step_by_step(self, x, real):
        state = x.new_zeros(len(x), 8)
        for step, gate in zip(x.unbind(1), real.double().T[..., None], strict=True):
            state = gate * (self.a(step) + state).tanh() + (1 - gate) * state
        return self.b(state)

    assert_pruned_alike(Net(step_by_step), one_by_one(), [padded(Style(9))])


def test_a_list_of_experts():
    def route(self, x, real):
        x = attend(self, x, real).flatten(0, 1)
        chosen, out = x[:, :3].topk(2).indices, torch.zeros_like(x)
        for number, expert in enumerate(self.experts):
            rows = torch.where(chosen == number)[0]
            out.index_add_(0, rows, expert(x[rows]))
        return self.last(out)

    experts = nn.ModuleList(nn.Linear(8, 8) for _ in range(3))
    dense = Net(route, experts=experts, last=nn.Linear(8, 4))
    assert_pruned_alike(dense, *([padded(style)] for style in STYLES))


@pytest.mark.parametrize("true_is_real", [True, False])
@pytest.mark.parametrize("body", [attend, pool])
def test_the_model_shows_what_an_argument_called_mask_means(body, true_is_real):
    class Masked(Net):
        def forward(self, ids, mask=None):
            return super().forward(ids, None if mask is None else mask == true_is_real)

    forms = [[(ids, real == true_is_real)] for ids, real in map(padded, (*STYLES, Style(12)))]
    assert_pruned_alike(Masked(body), one_by_one(), *forms)


class Counted(Net):
    def forward(self, ids, lengths=None):
        lengths = torch.as_tensor([ids.shape[1]] if lengths is None else lengths)
        return super().forward(ids, torch.arange(ids.shape[1]) < lengths[:, None])


@pytest.mark.parametrize("body", [attend, pool, recur])
def test_lengths_in_a_tensor_or_a_list(body):
    (ids, real), (wide, _) = padded(Style(8, token=1)), padded(Style(16))
    forms = [{"ids": ids, "lengths": real.sum(1)}], [{"ids": wide, "lengths": real.sum(1).tolist()}]
    assert_pruned_alike(Counted(body, gru=nn.GRU(8, 4, bidirectional=True)), one_by_one(), *forms)


def test_lengths_under_any_name_find_the_axis_of_time():
    class Frames(Net):
        def forward(self, x, n):
            return attend(self, x.mT, torch.arange(x.shape[2]) < n[:, None])

    x, n = noise(16, 8, 8), padded(Style(8))[1].sum(1)
    alone = [(row[None, :, :length], length[None]) for row, length in zip(x, n, strict=True)]
    assert_pruned_alike(Frames(None), alone, [(x, n)])


def test_numbers_that_could_be_lengths_are_not_if_they_hide_nothing():
    class Conditional(Net):
        def forward(self, ids, kind):
            return self.b(self.a(self.embed(ids) + self.embed(kind.long())[:, None]).cumsum(1))

    ids, kind = padded(Style(8))[0] + torch.arange(8), torch.arange(16) % 7 + 1
    assert_pruned_alike(Conditional(None), [(ids % 32, kind.double())], [(ids % 32, kind)])


@pytest.mark.parametrize("body", [attend, pool])
def test_a_token_from_which_the_model_makes_its_mask(body):
    class Plain(Net):
        def forward(self, ids):
            return super().forward(ids, ids != 1)

    forms = [[padded(style)[0]] for style in (Style(16, 1), Style(8, 1, left=True))]
    assert_pruned_alike(Plain(body), one_by_one(), *forms)


def test_the_last_segment_of_a_causal_model_is_data():
    class Segmented(Net):
        def forward(self, ids, segments):
            return self.b((self.embed(ids) + self.embed(segments.long())).cumsum(1))

    ids, segments = (noise(16, 8).abs() * 100).long() % 30, (~padded(Style(8))[1]).long()
    assert_pruned_alike(Segmented(None), [(ids, segments.double())], [(ids, segments)], layers="b")


def test_a_padding_token_that_the_model_attends_to_is_data():
    ids, dense = padded(Style(10))[0], Net(attend)
    dense.embed.padding_idx = 0
    assert_pruned_alike(dense, [(ids, torch.ones_like(ids, dtype=torch.bool))], [ids])


def test_a_mask_that_selects_outputs_is_not_padding():
    class Scored(Net):
        def forward(self, ids, loss_mask=None):
            out = super().forward(ids)
            return out if loss_mask is None else out * loss_mask[..., None]

    ids, real = padded(Style(8))
    assert_pruned_alike(Scored(attend), [ids], [{"ids": ids, "loss_mask": real}])


def test_a_mask_belongs_to_the_input_that_it_hides():
    class Reader(Net):
        def forward(self, query, context, mask):
            query, context = self.a(self.embed(query)), self.b(self.embed(context))
            return F.scaled_dot_product_attention(query, context, context, mask[:, None])

    query = padded(Style(8, token=9), seed=1)[0]
    assert_pruned_alike(Reader(None), *([(query, *padded(style))] for style in STYLES))


def test_a_mask_for_frames_that_the_model_cuts_itself():
    class Framed(Net):
        def forward(self, signal, attention_mask):
            return attend(self, signal.unflatten(1, (-1, 8)).tanh(), attention_mask)

    forms = [[(noise(32, 8)[ids].flatten(1), real)] for ids, real in map(padded, STYLES)]
    assert_pruned_alike(Framed(None), *forms)


@pytest.mark.filterwarnings("ignore:enable_nested_tensor")
@pytest.mark.parametrize("batch_first", [True, False])
def test_torchs_transformer(batch_first):
    def batch(source, target):
        (src, in_src), (tgt, in_tgt) = padded(source), padded(target, seed=1)
        src, tgt = (noise(32, 8)[ids if batch_first else ids.T] for ids in (src, tgt))
        masks = dict.fromkeys(["src_key_padding_mask", "memory_key_padding_mask"], ~in_src)
        masks["tgt_mask"] = torch.ones(target.width, target.width).triu(1).bool()
        return {"src": src, "tgt": tgt, "tgt_key_padding_mask": ~in_tgt, **masks}

    torch.manual_seed(0)
    dense = nn.Transformer(8, 2, 1, 1, 16, batch_first=batch_first).double()
    assert_pruned_alike(dense, [batch(STYLES[1], Style(9))], [batch(STYLES[0], STYLES[0])])


def test_a_pixel_mask():
    class Backbone(nn.Module):
        def __init__(self):
            super().__init__()
            down, up = nn.Conv2d(3, 4, 2, stride=2), nn.ConvTranspose2d(4, 4, 2, stride=2)
            self.layers = nn.Sequential(down, nn.MaxPool2d(2), up, nn.Conv2d(4, 4, 3))

        def forward(self, pixel_values, pixel_mask=None):
            return self.layers(pixel_values)

    images = [noise(1, 3, 12 + 4 * (i % 3), 24 - 4 * (i % 4)) + i / 9 for i in range(8)]

    def on_canvas(x):
        return F.pad(x, (0, 28 - x.shape[3], 0, 28 - x.shape[2]))

    pixels = torch.cat([on_canvas(x) for x in images])
    mask = torch.cat([on_canvas(torch.ones_like(x))[:, 0] for x in images]).long()
    assert_pruned_alike(Backbone().double(), images, [(pixels, mask)], damping=0.01)


@pytest.mark.parametrize("batch_first", [True, False])
def test_the_same_rows_are_held_out(batch_first):
    sizes = {"count": 64, "longest": 12}
    forms = [
        [(ids % 20, real)]
        for ids, real in (padded(x, **sizes) for x in (Style(12), Style(14, 1, True)))
    ]
    report = assert_pruned_alike(
        Tagger(batch_first).double(), *forms, [x % 20 for x in one_by_one(**sizes)]
    )
    assert len({layer.damping for layer in report}) > 1


def test_one_budget_for_all_layers():
    forms = [[padded(style, seed=seed) for seed in range(3)] for style in STYLES]
    assert_pruned_alike(Net(attend), *forms, scope="global")


def test_on_another_device():
    ids, real = padded(STYLES[0])
    expected, batch = Tagger().double(), (ids % 20, real)
    model = copy.deepcopy(expected)
    prune.layers(expected, [batch], tso.NM(2, 4))
    with SimulatedDevice():
        prune.layers(model, [batch], tso.NM(2, 4), device="cuda")
    same_state(model, expected, 1e-8)


def test_the_padding_survives_the_skipping_of_finished_modules():
    calls, model = [], Net(attend)
    model.embed.forward = lambda ids: calls.append(ids) or model.embed.weight[ids]
    prune.layers(model, [padded(Style(9))], tso.NM(2, 4))
    assert len(calls) == 3  # the trace, then the pruned and the dense model
