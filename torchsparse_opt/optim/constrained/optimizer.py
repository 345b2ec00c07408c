"""Any torch optimizer, under a sparsity budget."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.optim import LBFGS, Optimizer

from torchsparse_opt.constraints import Constraint
from torchsparse_opt.optim import checkpoint
from torchsparse_opt.optim.budget import Budget, ConstrainedParameter, Scope
from torchsparse_opt.optim.choice import Choice
from torchsparse_opt.optim.coverage import tensors_of
from torchsparse_opt.optim.normalized import refresh_singular_vectors, zero_empty_slices
from torchsparse_opt.optim.report import Report, report
from torchsparse_opt.optim.shards import (
    count_nonzero,
    is_sharded,
    local,
    reshard,
)
from torchsparse_opt.optim.wrapper import Wrapper
from torchsparse_opt.runtime.torch_internals import never_compiled
from torchsparse_opt.runtime.warn import warn

from . import membership, saving
from .active import ActiveBudgets, Start
from .arguments import (
    as_floor,
    as_interval,
    as_schedule,
    check_curvature,
    check_prunable,
    require_pruned,
    sharded_parts,
)
from .bypass import guard
from .curvature.factors import Factors
from .curvature.newton import CURVATURE_STEPS, Curvature
from .finishing import cut_copy, cut_model, release, withhold
from .last_check import LastCheck
from .masks.bounds import clip_to_bounds
from .masks.select import Allowance, allows
from .masks.state import create_state, recast_state, remove_state
from .masks.update import update_masks
from .onlookers import forget_plateau, plateau_schedulers
from .schedule import Ramp
from .statistics import NormStatistics
from .wrapped import check_wrappable, is_accumulating, watching


class Constrained(Wrapper):
    """Wrap an optimizer, so that after every `step()` the parameters are within a budget.

    Every few steps the support is selected anew. Weights are scored by w²·√v where the optimizer
    keeps a second moment v, as Adam does, and layers split a shared budget by LAMP (Lee et al.,
    2021). Dropped weights go on receiving updates in a hidden copy, and return when they
    outrank a kept one. Used in a `with` block, it calls `finish()` at the block's normal end.

    Args:
        optimizer: Any torch optimizer. A param group's "constraint" key gives all its tensors a
            budget of their own, or frees them if it is None; its "scope" key overrides `scope`.
        constraint: For the other tensors that are covered: see `model`. An integer means `TopK`.
        total_steps: The length of the run. The budget then tightens from 5% to 65% of it, starting
            at the model's present sparsity, and the support is fixed after 75%. Pass it whenever
            it is known: accuracy depends on it.
        schedule: A `Ramp`, instead of `total_steps`. With neither, the budget holds from the
            first step and weights can always return.
        scope: "global" for one budget over all the tensors, "tensor" for one on each.
        interval: Steps from one selection to the next: by default 10, or fewer on a short ramp.
        dense_copy: Whether to hold the dropped weights' values, in a copy of each constrained
            tensor. Without it, they return by an extrapolation of their latest update.
        model: The module that is trained; by default, the one that owns the optimizer's tensors.
            The constraint covers the weights of its linear, convolution, attention, recurrent and
            fused-expert layers, along their true input axes, but no embedding and not a language
            model's output layer. A budget of neurons leaves all output layers alone. Of tensors
            outside any module, it covers those with two or more dimensions, or the only one.
        layers: Names, glob patterns, modules or types: the layers of the model to cover instead.
        floor: The least share of its weights, or groups, that each layer keeps of a shared budget.
        curvature: Whether to estimate each linear layer's and convolution's curvature from its
            gradients. Weights are then scored by their cost in the loss, and after each selection a
            Newton step lets those that stay make up for those that leave. That takes time until the
            support is fixed, and up to about as much memory again as the weights.
    """

    _copied = (
        *("optimizer", "schedule", "interval", "dense_copy", "curvature", "steps"),
        *("_active", "_frozen_at", "_extrapolates"),
    )
    _sharded_modules: tuple[Any, ...] = ()
    # The plateau schedulers to reset during the ramp; None until they have been searched for.
    _plateaus: Sequence[Any] | None = None

    def __init__(
        self,
        optimizer: Optimizer,
        constraint: Constraint | int | None,
        *,
        total_steps: int | None = None,
        schedule: Ramp | None = None,
        scope: Scope = "global",
        interval: int | None = None,
        dense_copy: bool = True,
        model: nn.Module | None = None,
        layers: Any = None,
        floor: float = 0.0,
        curvature: bool = False,
    ) -> None:
        if isinstance(optimizer, Constrained):
            raise TypeError(
                "optimizer is constrained already; wrap its `.optimizer`, or give param groups "
                'their own "constraint"'
            )
        check_wrappable(optimizer)
        self.schedule = as_schedule(total_steps, schedule)
        self.interval = as_interval(interval, self.schedule)
        choice = Choice(model, layers)
        self._sharded_modules = sharded_parts(model, tensors_of(optimizer.param_groups))
        self._active = ActiveBudgets(optimizer, constraint, scope, choice, as_floor(floor))
        check_prunable(self._active.planned())
        self.curvature = bool(curvature)
        if self.curvature:
            check_curvature(optimizer, self._active.planned())
        # One step of LBFGS is a whole search, so dropped weights regrow without extrapolation.
        self._extrapolates = not isinstance(optimizer, LBFGS)
        self.dense_copy = bool(dense_copy) and self._extrapolates
        self.steps = 0
        self._frozen_at: int | None = None
        super().__init__(optimizer)
        for param, state in self._states().items():  # an earlier wrapper may have left some
            remove_state(state)
            if not state:
                del self.state[param]
        self._mark_groups()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._last_check = LastCheck(self._active)
        self._guard = guard(self.optimizer, self)
        self._active.normed_neurons()
        self._statistics = NormStatistics(self._active)
        self._statistics.watch(self.ramping)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *exception: object) -> None:
        if kind is None:
            self.finish()

    @property
    def constraint(self) -> Constraint | None:
        return self._active.constraint

    @property
    def frozen(self) -> bool:
        """Whether the support is fixed, by `freeze()` or by the schedule."""
        last = None if self.schedule is None else self.schedule.freeze
        return self._frozen_at is not None or (last is not None and self.steps >= max(last, 1))

    @property
    def ramping(self) -> bool:
        """Whether the schedule has yet to reach the final budget. It does not read the weights."""
        return self.schedule is not None and self._clock(self.steps) < self.schedule.end

    @property
    def budget_met(self) -> bool:
        """Whether the weights are now within the final budget. If sharded, read it on all ranks."""
        return all(allows(budget, budget.nonzero()) for budget in self._active.current())

    @property
    def sparsity(self) -> float:
        """The share of zeros in the constrained tensors. If sharded, read it on all ranks."""
        budgets = self._active.current()
        params = [param for budget in budgets for param in budget.params]
        masks = (self._active.coverage.weight(param).nonzero(param) for param in params)
        size = sum(param.numel() for param in params)
        return 1 - sum(count_nonzero(masks, params)) / size if size else 0.0

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Step the wrapped optimizer, then restore the budget. Returns the closure's value."""
        if self._overflowed(closure):
            return None
        if closure is None and self._is_state_initialization():
            with self._guard:
                self.optimizer.step()
            return self._create_state(x.param for x in self._active.constrained_parameters())
        self._catch_up()
        try:
            if closure is None:
                self._before_update()
            with self._guard, watching(self.optimizer) as updated:
                loss = self._descend(None if closure is None else partial(self._evaluate, closure))
            with torch.no_grad():
                notes = self._constrain() if updated() else []
        except BaseException:
            self._recover()
            raise
        _warn_of(notes)
        return loss

    def freeze(self) -> None:
        """Fix the present support: from now on, the constrained weights that are zero stay zero.

        Before the first step the model must be within the budget, as a pruned one is. Later, this
        also ends the schedule where it stands. A tensor that is all zero, such as a new adapter or
        head, is not held there: it gets the room that the others leave in its budget.
        """
        if not self.steps:
            for budget in self._active.planned():
                require_pruned(budget)
            self.schedule = None
            self._statistics.watch(False)
        self._active.set_supports_to_nonzeros(spare_zero_tensors=True)
        if self._frozen_at is None:
            self._frozen_at = self.steps

    def finish(self) -> None:
        """Bring the model within the final budget now, and fix its support.

        A `with` block calls it at its end. It changes no model that is within the budget, and else
        drops the weights with the lowest scores; a few more steps then win back much of what that
        costs. The statistics of batch norms are measured anew, on the ramp's last few batches; a
        norm that none reaches raises in `eval()` until it is trained or measured. If sharded, call
        it on all ranks.
        """
        reshard(self._sharded_modules)
        notes = cut_model(self._active, self._statistics)
        self.schedule, self._frozen_at = None, self.steps
        self._last_check.record(None)
        self._statistics.watch(False)
        _warn_of(notes)

    def project(self, copy: Any) -> None:
        """Bring a copy of the model, such as an EMA or SWA average, within the final budget.

        In place, the copy loses the weights that are off the optimizer's support, and during a
        ramp also those that `finish()` would drop. Its empty neurons before a batch norm get the
        model's biases, and its batch norms are measured as by `finish()`. If sharded, call it on
        all ranks.

        Args:
            copy: A module such as an `AveragedModel`, a `state_dict`, or a list of tensors in the
                order of `parameters()`. Its tensors are found by name if the optimizer knows
                names, and else by shape and order.
        """
        _warn_of(cut_copy(self._active, self._statistics, copy))

    def report(self, model: nn.Module | None = None) -> Report:
        """The non-zeros of each tensor, and the budget's target. If sharded, call on all ranks."""
        met = {budget: allows(budget, budget.nonzero()) for budget in self._active.current()}
        return report(self.param_groups, met, self._active.unused(), model, self._active.coverage)

    def train(self) -> None:
        """Call the wrapped optimizer's `train()`, if it has one, as schedule-free ones do."""
        getattr(self.optimizer, "train", lambda: None)()

    def eval(self) -> None:
        """Call the wrapped optimizer's `eval()`, if it has one. The weights keep their zeros."""
        getattr(self.optimizer, "eval", lambda: None)()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add tensors. Their budget is selected anew at the first step that reaches them."""
        self.optimizer.add_param_group(param_group)
        try:
            self._active.planned()
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise

    def __repr__(self) -> str:
        settings = f"{self.constraint!r}, scope={self._active.scope!r}, schedule={self.schedule}"
        return f"{type(self).__name__}({type(self.optimizer).__name__}, {settings})"

    @never_compiled
    def _catch_up(self) -> None:
        """Before a step: reset plateau schedulers, and react to weights changed since the last."""
        if self.ramping and not self.frozen:
            if self._plateaus is None:
                self._plateaus = [] if self.budget_met else plateau_schedulers(self)
            for scheduler in self._plateaus:
                forget_plateau(scheduler)
        with torch.no_grad():
            release(self._active)
            written = self._last_check.written()
            by_user = self._frozen_at is not None
            adopted = written and self._active.adopt_weights(written, self.frozen, by_user)
            if adopted and not self._restart_ramp():
                self._active.changed |= not self.budget_met
            self._active.normed_neurons().before_update(set(written))

    def _restart_ramp(self) -> bool:
        """Restart an unfinished ramp from the present supports. Returns whether there was one."""
        if self.schedule is None or not self.ramping:
            return False
        if self._frozen_at is None:
            self.schedule = replace(self.schedule, start=max(self.schedule.start, self.steps))
        self._active.restart_ramp()
        return True

    def _supervise(self) -> None:
        """Leave the plateau schedulers to a trainer callback, and undo any `_withhold`."""
        self._plateaus = []
        with torch.no_grad():
            release(self._active)

    def _withhold(self) -> None:
        """Prune to the final budget: reversibly if possible, so that a resumed run can undo it."""
        if not self.dense_copy or not self.ramping or not self.steps:
            return self.finish()
        reshard(self._sharded_modules)
        with torch.no_grad():
            _warn_of(withhold(self._active, self._statistics))

    def _evaluate(self, closure: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """Call the closure, then do what must happen between the gradients and the update."""
        loss = closure(*args, **kwargs)
        self._before_update()
        if isinstance(self.optimizer, LBFGS) and (self.frozen or not self._selects(self.steps + 1)):
            self._active.restrict(gradients=True)
        return loss

    @never_compiled
    def _before_update(self) -> None:
        self._active.before_update(self._start())
        coming = range(self.steps + 1, self.steps + 1 + CURVATURE_STEPS)
        gathers = self.curvature and not self.frozen and any(map(self._selects, coming))
        if gathers and not is_accumulating(self.optimizer):
            self._curvature(self._active.budgets).gather()

    def _curvature(self, budgets: Sequence[Budget]) -> Curvature:
        return Curvature(self.optimizer, budgets if self.curvature else ())

    def _start(self) -> Start:
        if self._frozen_at is not None:
            return "frozen"
        return "dense" if self.schedule is None else "ramp"

    @never_compiled  # its shapes and numbers change at every selection
    def _constrain(self) -> list[Warning]:
        """Enforce the budget after an update of the parameters. Returns warnings for the user."""
        self._create_state(self._active.joining)
        notes, budgets = self._active.after_update(), self._active.budgets
        step, returns = self.steps + 1, not self.frozen
        arrived, self._active.arrived = self._active.arrived, ()
        if budgets and self._selects(step):
            late = arrived if self.steps and self._start() != "dense" else ()
            if late and not self.frozen and self._restart_ramp():
                assert self.schedule is not None
                late = () if self.schedule.end - step > self.interval else late
            sizes = self._support_sizes(late)
            self._active.supports_changed()
            if returns:
                self._active.mask_states(budgets).accumulate()
            finite, emptied = self._update_masks(budgets, step, returns)
            notes += emptied if finite else [*emptied, _not_finite(step)]
            if late:
                names = [entry.name for entry in late]
                notes += membership.cut_on_joining(names, sizes, self._support_sizes(late), step)
            for budget in budgets:
                refresh_singular_vectors(budget)
            if isinstance(self.optimizer, LBFGS):
                _restart(self.optimizer)
        else:
            if not self._active.dense:
                self._active.mask_states(budgets).restrict(accumulate=returns)
            for budget in budgets:
                clip_to_bounds(budget)
        for budget in budgets:
            zero_empty_slices(budget)
        self.steps, self._active.changed = step, False
        self._last_check.record(self._shortfall())
        self._active.normed_neurons().after_step()
        self._statistics.after_step()
        self._statistics.watch(self.ramping)
        return notes

    def _shortfall(self) -> str | None:
        """Why the model would be over budget if the run ended now; None once the ramp is over."""
        if self.schedule is None or not self.ramping:
            return None
        cause = "Constrained stopped" if self._frozen_at is None else "freeze() stopped the ramp"
        return (
            f"{cause} at step {self._clock(self.steps)}, but its sparsity budget holds only from "
            f"step {self.schedule.end} on"
        )

    def _support_sizes(self, entries: Sequence[ConstrainedParameter]) -> Sequence[float]:
        params = [entry.param for entry in entries]
        supports = [local(self.state[param]["support"]) for param in params]
        return count_nonzero(supports, params) if params else ()

    def _recover(self) -> None:
        """Reapply the masks after a failure or an interrupt, without collective communication."""
        self._active.restrict()
        for budget in self._active.budgets:
            if self.steps and not any(map(is_sharded, budget.params)):
                clip_to_bounds(budget)
            zero_empty_slices(budget)

    def _selects(self, step: int) -> bool:
        ramp = self.schedule
        if ramp is not None and self._clock(step) <= ramp.start and self._clock(step) < ramp.end:
            return False
        if self._active.changed or self.frozen:
            return self._active.changed
        return (step - 1) % self.interval == 0 or (ramp is not None and step == ramp.end)

    def _allowance(self, budget: Budget, step: int) -> Allowance | None:
        if self.schedule is None or self._clock(step) >= self.schedule.end:
            return None
        return partial(
            self.schedule.allowance, self._clock(step), self._active.start_of_ramp(budget)
        )

    def _clock(self, step: int) -> int:
        """The schedule's time, which `freeze()` stops."""
        return step if self._frozen_at is None else self._frozen_at

    def _update_masks(
        self, budgets: Sequence[Budget], step: int, returns: bool
    ) -> tuple[bool, list[Warning]]:
        allowances = {budget: self._allowance(budget, step) for budget in budgets}
        states, curvature = self._active.mask_states(budgets), self._curvature(budgets)
        return update_masks(allowances, states, self.param_groups, returns, curvature)

    def _states(self) -> dict[Tensor, dict[str, Any]]:
        """The state of each parameter, without what some optimizers keep there beside it."""
        return {key: state for key, state in self.state.items() if isinstance(key, Tensor)}

    def _create_state(self, params: Any) -> None:
        """Add mask state. Call it after the wrapped optimizer's step: Adam needs an empty state."""
        for param in params:
            state, weight = self.state[param], self._active.coverage.weight(param)
            create_state(param, state, self.dense_copy, self._extrapolates)
            if self.curvature and weight.groups:
                Factors(param, weight, state).create()

    def _is_state_initialization(self) -> bool:
        """Whether this is the empty step by which torch.distributed.checkpoint creates state."""
        if self.state or any(group.get("lr", 1) != 0 for group in self.param_groups):
            return False
        params = [param for group in self.param_groups for param in group["params"]]
        grads = [param.grad for param in params if param.grad is not None]
        return bool(grads) and not any(g.is_sparse for g in grads) and not any(count_nonzero(grads))

    def _mark_groups(self) -> None:
        """Add the record's key: a flattened distributed checkpoint restores only existing keys."""
        checkpoint.first_group(self.param_groups)[checkpoint.KEY] = checkpoint.FORMAT

    def _save(self) -> dict[str, Any]:
        self._create_state(
            c.param for c in self._active.constrained_parameters() if self.state.get(c.param)
        )
        with self._guard:
            state_dict = self.optimizer.state_dict()
        return checkpoint.add_metadata(
            state_dict,
            self.param_groups,
            optimizer=self._kind(),
            interval=self.interval,
            dense_copy=self.dense_copy,
            steps=self.steps,
            frozen_at=self._frozen_at,
            **saving.recorded(self._active, self.schedule),
            **{"curvature": True} if self.curvature else {},
        )

    def _load(self, state_dict: dict[str, Any]) -> None:
        state_dict, record = checkpoint.split_metadata(
            state_dict, self.param_groups, self._kind(), saving.FORMAT
        )
        saving.check_same_budget(self._active, state_dict, record)
        with self._guard:
            self.optimizer.load_state_dict(
                checkpoint.with_live_budgets(state_dict, self.param_groups)
            )
        for state in self._states().values():
            recast_state(state)
        self.interval, self.dense_copy = record["interval"], record["dense_copy"]
        self.curvature = record.get("curvature", False)
        self.steps, self._frozen_at = record["steps"], record["frozen_at"]
        self._mark_groups()
        self.schedule = saving.restore(self._active, record)
        self._active.resume(self.ramping)
        self._last_check.forget()
        self._statistics.watch(self.ramping)

    def _kind(self) -> str:
        return "Constrained"


def _warn_of(notes: Sequence[Warning]) -> None:
    for note in notes:
        warn(str(note), type(note))


def _not_finite(step: int) -> Warning:
    return RuntimeWarning(
        f"at step {step}, some weights or their gradient moments are NaN or infinite, and were "
        "not allowed to change the support; lower lr or clip gradients"
    )


def _restart(optimizer: LBFGS) -> None:
    """Reset LBFGS's curvature history, which belongs to another support."""
    optimizer.state[optimizer.param_groups[0]["params"][0]]["n_iter"] = 0
