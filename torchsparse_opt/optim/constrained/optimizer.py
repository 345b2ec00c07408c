"""Any torch optimizer, under a sparsity budget."""

import warnings
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import Any

import torch
from torch import nn
from torch.optim import LBFGS, Optimizer

from torchsparse_opt.constraints import Constraint
from torchsparse_opt.optim import checkpoint
from torchsparse_opt.optim.budget import Budget, Scope, emptied
from torchsparse_opt.optim.report import Report, report
from torchsparse_opt.optim.shards import count_nonzero, is_sharded
from torchsparse_opt.optim.wrapper import Wrapper
from torchsparse_opt.runtime.inputs import as_count

from .active import ActiveBudgets
from .bounds import clip_to_bounds
from .mask_state import MaskState
from .mask_update import update_masks
from .masks import Allowance, within
from .saliency import moments_of
from .schedule import Ramp

_INTERVAL = 10
_FEWEST_STAGES = 20  # of a ramp; a short one gets a shorter interval


class Constrained(Wrapper):
    """Wrap an optimizer, so that after every `step()` the parameters are within a budget.

    Every few steps the support is selected anew, by w²·√v where the optimizer keeps a second
    moment v, as Adam does, and else by magnitude. Dropped weights go on receiving updates out of
    the model's sight, and return when they outrank a kept one.

    Args:
        optimizer: Any torch optimizer. A param group's "constraint" key gives all its tensors a
            budget of their own, or frees them if it is None; its "scope" key overrides `scope`.
        constraint: For the other tensors with two or more dimensions, or the only tensor. An
            integer means `TopK`.
        total_steps: The length of the run. The budget then tightens from 5% to 65% of it, and the
            support is fixed after 75%. Pass it whenever it is known: accuracy depends on it.
        schedule: A `Ramp`, instead of `total_steps`. With neither, the budget holds from the
            first step and weights can always return.
        scope: "global" for one budget over all the tensors, "tensor" for one on each.
        interval: Steps from one selection to the next: by default 10, or fewer on a short ramp.
        dense_copy: Whether to hold the dropped weights' values, in a copy of each constrained
            tensor. Without it, they return by an extrapolation of their latest update.
    """

    _copied = (
        *("optimizer", "schedule", "interval", "dense_copy", "steps"),
        *("_active", "_frozen_at", "_extrapolates"),
    )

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
    ) -> None:
        _check_wrappable(optimizer)
        self.schedule = _as_schedule(total_steps, schedule)
        self.interval = _as_interval(interval, self.schedule)
        self._active = ActiveBudgets(optimizer, constraint, scope)
        # One step of LBFGS is a whole search, so a dropped weight needs no help to return.
        self._extrapolates = not isinstance(optimizer, LBFGS)
        self.dense_copy = bool(dense_copy) and self._extrapolates
        self.steps = 0
        self._frozen_at: int | None = None
        super().__init__(optimizer)
        for param, state in list(self.state.items()):  # an earlier wrapper may have left some
            MaskState.remove(state)
            if not state:
                del self.state[param]
        self._mark_groups()

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_roster" in state:  # its name in release 0.1
            state["_active"] = state.pop("_roster")
        super().__setstate__(state)

    @property
    def constraint(self) -> Constraint | None:
        return self._active.constraint

    @property
    def frozen(self) -> bool:
        """Whether the support is fixed, by `freeze()` or by the schedule."""
        last = None if self.schedule is None else self.schedule.freeze
        return self._frozen_at is not None or (last is not None and self.steps >= max(last, 1))

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Step the wrapped optimizer, then restore the budget. Returns the closure's value."""
        if closure is None and self._is_state_initialization():
            self.optimizer.step()
            return self._create_state(
                [entry.param for entry in self._active.constrained_parameters()]
            )
        try:
            if closure is None:
                self._active.before_update(snapshot=self._frozen_at is not None)
            loss = self._descend(None if closure is None else partial(self._evaluate, closure))
            with torch.no_grad():
                notes = self._constrain()
        except BaseException:
            self._recover()
            raise
        for note in notes:
            warnings.warn(note, stacklevel=3)
        return loss

    def freeze(self) -> None:
        """Fix the present support: from now on, the constrained weights that are zero stay zero.

        Before the first step the model must be within the budget, as a pruned one is. Later, this
        also ends the schedule where it stands.
        """
        if not self.steps:
            for budget in self._active.planned():
                _require_pruned(budget)
            self.schedule = None
        for budget in self._active.budgets:
            for mask_state in self._active.mask_states(budget):
                torch.ne(mask_state.value, 0, out=mask_state.support)
        if self._frozen_at is None:
            self._frozen_at = self.steps

    def report(self, model: nn.Module | None = None) -> Report:
        """The non-zeros of each tensor, named as in `model`. If sharded, call on all ranks."""
        unused = self._active.unused() if self.steps else []
        return report(self.param_groups, self._active.planned(), model, unused)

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

    def _evaluate(self, closure: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """The closure, followed by what must happen between the gradients and the update."""
        loss = closure(*args, **kwargs)
        self._active.before_update(snapshot=self._frozen_at is not None)
        if isinstance(self.optimizer, LBFGS) and (self.frozen or not self._selects(self.steps + 1)):
            self._active.restrict(gradients=True)
        return loss

    def _constrain(self) -> list[Warning]:
        """Follow an update of the parameters. Returns what the user should be told."""
        self._create_state(self._active.joining)
        self._active.after_update()
        step, returns, notes = self.steps + 1, not self.frozen, []
        selects = self._selects(step)
        for budget in self._active.budgets:
            mask_states = self._active.mask_states(budget)
            for mask_state in mask_states if returns else ():
                mask_state.accumulate()
            if selects:
                notes += self._reselect(budget, mask_states, self._allowance(step), returns)
            else:
                for mask_state in mask_states:
                    mask_state.restrict()
                clip_to_bounds(budget)
        if selects and isinstance(self.optimizer, LBFGS):
            _restart(self.optimizer)
        self.steps, self._active.changed = step, False
        return notes

    def _recover(self) -> None:
        """After a failure or an interrupt, return within the budget, waiting for no rank."""
        self._active.restrict()
        for budget in self._active.budgets if self.steps else ():
            if not any(map(is_sharded, budget.params)):
                clip_to_bounds(budget)

    def _selects(self, step: int) -> bool:
        ramp = self.schedule
        if ramp is not None and self._clock(step) <= ramp.start and self._clock(step) < ramp.end:
            return False
        if self._active.changed or self.frozen:
            return self._active.changed
        return (step - 1) % self.interval == 0 or (ramp is not None and step == ramp.end)

    def _allowance(self, step: int) -> Allowance | None:
        if self.schedule is None or self._clock(step) >= self.schedule.end:
            return None
        return partial(self.schedule.allowance, self._clock(step))

    def _clock(self, step: int) -> int:
        """The schedule's time, which `freeze()` stops."""
        return step if self._frozen_at is None else self._frozen_at

    def _reselect(
        self,
        budget: Budget,
        mask_states: list[MaskState],
        allowance: Allowance | None,
        returns: bool,
    ) -> list[Warning]:
        supports = [mask_state.state["support"] for mask_state in mask_states]
        before = count_nonzero(supports)
        finite = self._update_masks(budget, mask_states, allowance, returns)
        notes = emptied(budget, before, count_nonzero(supports))
        if not finite:
            message = (
                f"at step {self.steps + 1}, some weights or their gradient moments are NaN or "
                "infinite, and were not allowed to change the support; lower lr or clip gradients"
            )
            notes.append(RuntimeWarning(message))
        return notes

    def _update_masks(
        self,
        budget: Budget,
        mask_states: list[MaskState],
        allowance: Allowance | None,
        returns: bool,
    ) -> bool:
        return update_masks(
            budget, mask_states, moments_of(mask_states, self.param_groups), allowance, returns
        )

    def _create_state(self, params: Any) -> None:
        """Only for tensors that the wrapped optimizer has met: Adam starts from an empty state."""
        for param in params:
            MaskState.create(param, self.state[param], self.dense_copy, self._extrapolates)

    def _is_state_initialization(self) -> bool:
        """Whether this is the empty step by which torch.distributed.checkpoint creates state."""
        if self.state or any(group.get("lr", 1) != 0 for group in self.param_groups):
            return False
        params = [param for group in self.param_groups for param in group["params"]]
        grads = [param.grad for param in params if param.grad is not None]
        return bool(grads) and not any(g.is_sparse for g in grads) and not any(count_nonzero(grads))

    def _mark_groups(self) -> None:
        """A flattened distributed checkpoint restores only the keys that the live groups have."""
        checkpoint.first_group(self.param_groups)[checkpoint.KEY] = checkpoint.FORMAT

    def _save(self) -> dict[str, Any]:
        self._create_state(
            c.param for c in self._active.constrained_parameters() if self.state.get(c.param)
        )
        return checkpoint.stamped(
            self.optimizer.state_dict(),
            self.param_groups,
            optimizer=self._kind(),
            constraint=checkpoint.plain_constraint(self.constraint),
            scope=self._active.scope,
            schedule=None if self.schedule is None else list(asdict(self.schedule).values()),
            interval=self.interval,
            dense_copy=self.dense_copy,
            steps=self.steps,
            frozen_at=self._frozen_at,
        )

    def _load(self, state_dict: dict[str, Any]) -> None:
        state_dict, record = checkpoint.unstamped(state_dict, self.param_groups)
        if record.get("optimizer") != self._kind():
            raise ValueError(
                f"the checkpoint was saved by {record.get('optimizer', 'another optimizer')}, and "
                f"cannot be loaded into {self._kind()}"
            )
        constraint = checkpoint.restored_constraint(record["constraint"], self.constraint)
        self.optimizer.load_state_dict(state_dict)
        for state in self.state.values():
            MaskState.recast(state)
        self.schedule = None if record["schedule"] is None else Ramp(*record["schedule"])
        self.interval, self.dense_copy = record["interval"], record["dense_copy"]
        self.steps, self._frozen_at = record["steps"], record["frozen_at"]
        self._active.resume(constraint, record["scope"])
        self._mark_groups()

    def _kind(self) -> str:
        return "Constrained"


def _check_wrappable(optimizer: Any) -> None:
    if isinstance(optimizer, Constrained):
        raise TypeError(
            "optimizer is constrained already; wrap its `.optimizer`, or give param groups their "
            'own "constraint"'
        )
    if isinstance(optimizer, Wrapper):
        raise TypeError(
            f"{type(optimizer).__name__} keeps a budget by itself: use it alone, or wrap a torch "
            "optimizer such as AdamW"
        )
    if not isinstance(optimizer, Optimizer):
        raise TypeError(
            "optimizer must be a torch optimizer, such as torch.optim.AdamW(model.parameters()); "
            f"got {optimizer!r:.80}"
        )


def _as_schedule(total_steps: int | None, schedule: Any) -> Ramp | None:
    if total_steps is not None and schedule is not None:
        raise TypeError("pass total_steps or schedule, not both")
    if schedule is not None and not isinstance(schedule, Ramp):
        raise TypeError(f"schedule must be a Ramp(start, end, freeze), got {schedule!r:.80}")
    return schedule if total_steps is None else Ramp.spanning(total_steps)


def _as_interval(interval: int | None, ramp: Ramp | None) -> int:
    if interval is not None:
        return as_count(interval, "interval", least=1)
    if ramp is None or ramp.start == ramp.end:
        return _INTERVAL
    return min(max((ramp.end - ramp.start) // _FEWEST_STAGES, 1), _INTERVAL)


def _require_pruned(budget: Budget) -> None:
    if not within(budget):
        raise ValueError(
            f"freeze() keeps the present support, but that of {', '.join(budget.names):.200} "
            f"exceeds {budget.constraint!r}. Prune the model or take a step first; to leave a "
            'tensor dense, put it in a param group with "constraint": None'
        )


def _restart(optimizer: LBFGS) -> None:
    """Make LBFGS forget the curvature that it learnt on another support."""
    optimizer.state[optimizer.param_groups[0]["params"][0]]["n_iter"] = 0
