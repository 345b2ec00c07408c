"""From the attributes that a release pickled to today's.

`RENAMED`, `DEFAULTS` and `REPAIRS` also meet today's objects, whenever one is copied, and must
leave those as they are.
"""

import copy
from collections.abc import Callable
from typing import Any

import torch.nn.functional as F

from torchsparse_opt.designs import Streamed
from torchsparse_opt.objectives import GLM, Cox
from torchsparse_opt.objectives.glm.prediction import Link
from torchsparse_opt.runtime.frames import is_instance

from . import optimizers

# For each class, an attribute's name in saved files: its name today.
RENAMED = {
    "designs.base.Design": {"direct": "max_gram_size"},
    "Streamed": {"_working": "working"},
    "optim.Constrained": {"_roster": "_active"},
    "optim.budget.Budget": {"known": "weights"},
}

# For each class, the attributes that a saved file may lack.
DEFAULTS: dict[str, dict[str, Any]] = {
    "TopK": {"total": None},
    "PerGroup": {"shared": None},
    "Path": {"_unpacked": {}},
    "GLM": {
        "row_labels": None,
        "ridge_standardized": False,
        "l2_given": True,
        "_tally": None,
        "_watch": None,
        "_moments": None,
    },
    "optim.Constrained": {"curvature": False},
    "optim.constrained.active.ActiveBudgets": {
        "dense": False,
        "floor": 0.0,
        "pruned": {},
        "_notes": [],
    },
    "prune.compaction.modules.SparseLinear": {"transposed": False},
    "sklearn.base.SparseEstimator": {
        "n": None,
        "_features": None,
        "_encoding": None,
        "_result": None,
        "_fitted_with": (),
    },
    "sklearn.SparseClassifier": {"loss": "log_loss", "classes": None},
    "sklearn.SparseRegressor": {
        "quantile": 0.5,
        "power": 1.5,
        "ties": "breslow",
        "dispersion": None,
    },
}

# Releases 0.1 and 0.2 saved a `Status` as its message. These are the messages' first words.
STATUSES = {
    "the solver converged": "CONVERGED",
    "the solver keeps moving": "CYCLED",
    "the iteration limit": "MAX_ITER",
    "the time limit": "MAX_TIME",
    "no step lowers": "STALLED",
    "the loss or its gradient": "NON_FINITE",
    "the loss can still be lowered": "NOT_STATIONARY",
    "the limit on evaluations": "MAX_EVALUATIONS",
    "rounding keeps the gap": "IMPRECISE",
    "the callback asked": "STOPPED",
    "the run was interrupted": "INTERRUPTED",
}


def upgraded(
    blank: Any, state: dict[str, Any], renamed: dict[str, str], defaults: dict[str, Any]
) -> dict[str, Any]:
    """The state for `blank` under today's names, with the defaults that it lacks. In place."""
    for old, new in renamed.items():
        if old in state and new not in state:
            state[new] = state.pop(old)
    for name, value in defaults.items():
        if not (name in state or name in vars(blank) or hasattr(type(blank), name)):
            state[name] = copy.copy(value)
    return state


def status_of_message(cls: Any, message: Any) -> Any:
    """The `Status` that a release saved as this message, however it is worded today."""
    return next((cls[name] for x, name in STATUSES.items() if str(message).startswith(x)), None)


def _link(link: Link) -> None:
    """Release 0.1 kept the columns of a pyarrow table in place of their names."""
    if any(is_instance(name, "pyarrow", "ChunkedArray", "Array") for name in link.features or ()):
        vars(link)["features"] = None


def _glm(glm: GLM) -> None:
    """Releases 0.1 and 0.2 kept the columns' mean squares only as repeated for each output."""
    if "column_spread" not in vars(glm):
        glm.column_spread = F.pad(glm.spread[: glm.shape[-1]], (0, int(glm.intercept)), value=1.0)


def _cox(cox: Cox) -> None:
    """Release 0.1 laid out the risk sets otherwise."""
    if "_time" in vars(cox):
        cox._targets((vars(cox).pop("_time"), cox._y[0], None, None))
        cox._set_weights(cox.weights)


def _streamed(design: Streamed) -> None:
    """Release 0.1 did not keep the dtype of X."""
    if "storage" not in vars(design):
        design.storage = design._read(slice(0, 2), slice(0, 2)).dtype


def _regressor(model: Any) -> None:
    """Releases 0.1 and 0.2 defaulted to delta=1.0, which only the Huber loss takes today."""
    if model.loss != "huber" and model.delta == 1.0:
        model.delta = None


# For each class, what completes an object once its attributes are set.
REPAIRS: dict[str, Callable[[Any], None]] = {
    "objectives.glm.prediction.Link": _link,
    "GLM": _glm,
    "Cox": _cox,
    "Streamed": _streamed,
    "optim.budget.Budget": optimizers.repair_budget,
    "optim.closure.optimizer.ClosureOptimizer": optimizers.repair_closure_optimizer,
    "optim.constrained.active.ActiveBudgets": optimizers.repair_active_budgets,
}

# Repairs that would harm today's objects, and are made only in a pickle without a format number.
UNNUMBERED_REPAIRS: dict[str, Callable[[Any], None]] = {"sklearn.SparseRegressor": _regressor}
