"""Handling schedulers and trainers that monitor a metric, which the ramp worsens on purpose."""

import math
import sys
from typing import Any

from torch.optim import Optimizer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from torchsparse_opt.runtime.instances import instances

from .wrapped import without_accelerate


def plateau_schedulers(wrapper: Any) -> list[Any]:
    """The schedulers that lower this optimizer's learning rate when a metric stops improving.

    Raises if a trainer without our callback would stop early or pick a checkpoint by a metric.
    """
    kinds = [
        getattr(sys.modules.get(module), name, None)
        for module, name in [
            ("transformers.trainer", "Trainer"),
            ("lightning.pytorch.trainer.trainer", "Trainer"),
            ("transformers.optimization", "GreedyLR"),
        ]
    ]
    ours = {id(wrapper), id(without_accelerate(wrapper.optimizer))}
    schedulers = []
    for found in instances(ReduceLROnPlateau, *filter(None, kinds)):
        if ours.isdisjoint(id(without_accelerate(x)) for x in _optimizers_of(found)):
            continue
        if not hasattr(found, "callback_handler") and not hasattr(found, "strategy"):
            schedulers.append(found)
        elif _chooses_by_scores(found):
            raise RuntimeError(
                "the trainer stops early or keeps its best model by scores, and would choose one "
                "from before the sparsity budget is met: add SparsityCallback(), from "
                "torchsparse_opt.integrations, to its callbacks"
            )
    return schedulers


def forget_plateau(scheduler: Any) -> None:
    """Reset the best metric and the patience of `ReduceLROnPlateau`, or a scheduler like it."""
    scheduler = getattr(scheduler, "scheduler", scheduler)  # inside Accelerate's wrapper
    if all(hasattr(scheduler, name) for name in ("mode", "best", "num_bad_epochs")):
        scheduler.best = math.inf if scheduler.mode == "min" else -math.inf
        scheduler.num_bad_epochs = 0
        if hasattr(scheduler, "num_good_epochs"):  # Hugging Face's GreedyLR also raises the rate
            scheduler.num_good_epochs = 0


def _optimizers_of(holder: Any) -> list[Optimizer | None]:
    strategy = getattr(holder, "strategy", None)  # of Lightning's trainer
    return getattr(strategy, "optimizers", None) or [getattr(holder, "optimizer", None)]


def _chooses_by_scores(trainer: Any) -> bool:
    if hasattr(trainer, "callback_handler"):
        stops = any("EarlyStopping" in type(x).__name__ for x in trainer.callback_handler.callbacks)
        return stops or trainer.args.load_best_model_at_end or trainer.args.save_strategy == "best"
    savers = (*trainer.early_stopping_callbacks, *trainer.checkpoint_callbacks)
    return any(getattr(callback, "monitor", None) for callback in savers)
