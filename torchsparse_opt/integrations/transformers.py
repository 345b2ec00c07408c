"""Training under a budget with Hugging Face's `Trainer`."""

import inspect
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, Self

import torch
from torch.distributed.checkpoint import FileSystemReader
from transformers import Trainer, TrainerCallback

from torchsparse_opt.constraints import Constraint
from torchsparse_opt.optim import Constrained, checkpoint
from torchsparse_opt.optim.constrained.onlookers import forget_plateau
from torchsparse_opt.runtime.warn import warn

from .common import Setup, cut_for_checkpoint, finish

__all__ = ["SparsityCallback"]


class SparsityCallback(TrainerCallback):
    """Make a `Trainer` end within a budget: `Trainer(..., callbacks=[SparsityCallback(NM(2, 4))])`.

    It wraps the trainer's optimizer in `Constrained`, with the trainer's model and number of steps,
    and logs "sparsity". Early stopping, the search for a plateau and the choice of the best
    checkpoint begin only when the ramp has ended. A run that stops before that is cut to the
    budget, with a warning, and saved once more.

    Args:
        constraint: As for `Constrained`. Leave it out if the trainer's optimizer is one already.
        averaged: An EMA or SWA copy of the model, a list of them, or a function that returns
            either. They are projected before each evaluation after the ramp, and at the end.
        freeze: Hold the zeros that the model has when training begins, and make no others. This
            needs no constraint; with one, the model must be within it.
        **options: Those of `Constrained`, such as `layers`, `floor` and `scope`.

    Attributes:
        optimizer: The `Constrained` optimizer, once training has begun.
    """

    def __init__(
        self,
        constraint: Constraint | int | None = None,
        *,
        averaged: Any = None,
        freeze: bool = False,
        **options: Any,
    ) -> None:
        self._setup = Setup(constraint, averaged, freeze, options)
        self.optimizer: Constrained | None = None
        self._first = False
        self._over_budget = False  # whether it was over budget when it could last be evaluated

    def attach(self, trainer: Any) -> Self:
        """Add this callback ahead of the trainer's own, so that its trackers get "sparsity" too."""
        trainer.pop_callback(self)
        trainer.callback_handler.callbacks.insert(0, self)
        self._first = True
        self._join(trainer)
        return self

    def on_init_end(self, args: Any, state: Any, control: Any, **objects: Any) -> None:
        self._join(_calling_frame()["self"])

    def on_train_begin(self, args: Any, state: Any, control: Any, **objects: Any) -> None:
        if args.deepspeed:
            raise ValueError(
                "SparsityCallback does not work under DeepSpeed, which trains flattened copies of "
                "the weights; use DDP or FSDP2"
            )
        frame = _calling_frame()
        trainer, folder = frame["self"], frame.get("resume_from_checkpoint")
        if self._join(trainer) and _is_distributed_run(folder):  # added by `add_callback`
            trainer._load_optimizer_and_scheduler(folder)
        self.optimizer = self._wrap(trainer)
        self._setup.begin(self.optimizer, objects["model"])
        self._over_budget = self._setup.over_budget(self.optimizer)
        self._forget_best(state)
        if args.report_to and not self._first and state.is_world_process_zero:
            warn(
                f"{', '.join(args.report_to)} will not be sent the sparsity, since the trainer "
                "calls its trackers first; to send it, use SparsityCallback(...).attach(trainer)"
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
        if cut_for_checkpoint(self.optimizer) and args.save_strategy != "no":
            trainer = _calling_frame()["self"]
            self._setup.project(self.optimizer, objects["model"])
            trainer._save_checkpoint(trainer.model_wrapped, trainer._trial)
        finish(self.optimizer)
        self._setup.project(self.optimizer, objects["model"])

    def _wrap(self, trainer: Any) -> Constrained:
        holder, state = trainer.optimizer, trainer.state  # Accelerate's wrapper, which is stepped
        while type(holder.optimizer) is type(holder):
            holder = holder.optimizer
        optimizer = self._setup.constrained(
            holder.optimizer, trainer.model, state.global_step, state.max_steps
        )
        holder.__setstate__({"optimizer": optimizer})  # which rebinds GradScaler's step too
        return optimizer

    def _join(self, trainer: Any) -> bool:
        """Patch the trainer to load checkpoints through `_load`. Returns False if already done."""
        load = trainer._load_optimizer_and_scheduler
        if getattr(load, "func", None) == self._load:
            return False
        trainer._load_optimizer_and_scheduler = partial(self._load, trainer, load)
        return True

    def _load(self, trainer: Any, load: Callable[[Any], None], folder: Any) -> None:
        """Wrap the optimizer, then load: a distributed checkpoint restores only existing keys."""
        if self in trainer.callback_handler.callbacks and _is_distributed_run(folder):
            self._wrap(trainer)
        load(folder)

    def _forget_best(self, state: Any) -> None:
        """While over budget, clear the best metric, which also resets early stopping's patience."""
        if self._over_budget:
            state.best_metric = state.best_global_step = state.best_model_checkpoint = None


def _calling_frame() -> dict[str, Any]:
    """The local variables of the calling `Trainer` method, since it does not pass the trainer."""
    frame = inspect.currentframe()
    while frame is not None:
        if isinstance(frame.f_locals.get("self"), Trainer):
            return dict(frame.f_locals)
        frame = frame.f_back
    raise RuntimeError("SparsityCallback's methods are to be called by a Trainer")


def _is_distributed_run(folder: Any) -> bool:
    """Whether the folder holds FSDP2's checkpoint, full or sharded, of a run under a budget."""
    if not folder:
        return False
    if (full := Path(folder, "optimizer.bin")).exists():
        return checkpoint.has_metadata(torch.load(full, "cpu", weights_only=True, mmap=True))
    indexes = Path(folder).glob("optimizer*/.metadata")
    keys = (FileSystemReader(index.parent).read_metadata().state_dict_metadata for index in indexes)
    return any(key.endswith(f".{checkpoint.KEY}.format") for some in keys for key in some)
