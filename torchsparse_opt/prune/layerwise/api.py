"""Pruning layer by layer, so that each reproduces its output in the dense model."""

import time
from collections.abc import Mapping
from itertools import chain
from typing import Any

import torch
from torch import nn

from torchsparse_opt.constraints import Constraint
from torchsparse_opt.models import require_module
from torchsparse_opt.prune.calibration.batches import Caller
from torchsparse_opt.prune.calibration.calls import evaluating
from torchsparse_opt.prune.calibration.capture import Capture
from torchsparse_opt.prune.calibration.placement import Placement, as_device
from torchsparse_opt.prune.lookup import write
from torchsparse_opt.prune.report import Report
from torchsparse_opt.runtime.inputs import as_number
from torchsparse_opt.runtime.progress import progress_bar
from torchsparse_opt.solvers import Solver
from torchsparse_opt.solvers.registry import as_solver

from .allocation import check_shareable
from .job import Job, Options
from .selection import Selection, is_matrix


def layers(
    model: nn.Module,
    batches: Any,
    constraint: Constraint | int | Mapping[str, Constraint | int | None],
    layers: Any = None,
    *,
    scope: str = "tensor",
    regrow: bool = False,
    device: torch.device | str | None = None,
    damping: float | None = None,
    correction: float | None = None,
    solver: Solver[Any] | str | None = None,
    progress: bool | None = None,
) -> Report:
    """Prune Linear and Conv layers, and fused experts, in place, in the order in which they run.

    Each layer's weight and bias are fitted, on what the pruned layers before it put out, to
    reproduce its output in the dense model. The model is changed only once all has succeeded.

    Args:
        model: Any module. It runs in eval mode, and gets its modes back.
        batches: An iterable of inputs, `(inputs, targets)` pairs or keyword dicts, which is read
            once. Targets are not fitted, and padding is left out.
        constraint: The budget of each layer or expert, or a dict from names or patterns to budgets,
            in which the last match counts and None leaves a layer dense.
        layers: Names, glob patterns or types of layers, or of modules that hold some. By default,
            all but a language model's output layer. One that a pattern matches alone is pruned, or
            the call is refused.
        scope: "global" shares one `TopK` or `Groups` among the layers (with a dict, each among its
            own), by their effect on the model's output. That takes a second pass.
        regrow: Let weights that are zero now become non-zero.
        device: Where to compute. The model stays where it is, on the host or offloaded by
            accelerate, and only the few weights in use are copied to the device.
        damping: A ridge towards the dense weight, relative to the variance of the inputs. By
            default it is chosen for each layer, on held-out rows.
        correction: The share of the earlier layers' error that a layer makes up for, from 0 to 1.
            By default it is chosen with the damping, and is 1 if that is given.
        solver: For each layer's quadratic. By default a small layer gets `Auto`, and a large one
            ADMM in float32, which takes far less memory than any solver that is passed.
        progress: Show a bar. By default, on a terminal or in a notebook after two seconds.

    Returns:
        The non-zeros and errors by layer, what was left dense, and the whole model's sparsity.
    """
    began = time.perf_counter()
    require_module(model)
    if scope not in ("global", "tensor"):
        raise ValueError(
            f'scope must be "tensor" (a budget for each layer) or "global" (one for all); '
            f"got {scope!r}"
        )
    options = _options(damping, correction, solver, regrow)
    placement = Placement(model, as_device(device))
    selection = Selection(placement, constraint, layers)
    for budget in selection.budgets.values() if scope == "global" else ():
        check_shareable(budget)
    fitted = [tied[0] for tied in selection.by_weight.values()]
    with evaluating(model), Capture(Caller(model, placement.device), fitted, placement) as capture:
        capture.load(batches)
        job = Job(capture, selection, options)
        selection.require_some(job.stages)
        passes = [job.share_budgets(), job.prune()] if scope == "global" else [job.prune()]
        with progress_bar("layers", progress, len(passes) * sum(map(len, job.stages))) as advance:
            for _ in chain(*passes):
                advance(None)
        selection.require_some(job.reports)
    whole = _whole_model(job)
    report = Report(
        tuple(job.reports), selection.skipped, "error", time.perf_counter() - began, {}, *whole
    )
    changed = [parameter for parameter in model.parameters() if id(parameter) in job.values]
    write([(placement.writable(parameter), job.values[id(parameter)]) for parameter in changed])
    return report


def _options(damping: Any, correction: Any, solver: Any, regrow: Any) -> Options:
    if damping is not None:
        damping = as_number(damping, "damping", positive=True)
    if correction is not None and (correction := as_number(correction, "correction")) > 1:
        raise ValueError(f"correction must be a share from 0 to 1, got {correction}")
    return Options(damping, correction, None if solver is None else as_solver(solver), bool(regrow))


def _whole_model(job: Job) -> tuple[dict[str, int], int, int]:
    """The size of each unpruned matrix; the number of all parameters, and of their non-zeros."""
    unpruned, size, nonzeros = {}, 0, 0
    for name, parameter in job.placement.model.named_parameters():
        if nn.parameter.is_lazy(parameter):
            continue
        value = job.values.get(id(parameter))
        if id(parameter) not in job.thinned and is_matrix(parameter):
            unpruned[name] = parameter.numel()
        readable = type(parameter) is nn.Parameter and job.placement.has_values(parameter)
        if value is None and readable:
            value = job.placement.stored(parameter)
        size += parameter.numel()
        nonzeros += parameter.numel() if value is None else int(value.to_dense().count_nonzero())
    return unpruned, size, nonzeros
