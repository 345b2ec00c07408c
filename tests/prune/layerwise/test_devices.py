"""Models that lie elsewhere than where they are computed: on the host, or offloaded."""

import copy

import accelerate
import pytest
import torch
import transformers
from torch import nn

import torchsparse_opt as tso
from tests.prune.models import Tagger, Wired, correlated, mlp, same_state, sentences, unchanged
from tests.simulated_device import SimulatedDevice
from torchsparse_opt import prune
from torchsparse_opt.solvers.multioutput.admm import ADMM

HALF = tso.TopK(sparsity=0.5)
X = correlated(120, 8)


def llama(blocks=2):
    torch.manual_seed(0)
    sizes = {"vocab_size": 20, "hidden_size": 16, "intermediate_size": 32}
    config = transformers.LlamaConfig(**sizes, num_hidden_layers=blocks, num_attention_heads=2)
    return transformers.LlamaForCausalLM(config).eval()


def convolutional():
    torch.manual_seed(0)
    return nn.Sequential(nn.Conv1d(2, 4, 3), nn.BatchNorm1d(4), nn.Flatten(), nn.Linear(8, 3))


@pytest.mark.parametrize(
    "build, batch, options",
    [
        (lambda: llama(1), sentences()[0], {}),
        (Tagger, sentences(), {"layers": "*attn"}),
        (convolutional, X.view(120, 2, 4), {"scope": "global"}),
        (lambda: mlp(8, 500), X.repeat(3, 1), {}),
    ],
)
def test_a_model_on_the_host_gets_the_same_weights_and_stays_there(build, batch, options):
    expected, model = build(), build()
    prune.layers(expected, [batch], HALF, **options)
    with SimulatedDevice() as device:
        prune.layers(model, [batch], HALF, device="cuda", **options)
        assert device.peak > 0 and not any(x.is_cuda for x in model.state_dict().values())
    same_state(model, expected, 1e-4)


@pytest.mark.parametrize("resident", [False, True])
def test_the_peak_on_the_device_does_not_grow_with_depth(resident):
    def extra_bytes(depth):
        model = mlp(*[64] * (depth + 1))
        with SimulatedDevice() as device:
            before = (model.cuda() if resident else model, device.allocated)[1]
            prune.layers(model, [correlated(32, 64)], HALF, device=None if resident else "cuda")
            assert all(HALF.contains(layer.weight) for layer in model[::2])
            assert model[0].weight.is_cuda == resident
        return (device.peak - before) / model[0].weight.nbytes

    shallow, deep = extra_bytes(2), extra_bytes(10)
    assert deep < shallow + 2  # the trace keeps 2 kB of each layer's input


@pytest.mark.parametrize(
    "call, options",
    [
        # The solver of large layers. `Auto` would send the Hessians of these tiny ones to the host.
        (prune.layers, {"constraint": HALF, "solver": ADMM(effort=0)}),
        (prune.structured, {"sparsity": 0.5}),
    ],
)
def test_activations_stay_on_the_device_while_it_has_room(call, options):
    def run(memory):
        with SimulatedDevice(memory=memory) as device:
            model, x = mlp(*[16] * 5).cuda(), correlated(20_000, 16).cuda()
            device.transferred = 0
            made = call(model, x.split(2000), **options)
            traffic = device.transferred / x.nbytes
            return traffic, device.peak, (made if isinstance(made, nn.Module) else model)(x).cpu()

    (ample, _, expected), (tight, peak, outputs) = run(10**9), run(4 * 10**6)
    assert ample < 0.2 < 2 < tight and peak < 4 * 10**6 and outputs.equal(expected)


def test_the_widest_activations_are_computed_again_and_not_kept():
    class Gated(nn.Module):
        def __init__(self):
            super().__init__()
            self.gate, self.up, self.down = nn.Linear(8, 128), nn.Linear(8, 128), nn.Linear(128, 8)

        def forward(self, x):
            return x + self.down(self.gate(x).sigmoid() * self.up(x))

    torch.manual_seed(0)
    model, x = nn.Sequential(Gated(), Gated()), correlated(40_000, 8)
    expected, options = copy.deepcopy(model), {"constraint": HALF, "solver": ADMM(effort=0)}
    prune.layers(expected, x.split(2000), **options)
    with SimulatedDevice() as device:
        prune.layers(model, x.split(2000), device="cuda", **options)
    assert device.peak < len(x) * 128 * x.itemsize  # what `gate` alone puts out
    torch.testing.assert_close(model(x), expected(x), atol=1e-3, rtol=0)


def test_running_out_of_memory_is_not_taken_for_a_fault_of_the_replay():
    def once(module, args):
        calls.append(module)
        if len(calls) == 3:
            raise torch.OutOfMemoryError("CUDA out of memory")

    calls, model = [], mlp(8, 8, 4)
    model[0].register_forward_pre_hook(once)
    with unchanged(model), pytest.raises(torch.OutOfMemoryError):
        prune.layers(model, X.split(30), HALF)


def test_what_a_forward_pass_caches_on_the_device_is_taken_off_again():
    def wiring(self, x):
        if self.table is None:
            self.table = torch.arange(8, device=self.fc.weight.device)
        return self.fc(x * self.table * self.plain)

    model = Wired(wiring, fc=nn.Linear(8, 4))
    model.table, model.plain = None, torch.ones(8)
    with SimulatedDevice():
        prune.layers(model, [X], HALF, device="cuda")
    assert model.table is None and HALF.contains(model.fc.weight)


def on_disk(model, folder):
    return accelerate.disk_offload(model, folder, execution_device="cpu")


def partly_on_disk(model, folder):
    places = {"model.embed_tokens": "cpu", "model.layers.0": "cpu", "model.layers.1": "disk"}
    places |= {"model.norm": "cpu", "model.rotary_emb": "cpu", "lm_head": "disk"}
    return accelerate.dispatch_model(model, places, main_device="cpu", offload_dir=folder)


def on_host(model, folder):
    return accelerate.cpu_offload(model, execution_device="cpu", offload_buffers=True)


@pytest.mark.parametrize("offload", [on_host, on_disk, partly_on_disk])
def test_an_offloaded_model_is_pruned_and_its_files_are_left_alone(offload, tmp_path):
    expected, ids = llama(), sentences()[0]
    chosen = "*.1.mlp"
    report = prune.layers(expected, [ids], HALF, chosen)
    model = offload(llama(), str(tmp_path))
    files = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert prune.layers(model, [ids], HALF, chosen).model_nonzeros == report.model_nonzeros
    torch.testing.assert_close(model(ids).logits, expected(ids).logits)
    assert model.model.layers[1].mlp.up_proj.weight.is_meta
    assert all(path.read_bytes() == content for path, content in files.items())


def test_an_offloaded_weight_that_is_tied_to_another_is_left():
    model = nn.Sequential(nn.Embedding(8, 8), nn.Linear(8, 8), nn.Linear(8, 8))
    model[2].weight = model[0].weight
    accelerate.cpu_offload(model, execution_device="cpu")
    report = prune.layers(model, [torch.arange(8)], HALF)
    assert "tied" in report.skipped["2"] and report["1"].nonzeros == 32


def test_a_head_on_an_offloaded_backbone():
    model, expected = mlp(8, 8, 3), mlp(8, 8, 3)
    accelerate.cpu_offload(model[0], execution_device="cpu")
    for each in (model, expected):
        prune.head(each, "2", [X], 20, loss="mse")
    same_state(model[2], expected[2])


@pytest.mark.parametrize("device", ["gpu", "meta", "xla:3"])
def test_a_device_that_cannot_be_used(device):
    with unchanged(model := mlp(8, 4)), pytest.raises(ValueError, match="device="):
        prune.layers(model, [X], HALF, device=device)
