"""What a run of release 0.1 or 0.2 covers, from its checkpoint (format 1 or 2) or its pickle.

Such a run goes on as it began. Without `model=`, it covers the tensors with two or more dimensions,
or the sole one.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from torchsparse_opt.models import Layout
from torchsparse_opt.optim.choice import Choice
from torchsparse_opt.optim.coverage import Coverage, tensors_of
from torchsparse_opt.optim.weights import UNKNOWN, Normalization, Weight


def coverage_of_record(
    record: Mapping[str, Any], live: Coverage, params: Sequence[Tensor]
) -> Coverage:
    """The coverage of the run that saved a checkpoint's record in format 1 or 2."""
    if "layers" not in record:
        vectors = (param for param in params if param.ndim < 2 and live.weight(param).covered)
        return _by_shape(live, params, next(vectors, None))
    weights = {}
    for param, (covered, layout, norm) in zip(params, record["layers"], strict=True):
        if norm is not None:
            # Only the model knows its buffers, and a gain that is not being trained.
            own = live.weight(param).normalization or Normalization(None, None)
            norm = own._replace(dim=norm[0], gain=own.gain if norm[1] is None else params[norm[1]])
        weights[param] = Weight(covered, Layout(*layout), norm, live.weight(param).mask)
    return replace(live, weights=weights, explicit=True, chosen=False, fair=False)


def repair_active_budgets(active: Any) -> None:
    if "_sole" not in vars(active):
        return
    params, sole = tensors_of(active.optimizer.param_groups), vars(active).pop("_sole")
    saved, active.choice = vars(active).get("coverage", Coverage()), Choice()
    if saved.weights:
        active.coverage = replace(saved, weights=dict.fromkeys(params, UNKNOWN) | saved.weights)
    else:
        active.coverage = _by_shape(saved, params, sole)


def repair_closure_optimizer(optimizer: Any) -> None:
    if "_sole" in vars(optimizer):
        params, sole = tensors_of(optimizer.param_groups), vars(optimizer).pop("_sole")
        optimizer._choice, optimizer._coverage = Choice(), _by_shape(Coverage(), params, sole)


def repair_budget(budget: Any) -> None:
    if not vars(budget).get("weights"):
        vars(budget)["weights"] = (UNKNOWN,) * len(budget.params)


def _by_shape(coverage: Coverage, params: Sequence[Tensor], sole: Tensor | None) -> Coverage:
    weights = {param: Weight(param.ndim > 1 or param is sole) for param in params}
    return replace(coverage, weights=weights, explicit=False, chosen=False, fair=False)
