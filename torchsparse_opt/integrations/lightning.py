"""Training under a budget with Lightning's `Trainer`."""

import math
import os
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.strategies import DeepSpeedStrategy

from torchsparse_opt.constraints import Constraint
from torchsparse_opt.optim import Constrained, checkpoint
from torchsparse_opt.optim.choice import find_coverage
from torchsparse_opt.optim.constrained.onlookers import forget_plateau

from .common import Setup, cut_for_checkpoint, finish

__all__ = ["SparsityCallback"]


class SparsityCallback(Callback):
    """Make a `Trainer` end within a budget: `Trainer(callbacks=[SparsityCallback(NM(2, 4))])`.

    It wraps the module's optimizer in `Constrained`, with the module and the trainer's number of
    steps, and logs "sparsity". `EarlyStopping`, `ModelCheckpoint` and `ReduceLROnPlateau` compare
    scores only from the end of the ramp on. A run that stops before that is cut to the budget, with
    a warning. If no checkpoint is within the budget, one of the final model is saved as the best.
    The averages of `WeightAveraging`, of `StochasticWeightAveraging` and of any
    `AveragedModel` in the module are projected before they are validated, saved or copied into the
    module.

    Args:
        constraint: As for `Constrained`. Leave it out if `configure_optimizers` returns one.
        averaged: Another copy of the model to project, a list of them, or a function that returns
            either.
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
        self._resumes_dense_run = self._trained = False
        self._over_budget = False  # whether it was over budget when it could last be scored
        self._thresholds: dict[EarlyStopping, tuple[float | None, float | None]] = {}
        self._paths_on_ramp: dict[ModelCheckpoint, str] = {}  # each one's last best_model_path

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage == "fit":
            self.optimizer, self._resumes_dense_run, self._trained = None, False, False
            if isinstance(trainer.strategy, DeepSpeedStrategy):
                raise ValueError(
                    "SparsityCallback does not work under DeepSpeed, which trains flattened "
                    "copies of the weights; use DDP or ModelParallelStrategy"
                )

    def on_load_checkpoint(self, trainer: Trainer, pl_module: LightningModule, saved: Any) -> None:
        states = saved.get("optimizer_states", ())
        self._resumes_dense_run = bool(states) and not any(map(checkpoint.has_metadata, states))

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self._resumes_dense_run:  # else the plain optimizer must load its state first
            self._wrap(trainer, pl_module)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.optimizer is None:
            self._wrap(trainer, pl_module)
        assert self.optimizer is not None
        self._setup.begin(self.optimizer, pl_module)
        self._trained, self._over_budget = True, self._setup.over_budget(self.optimizer)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *batch: Any) -> None:
        assert self.optimizer is not None
        self._forget_scores(trainer)
        self._over_budget = self._setup.over_budget(self.optimizer)
        self._suspend_thresholds(trainer, self._over_budget)
        every = trainer.log_every_n_steps  # type: ignore[attr-defined]
        if (every and trainer.global_step % every == 0) or trainer.is_last_batch:
            pl_module.log("sparsity", self.optimizer.sparsity, on_step=True, on_epoch=False)

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._project(trainer, pl_module)

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._project(trainer, pl_module)

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, saved: Any) -> None:
        self._project(trainer, pl_module)  # the checkpoint's tensors are views of the averages

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        assert self.optimizer is not None
        self._forget_scores(trainer)
        self._suspend_thresholds(trainer, False)
        if _averages(trainer) and not self._over_budget:  # one may have replaced the weights by now
            self.optimizer.project(self._setup.options.get("model", pl_module))
        cut = cut_for_checkpoint(self.optimizer)
        saves = not trainer.fast_dev_run  # type: ignore[attr-defined]
        for saver in _of_type(trainer, ModelCheckpoint):
            if cut and saver.last_model_path:
                trainer.save_checkpoint(saver.last_model_path, saver.save_weights_only)
            if saves and saver.save_top_k and (cut or self._is_from_ramp(saver)):
                _save_as_best(trainer, saver)
        finish(self.optimizer)
        self._project(trainer, pl_module)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self._trained:  # as when a checkpoint has no epochs left
            self.on_train_start(trainer, pl_module)
            self.on_train_end(trainer, pl_module)

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, error: Any) -> None:
        self._suspend_thresholds(trainer, False)

    def _wrap(self, trainer: Trainer, module: LightningModule) -> None:
        optimizers = list(trainer.optimizers)
        place = self._optimizer_index(optimizers, module)
        done, total = _progress(trainer)
        self.optimizer = self._setup.constrained(optimizers[place], module, done, total)
        optimizers[place] = self.optimizer
        trainer.optimizers = optimizers

    def _optimizer_index(self, optimizers: list[Any], module: LightningModule) -> int:
        """The index of the optimizer that is constrained already, or trains the chosen layers."""
        places = [i for i, optimizer in enumerate(optimizers) if isinstance(optimizer, Constrained)]
        if len(optimizers) == 1:
            return 0
        if not places:
            model, layers = (
                self._setup.options.get("model", module),
                self._setup.options.get("layers"),
            )
            coverage = find_coverage([{"params": list(module.parameters())}], model, layers, False)
            places = [
                place
                for place, optimizer in enumerate(optimizers)
                if any(
                    coverage.weight(p).covered for g in optimizer.param_groups for p in g["params"]
                )
            ]
        if len(places) != 1:
            raise ValueError(
                f"SparsityCallback keeps one budget, but {len(places)} of the module's "
                f"{len(optimizers)} optimizers would share it; pass layers= to choose those of one"
            )
        return places[0]

    def _project(self, trainer: Trainer, module: LightningModule) -> None:
        if self.optimizer is not None and trainer.state.fn == "fit":
            self._setup.project(self.optimizer, module, _averages(trainer))

    def _forget_scores(self, trainer: Trainer) -> None:
        """Reset the best metrics recorded while over budget, so that later ones replace them."""
        if not self._over_budget:
            return
        for stopper in _of_type(trainer, EarlyStopping):
            stopper.best_score, stopper.wait_count = _worst(stopper.mode), 0
        for config in trainer.lr_scheduler_configs:
            forget_plateau(config.scheduler)
        for saver in _of_type(trainer, ModelCheckpoint):
            self._paths_on_ramp[saver] = saver.best_model_path
            if saver.best_k_models:
                worst = _worst(saver.mode).to(next(iter(saver.best_k_models.values())).device)
                saver.best_k_models = dict.fromkeys(saver.best_k_models, worst)
                saver.kth_value = saver.best_model_score = worst

    def _is_from_ramp(self, saver: ModelCheckpoint) -> bool:
        """Whether the saver's best checkpoint still dates from the ramp, and so is over budget."""
        path, score = saver.best_model_path, saver.best_model_score
        if saver.monitor is None:  # by identity, since a later save may have the same name
            return bool(path) and path is self._paths_on_ramp.get(saver)
        return score is not None and float(score) == float(_worst(saver.mode))

    def _suspend_thresholds(self, trainer: Trainer, suspend: bool) -> None:
        """Disable or restore `EarlyStopping`'s thresholds, which mean nothing during the ramp."""
        for stopper in _of_type(trainer, EarlyStopping):
            if suspend and stopper not in self._thresholds:
                self._thresholds[stopper] = stopper.stopping_threshold, stopper.divergence_threshold
                stopper.stopping_threshold = stopper.divergence_threshold = None
            elif not suspend and stopper in self._thresholds:
                stopper.stopping_threshold, stopper.divergence_threshold = self._thresholds.pop(
                    stopper
                )


def _save_as_best(trainer: Trainer, saver: ModelCheckpoint) -> None:
    """Save the final model, which has no score, beside the saver's other checkpoints."""
    name = f"final-step={trainer.global_step}{saver.FILE_EXTENSION}"
    saver.best_model_path = os.path.join(saver.dirpath or trainer.default_root_dir, name)
    saver.best_model_score = None
    trainer.save_checkpoint(saver.best_model_path, saver.save_weights_only)


def _progress(trainer: Trainer) -> tuple[int, float]:
    """One optimizer's steps so far, and by the end. `global_step` sums over all optimizers."""
    total, count = trainer.estimated_stepping_batches, len(trainer.optimizers)
    if trainer.limit_train_batches == 0:
        return 0, 0
    if count == 1:
        return trainer.global_step, total
    done = trainer.fit_loop.epoch_loop.batch_progress.total.completed  # accumulation is manual
    if trainer.max_steps >= 0:
        total = min(total, done + max(0, trainer.max_steps - trainer.global_step) // count)
    return done, total


def _of_type(trainer: Any, kind: type) -> list[Any]:
    return [callback for callback in trainer.callbacks if isinstance(callback, kind)]


def _averages(trainer: Trainer) -> list[torch.nn.Module]:
    """The copies that Lightning's own averaging callbacks hold."""
    found = (getattr(callback, "_average_model", None) for callback in _of_type(trainer, Callback))
    return [average for average in found if average is not None]


def _worst(mode: str) -> torch.Tensor:
    return torch.tensor(math.inf if mode == "min" else -math.inf)
