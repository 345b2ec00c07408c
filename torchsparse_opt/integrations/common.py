"""What the callbacks share: wrapping a trainer's optimizer, and ending a run within the budget."""

import copy
import inspect
import math
from collections.abc import Iterable, Sequence
from typing import Any

from torch import nn
from torch.optim import Optimizer
from torch.optim.swa_utils import AveragedModel

from torchsparse_opt.constraints import TopK, as_constraint, from_dict
from torchsparse_opt.models import find_layers
from torchsparse_opt.optim import Constrained, checkpoint
from torchsparse_opt.optim.constrained.counterparts import counterparts
from torchsparse_opt.optim.coverage import tensors_of
from torchsparse_opt.optim.shards import count_nonzero
from torchsparse_opt.optim.weights import source
from torchsparse_opt.runtime.warn import warn

# The fraction of zeros, beside a padding row, up to which an embedding or output layer is unpruned.
MAX_UNPRUNED_ZEROS = 0.01


class Setup:
    """The callbacks' shared logic: holds their arguments, and applies them to an optimizer."""

    def __init__(
        self, constraint: Any, averaged: Any, freeze: bool, options: dict[str, Any]
    ) -> None:
        known = [name for name in inspect.signature(Constrained).parameters if name != "optimizer"]
        if unknown := [name for name in options if name not in known]:
            raise TypeError(
                f"SparsityCallback has no option {unknown[0]!r}; it takes averaged, freeze, "
                f"{', '.join(known)}"
            )
        if freeze and any(options.get(name) is not None for name in ("total_steps", "schedule")):
            raise TypeError(
                "freeze=True holds the present zeros from the first step: pass no total_steps or "
                "schedule with it"
            )
        self.constraint = None if constraint is None else as_constraint(constraint)
        self.averaged, self.freeze, self.options = averaged, freeze, options
        self._made: Constrained | None = None
        self._began_within = False

    @property
    def wraps(self) -> bool:
        """False if the callback is only to watch an optimizer that the user has constrained."""
        return self.constraint is not None or bool(self.options)

    def constrained(
        self, optimizer: Optimizer, model: nn.Module, done: int, total: float
    ) -> Constrained:
        """Wrap the optimizer in `Constrained`, for a run of `total` steps of which `done` are past.

        If it has loaded a checkpoint of `Constrained`, the schedule goes on from there.
        """
        if isinstance(optimizer, Constrained):
            if optimizer is not self._made and self.wraps:
                raise TypeError(
                    "the trainer's optimizer is constrained already: pass SparsityCallback() no "
                    "constraint or options, or give the trainer a plain optimizer"
                )
            if optimizer is not self._made or 0 < done >= optimizer.steps:
                return optimizer
            optimizer = optimizer.optimizer  # the trainer has restarted, perhaps with a new length
        saved = _take_checkpoint(optimizer)
        own_budgets = any("constraint" in group for group in optimizer.param_groups)
        if not (self.wraps or self.freeze or own_budgets):
            raise TypeError(
                "SparsityCallback needs a constraint, such as TopK(sparsity=0.9), or freeze=True, "
                "unless the trainer's optimizer is a Constrained one"
            )
        constraint, options = self.constraint, {"model": model, **self.options}
        if self.freeze:
            options.setdefault("dense_copy", False)
            if constraint is None:
                constraint = TopK(sparsity=0.0)  # which asks for no further zeros
                if options.get("layers") is None:
                    options["layers"] = _with_pruned_tables(options["model"], optimizer)
        elif options.get("total_steps") is None and options.get("schedule") is None:
            if not 0 <= total < math.inf:
                raise ValueError(
                    "the trainer does not know the length of the run: pass total_steps"
                )
            options["total_steps"] = max(int(total) - done, 1)
        self._made = Constrained(optimizer, constraint, **options)
        if saved is not None:
            self._made.load_state_dict(saved)
        return self._made

    def begin(self, optimizer: Constrained, model: nn.Module) -> None:
        """Prepare for training, and record whether the model is within the budget already.

        A ramp then never exceeds the budget, unless a tensor is all zero, since that starts dense.
        """
        if self.freeze:  # only now, since a trainer may load the weights after it is set up
            if not optimizer.sparsity:
                raise ValueError(
                    "freeze=True holds a pruned model's zeros, but the layers that are trained "
                    "have none: prune the model first, or pass a constraint and no freeze"
                )
            optimizer.freeze()
        optimizer._supervise()
        self._averages(optimizer, model, ())  # so that an ambiguous one is refused up front
        report = optimizer.report()
        blank = any(row.role == "constrained" and not row.nonzeros for row in report)
        self._began_within = report.budget_met and not blank

    def over_budget(self, optimizer: Constrained) -> bool:
        """Whether the model may be over budget now, so that its metrics must be ignored."""
        return is_over_budget(optimizer) and not self._began_within

    def project(self, optimizer: Constrained, model: nn.Module, found: Iterable[Any] = ()) -> None:
        """After the ramp, project `averaged`, `found` and any `AveragedModel` inside the model."""
        if not self.over_budget(optimizer):
            for average in self._averages(optimizer, model, found):
                optimizer.project(average)

    def _averages(
        self, optimizer: Constrained, model: nn.Module, found: Iterable[Any]
    ) -> list[Any]:
        given = self.averaged
        if callable(given) and not isinstance(given, nn.Module):
            given = given()
        several = isinstance(given, Sequence) and all(isinstance(x, nn.Module) for x in given)
        averages = [*([] if given is None else given if several else [given]), *found]
        for name, module in model.named_modules():
            if isinstance(module, AveragedModel) and {id(module), id(module.module)}.isdisjoint(
                map(id, averages)
            ):
                try:
                    averages += [module] * _is_of_constrained_part(module, model, optimizer)
                except ValueError as error:
                    if self.averaged is None:
                        raise ValueError(
                            f"the average {name} cannot be kept within the budget: {error}. Pass "
                            "it as averaged=, or averaged=[] to leave it dense"
                        ) from None
        return averages


def _with_pruned_tables(model: nn.Module, optimizer: Optimizer) -> list[nn.Module] | None:
    """The layers to freeze if an embedding or an output layer is pruned; else None, the default."""
    trained = {p for p in tensors_of(optimizer.param_groups) if p.requires_grad}
    layers = [x for x in find_layers(model, embeddings=True) if source(x)[0] in trained]
    tables = [x for x in layers if not (x.by_default or x.is_adapter)]
    pruned = [
        table
        for table, nonzeros in zip(tables, count_nonzero(x.weight for x in tables), strict=True)
        if 0 < nonzeros < (1 - MAX_UNPRUNED_ZEROS) * (table.weight.numel() - table.weight.shape[1])
    ]
    return [x.module for x in layers if x.by_default or x in pruned] if pruned else None


def _is_of_constrained_part(
    average: AveragedModel, model: nn.Module, optimizer: Constrained
) -> bool:
    """Whether `average` is a copy of a constrained part of the model. Raises if that is ambiguous.

    An average does not record its source, so that is found by class name and parameter shapes.
    """

    def form(module: nn.Module) -> list[Any]:
        return [(name, param.shape) for name, param in module.named_parameters()]

    copies = {
        x for part in model.modules() if isinstance(part, AveragedModel) for x in part.modules()
    }
    own, active = average.module, optimizer._active
    sources = {
        name: part
        for name, part in model.named_modules()
        if type(part).__name__ == type(own).__name__
        and part not in copies
        and form(part) == form(own)
    }
    params = [param for budget in active.current() for param in budget.params]
    if sources and all(set(part.parameters()).isdisjoint(params) for part in sources.values()):
        return False
    if len(sources) > 1:
        raise ValueError(f"it may be of {' or '.join(sources)}")
    return bool(counterparts(average, params, optimizer.param_groups, active.coverage.names))


def is_over_budget(optimizer: Constrained) -> bool:
    """Whether the schedule may still leave the model over its budget. It costs no sync."""
    unfinished = optimizer.ramping or not (optimizer.steps or optimizer.frozen)
    return unfinished and not optimizer._active.withheld


def cut_for_checkpoint(optimizer: Constrained) -> bool:
    """Prune, with a warning, a model that ends its run over budget. Returns whether it did.

    A run that resumes from a checkpoint of this model gets the weights back, and goes on as before.
    """
    if optimizer.budget_met:
        return False
    before = optimizer.sparsity
    optimizer._withhold()
    warn(
        f"training ended over the budget, at {before:.1%} zeros after {optimizer.steps} steps. The "
        f"model has been cut to {optimizer.sparsity:.1%} at once, which costs accuracy. Train for "
        "longer, or pass a smaller total_steps"
    )
    return True


def finish(optimizer: Constrained) -> None:
    """End a run within the budget."""
    if cut_for_checkpoint(optimizer) or optimizer.ramping or is_over_budget(optimizer):
        optimizer.finish()


def _take_checkpoint(optimizer: Optimizer) -> dict[str, Any] | None:
    """The checkpoint of `Constrained` that a plain optimizer has loaded, if it has."""
    if not checkpoint.has_metadata({"param_groups": optimizer.param_groups}):
        return None
    saved = optimizer.state_dict()
    saved["state"] = {key: copy.copy(state) for key, state in saved["state"].items()}
    for group in optimizer.param_groups:
        if isinstance(group.get("constraint"), dict):
            group["constraint"] = from_dict(group["constraint"])
    return saved
