import copy
import gc
import weakref
from collections import UserDict

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import parametrizations
from torch.nn.utils import prune as torch_prune
from torch.utils.data import DataLoader, TensorDataset

import torchsparse_opt as tso
from tests.guards import device_guard
from tests.prune.models import (
    Tagger,
    Wired,
    correlated,
    distance,
    mlp,
    same_state,
    sentences,
    unchanged,
)
from torchsparse_opt import prune

HALF = tso.TopK(sparsity=0.5)
X = correlated(120, 8)


def pruned(model, batches, constraint=HALF, *args, **options):
    model = copy.deepcopy(model)
    return model, prune.layers(model, batches, constraint, *args, **options)


@pytest.mark.parametrize("outputs", [4, 16])
def test_each_layer_is_the_least_squares_fit_from_pruned_inputs_to_dense_outputs(outputs):
    dense, x = mlp(8, 12, outputs).double(), X.double()
    model, report = pruned(dense, x.split(50), damping=1e-9)
    inputs, wanted = F.pad(model[:2](x), (0, 1), value=1.0).detach(), dense(x).detach()
    for output, row in enumerate(torch.cat([model[2].weight, model[2].bias[:, None]], 1)):
        A = inputs[:, row != 0]
        best = A @ torch.linalg.pinv(A) @ wanted[:, output]
        torch.testing.assert_close(inputs @ row.detach(), best, atol=1e-6, rtol=0)
    assert report["2"].after == pytest.approx(distance(model(x), wanted))
    assert report["2"].before == pytest.approx(distance(dense[2](model[:2](x)), wanted))
    assert (report["0"].before, report.nonzeros, report.size) == (
        0,
        report.size / 2,
        12 * (8 + outputs),
    )


@pytest.mark.parametrize(
    "constraint",
    [
        tso.TopK(30),
        tso.NM(2, 4),
        tso.PerGroup(3, dim=0),
        tso.Groups(4, dim=1),
        tso.Groups(6, block=(2, 4)),
        tso.TopK(30, lower=0, upper=0.3, keep=[0]),
        tso.TopK(30, radius=1.0),
    ],
    ids=repr,
)
def test_any_constraint_holds_and_the_fit_beats_its_projection(constraint):
    dense = mlp(8, 12)
    model, _ = pruned(dense, [X], constraint)
    assert constraint.contains(model[0].weight)
    projected = F.linear(X, constraint.project(dense[0].weight), dense[0].bias)
    assert distance(model(X), dense(X)) < distance(projected, dense(X)) / 3


@pytest.mark.parametrize(
    "make, shape",
    [
        (lambda: nn.Conv1d(4, 6, 3, stride=2, padding=2, dilation=2), (9, 4, 11)),
        (lambda: nn.Conv1d(4, 6, 3, bias=False), (4, 60)),
        (lambda: nn.Conv2d(4, 6, (3, 2), (1, 2), (1, 0), groups=2), (9, 4, 6, 7)),
        (lambda: nn.Conv2d(4, 4, 3, padding="same", groups=4), (9, 4, 6, 7)),
        (lambda: nn.Conv2d(4, 6, 2, padding="same", padding_mode="reflect"), (9, 4, 6, 7)),
        (lambda: nn.Conv3d(4, 3, 2, padding="valid"), (9, 4, 3, 4, 5)),
        (lambda: nn.ConvTranspose1d(4, 6, 3, 3, 4, 2, bias=False), (4, 60)),
        (lambda: nn.ConvTranspose2d(4, 6, (3, 2), (2, 1), 1, (1, 0), 2, dilation=2), (9, 4, 6, 7)),
        (lambda: nn.ConvTranspose3d(4, 3, 2, stride=2), (9, 4, 3, 4, 5)),
        # Patches that are summed in two pieces, and Gram matrices of several panels.
        (lambda: nn.Conv2d(4, 6, (3, 2), (1, 2), (1, 0), groups=2), (9, 4, 200, 420)),
        (lambda: nn.ConvTranspose2d(4, 6, 3, 2, groups=2), (9, 4, 80, 90)),
        (lambda: nn.Conv2d(120, 4, 3, groups=2), (9, 120, 14, 14)),
    ],
)
def test_convolutions(make, shape):
    torch.manual_seed(0)
    dense, x = make(), torch.randn(shape).cumsum(-1) + 1
    model, report = pruned(dense, [x])
    assert report[""].after == pytest.approx(distance(model(x), dense(x)), rel=1e-3)
    projected = torch.func.functional_call(dense, {"weight": HALF.project(dense.weight)}, x)
    assert HALF.contains(model.weight)
    assert report[""].after < distance(projected, dense(x))


def test_constraints_see_a_convolution_in_its_own_shape():
    dense, x = nn.Conv2d(4, 6, 3), torch.randn(8, 4, 6, 6)
    assert pruned(dense, [x], tso.NM(2, 4))[0].weight.count_nonzero(1).eq(2).all()
    assert pruned(dense, [x], tso.Groups(1, dim=1))[0].weight.any((0, 2, 3)).sum() == 1


def test_a_transposed_convolution_is_seen_outputs_first_and_may_be_given_its_output_size():
    up, x = nn.ConvTranspose2d(8, 6, 3, stride=2, groups=2), torch.randn(8, 8, 5, 5)
    dense = Wired(lambda m, x: m.up(x, output_size=(12, 11)), up=up)
    model, report = pruned(dense, [x], tso.NM(2, 4))
    assert model.up.weight.unflatten(0, (2, 4)).count_nonzero(1).eq(2).all()
    assert report["up"].after == pytest.approx(distance(model(x), dense(x)), rel=1e-3)


def test_every_form_of_batches_gives_the_same_model():
    dense, y = mlp(8, 12, 4), torch.zeros(120)
    expected, _ = pruned(dense, [X])
    forms = [
        X,
        (X, y),
        (part for part in X.split(7)),
        [X[:0], X[:1], X[1:]],
        [X.double().numpy()],
        [X.clone().requires_grad_()],
        [X.view(10, 12, 8)],
        [{"input": X, "labels": y}],
        [(X,)],
        DataLoader(TensorDataset(X, y), 32, shuffle=True),
    ]
    for batches in forms:
        same_state(pruned(dense, batches)[0], expected, 1e-3)


def test_a_tuple_of_two_batches_of_token_ids_is_not_taken_for_a_pair():
    dense, batches = Tagger(), [sentences()[0], sentences(length=9)[0]]
    same_state(pruned(dense, tuple(batches), 9, "out")[0], pruned(dense, batches, 9, "out")[0])


def test_several_inputs():
    class Pair(nn.Module):
        def __init__(self):
            super().__init__()
            self.fc = nn.Linear(8, 4)

        def forward(self, a, b):
            return self.fc(a * b)

    dense, y = Pair(), torch.zeros(120)
    expected, _ = pruned(dense.fc, [X * X.flip(0)])
    a, b = X, X.flip(0)
    for batch in [(a, b), (a, b, y), ((a, b), y), {"a": a, "b": b}, ({"a": a, "b": b}, y)]:
        same_state(pruned(dense, [batch])[0].fc, expected)


@pytest.mark.parametrize("batch_first", [True, False])
def test_padding_plays_no_part(batch_first):
    dense, (ids, mask) = Tagger(batch_first).double(), sentences()  # batch and time are equal
    unpadded = [row[None, : int(real.sum())] for row, real in zip(ids, mask, strict=True)]
    expected, report = pruned(dense, unpadded)
    assert [layer.name for layer in report] == [
        *("block.self_attn.in_proj", "block.self_attn.out_proj"),
        *("block.linear1", "block.linear2", "out"),
    ]
    for batch in [UserDict(input_ids=ids, attention_mask=mask), (ids, mask)]:
        same_state(pruned(dense, [batch])[0], expected, 1e-8)


def test_the_backbone_is_not_computed_again_for_every_layer():
    class Counted(nn.Tanh):
        calls = 0

        def forward(self, x):
            Counted.calls += 1
            return super().forward(x)

    model = nn.Sequential(Counted(), *mlp(*[8] * 7))
    prune.layers(model, X.split(40), HALF)
    assert Counted.calls == 1 + 2 * 3  # the trace, then each batch in the dense and pruned model


def side_effect(self, x):
    self.act(h := self.a(x))  # in place, and its result is dropped
    return self.c(self.b(h))


def skips(self, x):
    h = self.act(self.a(x))
    return self.c(self.b(h) * h + x)


def branching(self, x):
    h = self.a(x)
    return self.c(self.b(self.act(h) if len(x) > 30 else h))


@pytest.mark.parametrize("wiring", [side_effect, skips, branching])
def test_skipping_finished_modules_never_changes_the_result(wiring):
    a, b, c = (mlp(8, 8, seed=seed)[0] for seed in range(3))
    dense = Wired(wiring, c=c, b=b, a=a, act=nn.ReLU(inplace=True))
    model, report = pruned(dense, X.split(50))
    outputs = [torch.cat([m(x) for x in X.split(50)]) for m in (model, dense)]
    assert [layer.name for layer in report] == ["a", "b", "c"]
    assert report["c"].after == pytest.approx(distance(*outputs), rel=1e-3)


def test_layers_that_share_an_input_are_fitted_as_if_alone():
    dense = Wired(lambda m, x: m.q(x)[:, :3] * m.k(x), q=mlp(8, 5), k=mlp(8, 3, seed=1))
    model, _ = pruned(dense, [X])
    same_state(model.q, pruned(dense.q, [X])[0], 1e-4)
    same_state(model.k, pruned(dense.k, [X])[0], 1e-4)


def test_experts_that_only_some_rows_reach():
    def route(self, x):
        h = self.gate(x)
        first = h[:, 0] > h[:, 0].mean() + h[:, 0].std(correction=0)
        return (self.a(h[first]), self.b(h[~first])) if len(x) > 1 else self.b(h)

    dense = Wired(route, gate=mlp(8, 8), a=mlp(8, 4), b=mlp(8, 4))
    _, report = pruned(dense, [X[:1], *X.split(20)], tso.TopK(6))
    assert {layer.name: layer.nonzeros for layer in report} == {"gate.0": 6, "a.0": 6, "b.0": 6}
    assert "depend on the data" in report["a.0"].note


def test_choice_by_name_pattern_and_budget():
    dense = nn.Sequential(mlp(8, 8, 8), mlp(8, 8, 4))

    def counts(*args):
        model, report = pruned(dense, [X], *args)
        for name in {"0.0", "0.2", "1.0", "1.2"} - {layer.name for layer in report}:
            same_state(model.get_submodule(name), dense.get_submodule(name))
        return {x.name: int(model.get_submodule(x.name).weight.count_nonzero()) for x in report}

    assert counts(5, "1.0") == {"1.0": 5}
    assert counts(5, ["*.2", "0"]) == {"0.0": 5, "0.2": 5, "1.2": 5}
    assert counts({"*": 9, "0.2": tso.NM(1, 4), "1": None}) == {"0.0": 9, "0.2": 16}
    assert counts({"0.0": 0, "1.2": 999}) == {"0.0": 0, "1.2": 32}


def test_what_cannot_be_pruned_is_named():
    def wiring(self, x):
        h = self.rnn(self.normed(self.masked(self.plain(x))))
        return self.decoder(h @ self.direct.weight)

    names = ("plain", "masked", "normed", "direct", "unused", "decoder")
    layers = {name: nn.Linear(8, 8) for name in names}
    model = Wired(wiring, **layers, rnn=nn.RNNCell(8, 8), embed=nn.Embedding(8, 8))
    torch_prune.l1_unstructured(model.masked, "weight", 3)
    parametrizations.weight_norm(model.normed)
    model.decoder.weight = model.embed.weight
    before = copy.deepcopy(model.state_dict())
    report = prune.layers(model, [X], HALF)
    reasons = {"masked": "masked", "normed": "parametrized", "direct": "other than by calling"}
    reasons |= {"unused": "no row", "decoder": "tied to that of 'embed'"}
    reasons |= dict.fromkeys(["rnn.weight_ih", "rnn.weight_hh"], "not supported")
    assert report.skipped.keys() == reasons.keys()
    assert all(word in report.skipped[name] for name, word in reasons.items())
    assert all(f"skipped {name}: " in str(report) for name in reasons)
    changed = {key for key, value in model.state_dict().items() if not value.equal(before[key])}
    assert changed == {"plain.weight", "plain.bias"}


def test_a_shared_weight_is_fitted_once_on_all_its_inputs():
    dense = Wired(lambda m, x: (m.a(x[:60]), m.b(x[60:] * 3)), a=mlp(8, 8)[0], b=nn.Linear(8, 8))
    dense.b.weight = dense.a.weight
    model, report = pruned(dense, [X])
    alone = nn.Linear(8, 8, bias=False)
    alone.weight = dense.a.weight
    expected, _ = pruned(alone, [X[:60], X[60:] * 3])
    assert model.a.weight is model.b.weight and model.a.bias.equal(dense.a.bias)
    torch.testing.assert_close(model.a.weight, expected.weight)
    assert report.size == 64 and "shares its weight with b" in str(report)
    with pytest.raises(ValueError, match="different budgets"):
        prune.layers(dense, [X], {"a": 3, "b": 4})
    with pytest.raises(ValueError, match="tied to that of 'b'"):
        prune.layers(dense, [X], 3, "a")


def test_large_means_units_and_constant_inputs():
    dense = mlp(8, 6)
    expected, _ = pruned(dense, [X])
    shifted, _ = pruned(dense, [X + 3000])
    torch.testing.assert_close(shifted[0].weight, expected[0].weight, atol=1e-2, rtol=0)
    torch.testing.assert_close(pruned(dense, [X * 1e-4])[0][0].weight, expected[0].weight)
    model, _ = pruned(dense, [torch.ones(5, 8)])
    torch.testing.assert_close(model(torch.ones(8)), dense(torch.ones(8)))


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16, torch.float16])
def test_dtype_and_device(dtype, device):
    model = mlp(8, 12, 4).to(device, dtype)
    x = X.to(device, dtype)
    expected = model(x).float()
    with device_guard():
        prune.layers(model, [X], HALF)
    assert all(p.dtype == dtype and p.device.type == device.type for p in model.parameters())
    assert HALF.contains(model[0].weight) and distance(model(x).float(), expected) < 0.1


def test_the_callers_autograd_and_autocast_modes_make_no_difference():
    dense = mlp(8, 12, 4)
    expected, _ = pruned(dense, [X])
    for mode in (torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")):
        model = copy.deepcopy(dense)
        with mode():
            prune.layers(model, [X.clone()], HALF)
        same_state(model, expected)
        model(X).sum().backward()


def test_inputs_are_not_changed_and_not_kept():
    model, x, seen = nn.Sequential(nn.ReLU(inplace=True), *mlp(8, 8, 4)), X.clone(), []

    def batches():
        yield x
        for _ in range(10):
            gc.collect(0)
            assert sum(ref() is not None for ref in seen) <= 2
            seen.append(weakref.ref(batch := torch.randn(16, 8)))
            yield batch

    prune.layers(model, batches(), HALF)
    assert x.equal(X)


@pytest.mark.parametrize(
    "arguments, error, message",
    [
        (([], HALF), ValueError, "batches is empty"),
        (([X[:0]], HALF), ValueError, "batches is empty"),
        ((None, HALF), TypeError, "batches must be an iterable"),
        (([X, X * torch.nan], HALF), ValueError, "inputs of layer 'first' hold NaN"),
        (([X], 0.5), TypeError, "sparsity="),
        (([X], HALF, "frist"), ValueError, "did you mean 'first'"),
        (([X], {"secnd": 3}), ValueError, "constraint: .* did you mean 'second'"),
        (([X], HALF, [0]), TypeError, "layers must hold names"),
        (([X], HALF, []), ValueError, "nothing to prune"),
        (([X], {"first": 3}, "second"), ValueError, "no budget for it"),
        (([X], tso.TopK(3, keep=[40])), ValueError, "does not fit layer 'second'"),
    ],
)
def test_errors(arguments, error, message):
    model = Wired(lambda m, x: m.second(m.first(x)), first=nn.Linear(8, 8), second=nn.Linear(8, 2))
    with unchanged(model), pytest.raises(error, match=message):
        prune.layers(model, *arguments)


def test_a_layer_too_wide_for_its_gram_matrix_is_refused_at_once():
    with pytest.raises(ValueError, match=r"100,000 inputs.* 80 GB"):
        prune.layers(nn.Linear(100_000, 1), iter(()), HALF)


def test_the_report_prints_a_table_and_progress_a_bar(capsys):
    _, report = pruned(mlp(8, 12, 4), [X[:10]], progress=True)
    header, first, _, total, note = str(report).splitlines()
    assert header.split()[:4] == ["layer", "weights", "non-zeros", "zeros"]
    assert first.split()[:4] == ["0", "96", "48", "50.0%"]
    assert total.split()[:4] == ["total", "144", "72", "50.0%"]
    assert note == "2: only 10 calibration rows for 12 inputs"
    assert "2/2" in capsys.readouterr().err
