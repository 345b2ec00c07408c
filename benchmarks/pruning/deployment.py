"""A narrowed and recovered MiniLM in ONNX Runtime, beside the dense model in int8."""

import tempfile
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

import torchsparse_opt as tso
from benchmarks.harness import Settings, Skip, Table, benchmark, timed, verdict
from benchmarks.pruning.structured import (
    CALIBRATION,
    TAYLOR,
    Batches,
    accuracy,
    by_torch_pruning,
    fine_tuned,
    flops,
    problem,
)
from benchmarks.pruning.transformer import PACKAGES

SHARE = 0.75  # of the FLOPs, which every method removes
EPOCHS = 2  # of recovery
DENSE, PEER = "dense", "torch-pruning"
NARROWER, SHORTER = "prune.structured", "prune.structured, with blocks"
SHARES = {NARROWER: SHARE, SHORTER: {"blocks": 0.5, "neurons": 0.2, "heads": 0.05}}


def in_int8(model: nn.Module, inputs: dict[str, Tensor], file: Path) -> Callable[..., Tensor]:
    """The model, exported to this file, quantised there by ONNX Runtime, and loaded."""
    import onnxruntime
    from onnxruntime.quantization import quant_pre_process, quantize_dynamic

    shapes = {key: {0: torch.export.Dim.DYNAMIC, 1: torch.export.Dim.DYNAMIC} for key in inputs}
    torch.onnx.export(model, kwargs=inputs, dynamic_shapes=shapes, dynamo=True, verbose=False).save(
        file
    )
    quant_pre_process(file, file, skip_symbolic_shape=True)
    quantize_dynamic(file, file, per_channel=True)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1  # the idle threads of one session would slow the next
    session = onnxruntime.InferenceSession(file, options)

    def run(**inputs: Tensor) -> Tensor:
        return torch.from_numpy(session.run(None, {k: x.numpy() for k, x in inputs.items()})[0])

    return run


def milliseconds(models: dict[str, Any], batches: Batches, turns: int) -> dict[str, float]:
    """Each model's best time for a batch, taking turns."""
    best = dict.fromkeys(models, float("inf"))
    for _ in range(turns):
        for name, model in models.items():
            seconds = timed(partial(accuracy, model, batches), repeats=1, warmup=0).seconds
            best[name] = min(best[name], 1e3 * seconds / len(batches))
    return best


@benchmark("deployment")
def deployment(settings: Settings) -> Table:
    """MiniLM narrowed by FLOPs, recovered, and run in int8, beside the dense model and a peer."""
    for package in ("onnx", "onnxscript", "onnxruntime", "torch_pruning"):
        if not find_spec(package):
            raise Skip(f"{package} is not installed; it is in the `bench` extra")
    encoder, train, test = problem(settings, quick_blocks=2)
    dense, batches = fine_tuned(encoder, train), train[:CALIBRATION]
    peer = partial(by_torch_pruning, dense, batches, TAYLOR, SHARE)
    ours = partial(tso.prune.structured, cost="flops", reloadable=False, progress=False)
    models = {
        PEER: max(peer(), peer(multivariable=True), key=partial(accuracy, batches=test)),
        **{name: ours(dense, batches, share) for name, share in SHARES.items()},
    }
    before = {name: accuracy(model, test) for name, model in models.items()}
    for model in models.values():
        tso.prune.recover(model, dense, train, EPOCHS, progress=False)
    models = {name: model.cpu() for name, model in ({DENSE: dense} | models).items()}
    test = [({key: x.cpu() for key, x in inputs.items()}, y.cpu()) for inputs, y in test]
    with tempfile.TemporaryDirectory() as folder:
        files = {name: Path(folder, f"{place}.onnx") for place, name in enumerate(models)}
        served = {name: in_int8(model, test[0][0], files[name]) for name, model in models.items()}
        sizes = {name: file.stat().st_size / 1e6 for name, file in files.items()}
    right = {name: accuracy(model, test) for name, model in served.items()}
    singles = [({key: x[:1] for key, x in inputs.items()}, y[:1]) for inputs, y in test[:32]]
    turns = 1 if settings.quick else 7
    many, one = (milliseconds(served, part, turns) for part in (test[:16], singles))
    rows, whole = [], flops(dense, test)
    for name, model in models.items():
        gain, lost = many[DENSE] / many[name], right[DENSE] - right[name]
        met = verdict(gain >= 2.5 and lost <= 1 and right[name] > right[PEER])
        quality = before.get(name), accuracy(model, test), right[name]
        speed = many[name], gain, one[name], one[DENSE] / one[name]
        share = 100 * flops(model, test) / whole
        rows.append([name, share, *quality, sizes[name], *speed, met if name in SHARES else None])
    return Table(
        "MiniLM on Banking77, in int8 in ONNX Runtime",
        [
            *("method", "FLOPs, %", "% correct when cut", "in the end", "in int8", "MB"),
            *("ms for 32 sentences", "speed-up", "ms for one", "speed-up"),
            "target: 2.5× within 1 point, and above the peer",
        ],
        rows,
        f"The fine-tuned model of `prune-structured` loses {SHARE:.0%} of its FLOPs, judged on "
        f"{32 * len(batches)} training sentences: from heads and neurons, or in the last row as "
        f"`{SHARES[SHORTER]}`. `torch-pruning` has the better of its two Taylor criteria on the "
        f"test set. Each then gets {EPOCHS} epochs of `prune.recover`, {len(train)} batches "
        "without labels. `quantize_dynamic` quantises the weights, by channel. Times are on "
        f"one thread, the best of {turns} turns over 16 test batches, and over 32 sentences. One "
        "seed; an accuracy has a standard error of about 0.5 points.",
        (*PACKAGES, "torch-pruning", "onnxruntime"),
    )
