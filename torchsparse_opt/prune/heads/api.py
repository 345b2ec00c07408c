"""Pruning a model's last Linear layer on the task's own loss."""

import time
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from torchsparse_opt import models
from torchsparse_opt.constraints import Constraint, TopK, as_constraint
from torchsparse_opt.models import Layer
from torchsparse_opt.objectives import GLM, StandardizedRidge
from torchsparse_opt.prune import lookup as targets
from torchsparse_opt.prune.calibration.batches import Caller
from torchsparse_opt.prune.calibration.calls import evaluating
from torchsparse_opt.prune.fitting import check_fit, fit, rounded, working_dtype
from torchsparse_opt.prune.report import LayerReport, Report
from torchsparse_opt.runtime.inputs import as_count, as_number
from torchsparse_opt.runtime.memory import check_fits
from torchsparse_opt.runtime.progress import progress_bar
from torchsparse_opt.runtime.warn import warn
from torchsparse_opt.solvers import Auto, Result, Solver
from torchsparse_opt.solvers.registry import as_solver

from .choice import as_loss
from .curve import Curve
from .features import Features, gather
from .last_step import OutputTransform
from .missing import listed
from .objective import head_objective, ridged_for
from .rare import Decisions, keeping_rare


def head(
    model: nn.Module,
    name: str,
    batches: Any,
    constraint: Constraint | int,
    *,
    loss: str | Callable[[Tensor, Tensor], Tensor] | None = None,
    l2: float | None = None,
    distill: bool = False,
    validation: Any = None,
    solver: Solver[Any] | str | None = None,
    progress: bool | None = None,
) -> Report:
    """Prune one Linear layer in place, and refit its weight and bias on a loss of its outputs.

    The rest of the model runs once, in eval mode. The layer's inputs are held in memory. The
    model is changed only once all has succeeded. Classes that the batches lack are distilled from
    the dense head. Those that the fit would never predict are weighted more, where the budget has
    room for them. A fixed scale or offset on the layer's outputs, such as a temperature, is
    measured by three more runs on the first batch, and fitted through.

    Args:
        model: Any module.
        name: The layer's name in `model.named_modules()`; "" if the model is the layer.
        batches: An iterable of inputs, `(inputs, targets)` pairs or keyword dicts with "labels".
            Without targets, the dense head's own outputs are fitted.
        constraint: On the weight, (outputs, features). An integer k means `TopK(k)`.
        loss: "cross_entropy", "bce" (one output, or several labels) or "mse"; a module such as
            `nn.CrossEntropyLoss(weight=w)`; or any function of the layer's outputs (rows, outputs)
            and the targets. Such a function must itself apply what the model does to those
            outputs. By default it is "bce" if the model ends in a sigmoid, what a Hugging Face
            config states, and else "cross_entropy". Raw logits without targets are fitted so
            as to serve both, and a regression too unless they bear a softmax's mark. Outputs that
            cannot be logits need it given.
        l2: The ridge on the layer's weight, as in `Multinomial`. By default it is chosen from the
            batches, as `SparseClassifier` chooses its own, and the features' units do not matter.
        distill: Fit the dense head's outputs even if there are targets.
        validation: More batches, which only add to the report.
        solver: As in `solve`.
        progress: Show bars. By default, on a terminal or in a notebook after two seconds.

    Returns:
        The non-zeros, and the loss and accuracy before and after. A warning says if the pruned
        head is far worse than the dense one, or no longer predicts some class or label.
    """
    began = time.perf_counter()
    layer, constraint = _find(model, name), as_constraint(constraint)
    check_fit(layer, constraint, layer.weight.shape)
    task = _Task(layer, loss, l2, distill, solver, progress)
    with evaluating(model):
        task.load(Caller(model), batches, validation, constraint)
        state = task.state(task.fit(constraint, layer.module), constraint)
        before, after = task.scores(task.dense), task.scores(state)
        complaints = task.quality_warning(before, after), task.lost_warning(state)
        if any(complaints):
            warn("; and ".join(filter(None, complaints)) + task.loss.caveat)
    counts = layer.weight.numel(), int(state["weight"].count_nonzero())
    seconds = time.perf_counter() - began
    row = LayerReport(layer.name, *counts, before.pop("loss"), after["loss"], seconds, task.note)
    report = Report((row,), {}, "loss", seconds, {key: (before[key], after[key]) for key in before})
    targets.write((layer.module.get_parameter(key), value) for key, value in state.items())
    return report


def head_curve(
    model: nn.Module,
    name: str,
    batches: Any,
    sizes: Iterable[int],
    *,
    constraint: Constraint | None = None,
    loss: str | Callable[[Tensor, Tensor], Tensor] | None = None,
    l2: float | None = None,
    distill: bool = False,
    validation: Any = None,
    solver: Solver[Any] | str | None = None,
    progress: bool | None = None,
) -> Curve:
    """`head` at many budgets, from one run of the backbone. The model is not changed.

    Args:
        sizes: The values of k.
        constraint: The kind of budget, whose own k is replaced: `Groups(1, dim=1)` makes `sizes`
            count input features. By default they count entries.

    The other arguments are those of `head`.
    """
    layer, kind = _find(model, name), TopK(0) if constraint is None else as_constraint(constraint)
    if not isinstance(sizes, Iterable):
        raise TypeError(f"sizes must be several counts, such as [10, 20, 50]; got {sizes!r}")
    budgets = {k: kind.resized(k) for k in sorted(as_count(k, "each of sizes") for k in sizes)}
    if not budgets:
        raise ValueError("sizes is empty: pass counts, such as [10, 20, 50]")
    check_fit(layer, kind, layer.weight.shape)
    task = _Task(layer, loss, l2, distill, solver, progress)
    states, scores = {}, {}
    with evaluating(model):
        task.load(Caller(model), batches, validation, kind)
        task.progress = False
        latest: Any = layer.module
        with progress_bar("sizes", progress, len(budgets)) as advance:
            for k, budget in reversed(budgets.items()):
                latest = task.fit(budget, latest)
                state = task.state(latest, budget)
                scores[k] = task.scores(state) | {"lost": len(task.lost(state))}
                states[k] = state | {"weight": state["weight"].to_sparse()}
                advance(latest.loss)
        dense = task.scores(task.dense)
    if any(found["lost"] for found in scores.values()):
        dense["lost"] = 0
    by_measure = {key: tuple(scores[k][key] for k in budgets) for key in dense}
    return Curve(tuple(budgets), by_measure, dense, states)


def _find(model: nn.Module, name: Any) -> Layer:
    found = models.matching(models.find_layers(model), name, "name")
    if len(found) > 1:
        raise ValueError(
            f"name={name!r} matches {len(found)} layers, but a head is one: perhaps "
            f"{found[-1].name!r}"
        )
    (layer,) = found
    targets.refuse_adapters(model, found)
    if not isinstance(layer.module, nn.Linear):
        kind = type(layer.module).__name__
        raise TypeError(
            f"layer {layer.name!r} is a {kind}, but a head is a Linear: use prune.layers"
        )
    reason = targets.obstacle(layer)
    if not reason and layer.bias is not layer.module.bias:
        reason = "its bias is masked or parametrized; remove that first"
    owners = models.owners(model)
    for parameter in layer.module.parameters():
        for other in owners[id(parameter)].keys() - {layer.module}:
            reason = f"it is tied to {owners[id(parameter)][other]!r}; give it its own copy first"
    if reason:
        raise ValueError(f"layer {layer.name!r} cannot be pruned: {reason}")
    targets.require_finite_weights(layer)
    return layer


class _Task:
    """A head's data and objective, which serve any number of budgets."""

    def __init__(
        self, layer: Layer, loss: Any, l2: Any, distill: bool, solver: Any, progress: bool | None
    ) -> None:
        self.layer, self.distill, self.progress = layer, distill, progress
        self.like = layer.weight.detach().to(working_dtype(layer))
        self.dense: dict[str, Any] = dict(layer.module.named_parameters())
        self.loss = as_loss(loss, self.like)
        self.l2 = l2 if l2 is None or isinstance(l2, StandardizedRidge) else as_number(l2, "l2")
        self.solver = Auto() if solver is None else as_solver(solver)
        self.data: dict[str, Features] = {}  #: by the prefix of their scores

    def load(self, caller: Caller, batches: Any, validation: Any, kind: Constraint) -> None:
        last_step = OutputTransform(caller, self.layer, self.loss)
        self.data[""] = gather(last_step, batches, "batches", self.progress)
        if validation is not None:
            self.data["validation "] = gather(last_step, validation, "validation", self.progress)
        rows, advice = (
            max(len(part.X) for part in self.data.values()),
            "pass fewer batches, or use prune.layers",
        )
        check_fits(rows, len(self.like), self.like.device, "the head's outputs", advice)
        self.scaling, self.loss = last_step.scaling, last_step.loss
        self.objective, note = head_objective(
            self.layer, self.data[""], self.scaling, self.loss, self.l2, self.distill, kind
        )
        self.note = "; ".join(filter(None, [self.data[""].note, self.scaling.note(), note]))

    def fit(self, constraint: Constraint, init: Any) -> Result:
        objective, start = ridged_for(self.objective, constraint)

        def solve(objective: GLM, init: Any) -> Result:
            return fit(objective, constraint, self.solver, init, self.progress)

        def decide(result: Result) -> Decisions:
            decisions = self._decisions(self.data[""], self.state(result, constraint))
            assert decisions is not None
            return decisions

        result = solve(objective, init if start is None else start)
        if not self.loss.may_reweight or not (dense := self._decisions(self.data[""], self.dense)):
            return result
        return keeping_rare(objective, result, dense.found(), decide, solve)

    def state(self, result: Result, constraint: Constraint) -> dict[str, Tensor]:
        """The head's `state_dict` for a solver's result."""
        state = {"weight": rounded(self.layer, result.coef, constraint)}
        if self.layer.bias is not None and result.intercept is not None:
            state["bias"] = rounded(self.layer, result.intercept)
        return state

    def scores(self, state: dict[str, Any]) -> dict[str, float]:
        scores = {}
        for prefix, (X, given, _) in self.data.items():
            logits = self.scaling.logits(X, state["weight"], state.get("bias"))
            wanted = self._dense_predictions(X) if given is None else given
            scores[f"{prefix}loss"] = float(self.loss.value(logits, wanted))
            if (accuracy := self.loss.accuracy(logits, wanted)) is not None:
                scores[prefix + ("agreement" if given is None else "accuracy")] = float(accuracy)
        return scores

    def quality_warning(self, before: dict[str, float], after: dict[str, float]) -> str | None:
        """A warning if pruning lost much of the dense head's lead over a constant, else None."""
        prefix = max(self.data)  # the validation batches, if there are any
        mean = self.like @ self.data[""].X.mean(0)
        mean = mean if self.layer.bias is None else mean + self.layer.bias
        constant = self.scores({"weight": torch.zeros_like(self.like), "bias": mean})
        if 1 in (constant.get(prefix + "accuracy"), constant.get(prefix + "agreement")):
            return None  # on rows of one class there is no lead to lose
        for key in (key for key in reversed(before) if key.startswith(prefix)):
            if _far_worse(key, before[key], after[key], constant[key], len(self.data[prefix].X)):
                return (
                    f"the pruned head {self.layer.name!r} is far worse than the dense one: its "
                    f"{key} is {after[key]:.3g}, against {before[key]:.3g} (a constant prediction "
                    f"has {constant[key]:.3g}). prune.head_curve shows what larger budgets give"
                )
        return None

    def lost(self, state: dict[str, Tensor]) -> Tensor:
        """The classes or labels that the dense head finds in any batches, and this one never."""
        found = predicted = torch.zeros_like(self.like[:, 0], dtype=torch.bool)
        for part in self.data.values():
            dense, pruned = (self._decisions(part, head) for head in (self.dense, state))
            if dense is not None and pruned is not None:
                found, predicted = found | dense.found(), predicted | pruned.predicted.any(0)
        return (found & ~predicted).nonzero()[:, 0]

    def lost_warning(self, state: dict[str, Tensor]) -> str | None:
        dense = self._decisions(self.data[""], self.dense)
        if dense is None or not len(lost := self.lost(state)):
            return None
        kind = dense.kind
        return (
            f"with {int(state['weight'].count_nonzero())} weights for {len(self.like)} {kind}, the "
            f"pruned head {self.layer.name!r} never predicts these {kind}: {listed(lost)} (on the "
            "batches). Raise the budget: the score 'lost' of prune.head_curve shows which keeps "
            "them all. Or keep them at the others' expense, with PerGroup(k, dim=0) or with "
            "weights in the loss"
        )

    def _decisions(self, part: Features, state: dict[str, Any]) -> Decisions | None:
        """A head's decisions. Without targets, the dense head's are taken as true."""
        logits = self.scaling.logits(part.X, state["weight"], state.get("bias"))
        true = self._dense_predictions(part.X) if part.targets is None else part.targets
        return self.loss.decisions(logits, true)

    def _dense_predictions(self, X: Tensor) -> Tensor:
        return self.loss.mean(self.scaling.logits(X, self.layer.weight, self.layer.bias))


def _far_worse(score: str, dense: float, pruned: float, constant: float, rows: int) -> bool:
    """Whether pruning cost half of the dense head's lead over a constant prediction in the loss,
    or a third of it in accuracy. A change of less than 5% never counts, nor one of
    accuracy that is within two standard errors."""
    if score.endswith("loss"):
        return dense < constant and pruned - dense > max((constant - dense) / 2, abs(dense) / 20)
    return dense > constant and dense - pruned > max((dense - constant) / 3, 1 / 20, rows**-0.5)
