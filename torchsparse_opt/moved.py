"""Where released modules and classes are now, so that old imports and pickles still work.

Moving or renaming a class that users can save means adding a line here.
"""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

# Old module: the module that now holds its contents.
MODULES = {
    "linalg.compressed": "designs.compressed",
    "linalg.convert": "designs.convert",
    "linalg.dense": "designs.dense",
    "linalg.design": "designs.base",
    "linalg.inputs": "runtime.inputs",
    "linalg.memory": "runtime.memory",
    "linalg.modes": "runtime.modes",
    "linalg.operator": "designs.operator",
    "linalg.ranks": "runtime.ranks",
    "linalg.selected": "designs.subset",
    "linalg.sharded": "designs.sharded",
    "linalg.sparse": "designs.sparse",
    "linalg.standardized": "designs.standardized",
    "linalg.streamed": "designs.streamed",
    "objectives.batch": "objectives.glm.batch",
    "objectives.cox": "objectives.glm.cox",
    "objectives.families": "objectives.glm.families",
    "objectives.family": "objectives.glm.family",
    "objectives.glm": "objectives.glm.base",
    "objectives.labels": "objectives.glm.labels",
    "objectives.linear": "objectives.glm.linear",
    "objectives.minimize": "objectives.minimize.newton",
    "objectives.models": "objectives.glm.models",
    "objectives.nonsmooth": "objectives.minimize.bfgs",
    "objectives.predictor": "objectives.glm.prediction",
    "objectives.region": "objectives.minimize.region",
    "objectives.tiled": "objectives.glm.tiled",
    "optim.closure": "optim.closure.optimizer",
    "optim.closure_fit": "optim.closure.fit_module",
    "optim.closure_loss": "optim.closure.loss",
    "optim.closure_objective": "optim.closure.objective",
    "optim.closure_problem": "optim.closure.problem",
    "optim.closure_product": "optim.closure.product",
    "optim.closure_ranks": "optim.closure.ddp",
    "optim.closure_state": "optim.closure.serialization",
    "optim.constrained": "optim.constrained.optimizer",
    "optim.exchange": "optim.constrained.masks.update",
    "optim.iht": "optim.constrained.iht",
    "optim.limits": "optim.constrained.masks.bounds",
    "optim.pooled": "optim.pooled_groups",
    "optim.roster": "optim.constrained.active",
    "optim.saliency": "optim.constrained.masks.saliency",
    "optim.schedule": "optim.constrained.schedule",
    "optim.selection": "optim.constrained.masks.select",
    "optim.track": "optim.constrained.masks.state",
    "prune.batches": "prune.calibration.batches",
    "prune.calls": "prune.calibration.calls",
    "prune.capture": "prune.calibration.capture",
    "prune.compaction": "prune.compaction.api",
    "prune.curve": "prune.heads.curve",
    "prune.features": "prune.heads.features",
    "prune.handover": "prune.torch_masks",
    "prune.heads": "prune.heads.api",
    "prune.layerwise": "prune.layerwise.api",
    "prune.layouts": "prune.compaction.layouts",
    "prune.loading": "prune.compaction.loading",
    "prune.losses": "prune.heads.losses",
    "prune.modules": "prune.compaction.modules",
    "prune.moments": "prune.calibration.moments",
    "prune.reconstruction": "prune.layerwise.reconstruction",
    "prune.replay": "prune.calibration.replay",
    "prune.spool": "prune.calibration.disk_list",
    "prune.surgery": "prune.units.surgery",
    "prune.targets": "prune.lookup",
    "prune.trace": "prune.calibration.trace",
    "selection.model": "selection.packed",
    "selection.search": "selection.builder",
    "solvers.admm": "solvers.multioutput.admm",
    "solvers.arht": "solvers.classic.arht",
    "solvers.auto.sweep": "selection.sweep",
    "solvers.descent": "solvers.classic.steps.gradient",
    "solvers.exchange": "solvers.classic.steps.swaps",
    "solvers.gradual": "solvers.multioutput.gradual",
    "solvers.gram": "solvers.classic.steps.gram",
    "solvers.grasp": "solvers.classic.grasp",
    "solvers.htp": "solvers.classic.htp",
    "solvers.iht": "solvers.classic.iht",
    "solvers.local_search": "solvers.classic.local_search",
    "solvers.metric": "solvers.classic.steps.curvature",
    "solvers.nhtp": "solvers.classic.nhtp",
    "solvers.omp": "solvers.classic.omp",
    "solvers.ompr": "solvers.classic.ompr",
    "solvers.pgd": "solvers.classic.pgd",
    "solvers.progress": "runtime.progress",
    "solvers.sdar": "solvers.classic.sdar",
    "solvers.thresholding": "solvers.classic.steps.thresholding",
    "solvers.twins": "solvers.classic.steps.duplicates",
    "solvers.units": "solvers.classic.steps.units",
}

# Old module and name: the new ones, where `MODULES` does not lead there.
NAMES = {
    "linalg.Operator": "designs.Operator",
    "linalg.Streamed": "designs.Streamed",
    "objectives.cox.PartialLikelihood": "objectives.glm.survival.likelihood.PartialLikelihood",
    "linalg.selected.Selected": "designs.subset.ColumnSubset",
    "optim.budget.Claim": "optim.budget.ConstrainedParameter",
    "optim.coverage.Normalization": "optim.weights.Normalization",
    "optim.coverage.PowerIteration": "optim.weights.PowerIteration",
    "optim.coverage.Weight": "optim.weights.Weight",
    "optim.roster.Roster": "optim.constrained.active.ActiveBudgets",
    "prune.batches.Batch": "prune.calibration.batches.CalibrationBatch",
    "selection.model.Model": "selection.packed.PackedResult",
}

_PREFIX = f"{__package__}."


def current_name(qualified: str) -> str:
    """The present "module.name" of something that a release may have kept elsewhere."""
    if not qualified.startswith(_PREFIX):
        return qualified
    old = qualified.removeprefix(_PREFIX)
    module, _, name = old.rpartition(".")
    return _PREFIX + NAMES.get(old, f"{MODULES.get(module, module)}.{name}")


def install() -> None:
    """Make each old module importable, and let it forward the names that it no longer has."""
    for old in {*MODULES, *(name.rpartition(".")[0] for name in NAMES)}:
        name = _PREFIX + old
        module = sys.modules.setdefault(name, ModuleType(name))
        vars(module)["__getattr__"] = partial(_forward, name)


def _forward(module: str, name: str) -> Any:
    home, _, new = current_name(f"{module}.{name}").rpartition(".")
    found = {} if name.startswith("__") else vars(import_module(home))
    if new not in found:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    return found[new]
