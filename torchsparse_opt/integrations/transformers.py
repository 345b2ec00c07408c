"""Training under a budget with Hugging Face's `Trainer`."""

import warnings
from typing import Any, Self

from transformers import TrainerCallback

from torchsparse_opt.constraints import Constraint
from torchsparse_opt.optim import Constrained

from .common import Setup, finish, forget_plateau

__all__ = ["SparsityCallback"]


class SparsityCallback(TrainerCallback):
    """Make a `Trainer` end within a budget: `Trainer(..., callbacks=[SparsityCallback(NM(2, 4))])`.

    It wraps the trainer's optimizer in `Constrained`, with the trainer's model and number of steps,
    and logs "sparsity". Early stopping, the search for a plateau and the choice of the best
    checkpoint begin only when the ramp has ended. A run that stops before that is cut to the
    budget, with a warning.

    Args:
        constraint: As for `Constrained`. Leave it out if the trainer's optimizer is one already.
        averaged: An EMA or SWA copy of the model, a list of them, or a function that returns
            either. They are projected before each evaluation after the ramp, and at the end.
        **options: Those of `Constrained`, such as `layers`, `floor` and `scope`.

    Attributes:
        optimizer: The `Constrained` optimizer, once training has begun.
    """

    def __init__(
        self, constraint: Constraint | int | None = None, *, averaged: Any = None, **options: Any
    ) -> None:
        self._setup = Setup(constraint, averaged, options)
        self.optimizer: Constrained | None = None
        self._first = False
        self._over_budget = False  # whether the model was when it could last be evaluated

    def attach(self, trainer: Any) -> Self:
        """Add this callback ahead of the trainer's own, so that its trackers get "sparsity" too."""
        trainer.pop_callback(self)
        trainer.callback_handler.callbacks.insert(0, self)
        self._first = True
        return self

    def on_train_begin(self, args: Any, state: Any, control: Any, **objects: Any) -> None:
        if args.deepspeed:
            raise ValueError(
                "SparsityCallback does not work under DeepSpeed, which trains flattened copies of "
                "the weights; use DDP or FSDP2"
            )
        holder = objects["optimizer"]  # Accelerate's wrapper, whose step() the trainer calls
        while type(holder.optimizer) is type(holder):
            holder = holder.optimizer
        self.optimizer = self._setup.constrained(
            holder.optimizer, objects["model"], state.global_step, state.max_steps
        )
        holder.__setstate__({"optimizer": self.optimizer})  # which rebinds GradScaler's step too
        self._setup.begin(self.optimizer)
        self._over_budget = self._setup.over_budget(self.optimizer)
        self._forget_best(state)
        if args.report_to and not self._first and state.is_world_process_zero:
            warnings.warn(
                f"{', '.join(args.report_to)} will not be sent the sparsity, since the trainer "
                "calls its trackers first; to send it, use SparsityCallback(...).attach(trainer)",
                stacklevel=2,
            )

    def on_step_end(self, args: Any, state: Any, control: Any, **objects: Any) -> None:
        assert self.optimizer is not None
        self._forget_best(state)
        if self._over_budget:
            forget_plateau(objects["lr_scheduler"])
        self._over_budget = self._setup.over_budget(self.optimizer)
        if control.should_evaluate or control.should_save:
            self._setup.project(self.optimizer, objects["model"])

    def on_epoch_end(self, args: Any, state: Any, control: Any, **objects: Any) -> None:
        self.on_step_end(args, state, control, **objects)

    def on_save(self, args: Any, state: Any, control: Any, **objects: Any) -> None:
        self._forget_best(state)

    def on_log(self, args: Any, state: Any, control: Any, **objects: Any) -> None:
        logs = objects["logs"]
        # Counting needs every rank, and only the trainer's own logs are sure to be made on all.
        if self.optimizer is not None and any(key.endswith(("loss", "_runtime")) for key in logs):
            logs["sparsity"] = state.log_history[-1]["sparsity"] = self.optimizer.sparsity

    def on_train_end(self, args: Any, state: Any, control: Any, **objects: Any) -> None:
        assert self.optimizer is not None
        self._forget_best(state)
        finish(self.optimizer)
        self._setup.project(self.optimizer, objects["model"])

    def _forget_best(self, state: Any) -> None:
        """With no best metric, the next one is the best, and early stopping counts from zero."""
        if self._over_budget:
            state.best_metric = state.best_global_step = state.best_model_checkpoint = None
