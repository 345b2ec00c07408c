"""Where the classes are now that releases 0.1 and 0.2 saved by their paths."""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

# Old module: the module that now holds its classes.
MODULES = {
    "linalg.compressed": "designs.compressed",
    "linalg.dense": "designs.dense",
    "linalg.design": "designs.base",
    "linalg.operator": "designs.operator",
    "linalg.ranks": "runtime.ranks",
    "linalg.selected": "designs.subset",
    "linalg.sharded": "designs.sharded",
    "linalg.sparse": "designs.sparse",
    "linalg.standardized": "designs.standardized",
    "linalg.streamed": "designs.streamed",
    "objectives.cox": "objectives.glm.cox",
    "objectives.families": "objectives.glm.families",
    "objectives.family": "objectives.glm.family",
    "objectives.glm": "objectives.glm.base",
    "objectives.labels": "objectives.glm.labels",
    "objectives.linear": "objectives.glm.linear",
    "objectives.models": "objectives.glm.models",
    "objectives.predictor": "objectives.glm.prediction",
    "objectives.region": "objectives.minimize.region",
    "objectives.tiled": "solvers.multioutput.tiled",
    "optim.closure": "optim.closure.optimizer",
    "optim.closure_loss": "optim.closure.loss",
    "optim.closure_objective": "optim.closure.objective",
    "optim.closure_problem": "optim.closure.problem",
    "optim.closure_product": "optim.closure.product",
    "optim.closure_ranks": "optim.closure.ddp",
    "optim.constrained": "optim.constrained.optimizer",
    "optim.iht": "optim.constrained.iht",
    "optim.pooled": "optim.pooled_groups",
    "optim.roster": "optim.constrained.active",
    "optim.schedule": "optim.constrained.schedule",
    "optim.track": "optim.constrained.masks.state",
    "prune.curve": "prune.heads.curve",
    "prune.modules": "prune.compaction.modules",
    "selection.model": "selection.packed",
    "solvers.admm": "solvers.multioutput.admm",
    "solvers.arht": "solvers.classic.arht",
    "solvers.exchange": "solvers.classic.steps.swaps",
    "solvers.gradual": "solvers.multioutput.gradual",
    "solvers.grasp": "solvers.classic.grasp",
    "solvers.htp": "solvers.classic.htp",
    "solvers.iht": "solvers.classic.iht",
    "solvers.local_search": "solvers.classic.local_search",
    "solvers.nhtp": "solvers.classic.nhtp",
    "solvers.omp": "solvers.classic.omp",
    "solvers.ompr": "solvers.classic.ompr",
    "solvers.pgd": "solvers.classic.pgd",
    "solvers.sdar": "solvers.classic.sdar",
}

# Old module and name: the new ones, where `MODULES` does not lead there.
NAMES = {
    "objectives.cox.PartialLikelihood": "objectives.glm.survival.likelihood.PartialLikelihood",
    "linalg.selected.Selected": "designs.subset.ColumnSubset",
    "optim.budget.Claim": "optim.budget.ConstrainedParameter",
    "optim.coverage.Normalization": "optim.weights.Normalization",
    "optim.coverage.PowerIteration": "optim.weights.PowerIteration",
    "optim.coverage.Weight": "optim.weights.Weight",
    "optim.roster.Roster": "optim.constrained.active.ActiveBudgets",
    "selection.model.Model": "selection.packed.PackedResult",
}

PACKAGE = __name__.partition(".")[0]
_PREFIX = f"{PACKAGE}."


def current_name(qualified: str) -> str:
    """The present "module.name" of something that a release may have kept elsewhere."""
    if not qualified.startswith(_PREFIX):
        return qualified
    old = qualified.removeprefix(_PREFIX)
    module, _, name = old.rpartition(".")
    return _PREFIX + NAMES.get(old, f"{MODULES.get(module, module)}.{name}")


def forward_modules() -> None:
    """Make each old module importable, and let it forward the classes that it no longer has."""
    for old in {*MODULES, *(name.rpartition(".")[0] for name in NAMES)}:
        name = _PREFIX + old
        module = sys.modules.setdefault(name, ModuleType(name))
        vars(module)["__getattr__"] = partial(_forward, name)


def _forward(module: str, name: str) -> Any:
    home, _, new = current_name(f"{module}.{name}").rpartition(".")
    found = {} if name.startswith("__") else vars(import_module(home))
    if not isinstance(found.get(new), type):
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    return found[new]
