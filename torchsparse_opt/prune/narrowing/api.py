"""A smaller copy of a model: fewer attention heads, neurons, channels and residual blocks."""

import logging
from collections.abc import Mapping
from typing import Any

import torch
from torch import nn

from torchsparse_opt.models import as_patterns, chosen, find_layers, singled_out
from torchsparse_opt.models.stale import refuse_stale_norms
from torchsparse_opt.prune.calibration.batches import Caller
from torchsparse_opt.prune.calibration.calls import evaluating
from torchsparse_opt.prune.calibration.capture import Capture
from torchsparse_opt.prune.lookup import obstacle, refuse_adapters
from torchsparse_opt.prune.units.references import forget_checkpoint
from torchsparse_opt.prune.units.surgery import shallow_copy, unshare
from torchsparse_opt.runtime.inputs import as_number

from .job import Job
from .request import Request

_log = logging.getLogger(__name__)


def structured(
    model: nn.Module,
    batches: Any,
    sparsity: float | Mapping[str, float] = 0.5,
    layers: Any = None,
    *,
    cost: str = "units",
    multiple_of: int | None = None,
    reloadable: bool = True,
    damping: float = 0.01,
    progress: bool | None = None,
) -> nn.Module:
    """A smaller copy of a model, without some of its heads, neurons, channels or blocks.

    The units whose removal least affects the next layer are removed, and the layers from it on are
    refitted to reproduce their outputs in the dense model. Zeros stay zero, and an N:M pattern is
    kept. The copy's `compaction` attribute is a table of what was done, with the FLOPs and
    parameters before and after, and of what was left and why; the latter is also logged. A kind or
    a layer that is named and cannot be cut is an error.

    Args:
        model: Not changed. It runs in eval mode, and the copy gets its modes.
        batches: An iterable of inputs, `(inputs, targets)` pairs or keyword dicts, which is read
            once. Targets are ignored, and so are the positions that a padding mask marks.
        sparsity: The share of the `cost` to remove, or a dict of shares for "heads", "neurons",
            "channels", "residual" and "blocks". One number stands for the first three.
        layers: Names or glob patterns of layers, or of modules that hold some. Units go only if
            all the layers that write them are chosen, or all that read them, and a block if all
            of its own are. By default, all. Other layers change only if they write or read those
            units, or come after a removed block.
        cost: With "units", each layer loses that share of its units. With "flops" or "parameters",
            the model loses at least that share of its total, from the layers where that moves its
            output least, and each share in a dict is of that total. A share that cannot be reached
            is an error, which gives the most that can.
        multiple_of: Every width that changes becomes a multiple of this. By default, multiples of
            16 stay so, as matrix kernels prefer; in layers narrower than 128, of 8, 4 or 2.
        reloadable: In a Hugging Face model, make only the cuts that its config can express, so
            that `from_pretrained` rebuilds it. If False, make all, and reload with `load_compact`.
        damping: A ridge towards the dense weight, relative to the variance of the inputs. Raise
            it if there are few calibration rows for the width of the layers.
        progress: Show a bar. By default, on a terminal or in a notebook after two seconds.
    """
    request = Request(sparsity, cost, multiple_of, reloadable)
    damping = as_number(damping, "damping", positive=True)
    if not (every := find_layers(model)):
        raise ValueError("model has no Linear or Conv layer, so there is nothing to prune")
    refuse_adapters(model, every)
    refuse_stale_norms(model)
    layers = as_patterns(layers)
    names = {layer.name for layer in chosen(every, layers)}
    named = {layer.name for layer in singled_out(every, layers or [])}
    work = shallow_copy(model)
    fitted = [x for x in find_layers(work) if not (x.is_output or obstacle(x, experts=True))]
    with torch.inference_mode(False), torch.no_grad(), Capture(Caller(work), fitted) as capture:
        with evaluating(work):
            capture.load(batches)
        job = Job(capture, request, names, named, damping, progress)
        if request.blocks:
            job.shorten()
        small, table = job.cut(job.plan(general=layers is None and not request.by_kind))
    unshare(small, model)
    forget_checkpoint(small, work)
    vars(small)["compaction"] = "\n".join([table, *job.notes])
    if job.notes:
        _log.warning("structured:\n%s", "\n".join(job.notes))
    return small
