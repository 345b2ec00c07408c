"""`SparsityCallback` in real runs of Lightning's `Trainer`."""

import lightning
import pytest
import torch
from lightning.pytorch import callbacks
from torch.optim.swa_utils import AveragedModel

import torchsparse_opt as tso
from tests.integrations.marks import small_run_on_a_cpu
from tests.optim.constrained.training import batch, network, nonzeros, same, support
from torchsparse_opt.integrations.lightning import SparsityCallback

pytestmark = small_run_on_a_cpu


class Module(lightning.LightningModule):
    """Its score worsens with every epoch, so the dense start is the best."""

    def __init__(self):
        super().__init__()
        self.net, self.validated = network(), []

    def training_step(self, pair, index):
        return (self.net(pair[0]) - pair[1]).square().mean()

    def validation_step(self, pair, index):
        self.validated.append(nonzeros(self.net))
        self.log("score", float(self.current_epoch), batch_size=1)

    def configure_optimizers(self):
        optimizer = torch.optim.AdamW(self.parameters(), 0.03)
        decay = torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.9)
        return [optimizer], [decay]


def fit(chosen, module=None, ckpt_path=None, **options):
    """Ten epochs of two steps: the ramp ends at step 13, in epoch 6."""
    saves = any(isinstance(callback, callbacks.ModelCheckpoint) for callback in chosen)
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    options = {"max_epochs": 10, "num_sanity_val_steps": 0, **quiet, **options}
    trainer = lightning.Trainer(
        accelerator="cpu", callbacks=chosen, enable_checkpointing=saves, **options
    )
    module = module or Module()
    loader = torch.utils.data.DataLoader([batch(0), batch(1)], batch_size=None)
    trainer.fit(module, loader, torch.utils.data.DataLoader([0]), ckpt_path=ckpt_path)
    return trainer, module


def saved_nonzeros(path):
    # Older releases of torch pickle a method into the state of their own SWALR.
    swalr = torch.optim.swa_utils.SWALR
    with torch.serialization.safe_globals([] if "state_dict" in vars(swalr) else [getattr, swalr]):
        weights = torch.load(path, weights_only=True)["state_dict"].values()
    return sum(int(weight.count_nonzero()) for weight in weights if weight.ndim > 1)


def test_one_line_trains_logs_and_resumes(tmp_path):
    def run(**resume):
        saving = callbacks.ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
        return fit([SparsityCallback(33), saving], **resume)

    trainer, module = run()
    assert nonzeros(module) == 33 and trainer.optimizers[0].schedule == tso.optim.Ramp.spanning(20)
    assert trainer.callback_metrics["sparsity"].item() == pytest.approx(2 / 3)
    assert trainer.optimizers[0].param_groups[0]["lr"] == pytest.approx(0.03 * 0.9**10)
    assert same(module, run(ckpt_path=tmp_path / "epoch=2.ckpt")[1])


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("top", [1, 3])
def test_early_stopping_and_the_best_checkpoint_wait_for_the_budget(order, top, tmp_path):
    stopper = callbacks.EarlyStopping("score", patience=1, stopping_threshold=0.5)
    saver = callbacks.ModelCheckpoint(tmp_path, monitor="score", save_top_k=top, save_last=True)
    trainer, _ = fit([SparsityCallback(30), stopper, saver][::order])
    assert trainer.global_step == 16 and stopper.stopping_threshold == 0.5
    assert "epoch=6" in saver.best_model_path and saved_nonzeros(saver.best_model_path) == 30
    assert len(list(tmp_path.glob("epoch*"))) == top


def test_a_run_that_stops_early_measures_its_batch_norms(tmp_path):
    module, saver = Module(), callbacks.ModelCheckpoint(tmp_path)
    module.net.insert(1, torch.nn.BatchNorm1d(9))

    class Stop(lightning.Callback):
        def on_train_epoch_start(self, trainer, module):
            trainer.should_stop = trainer.current_epoch == 2

    with pytest.warns(UserWarning, match="ended over the budget"):
        fit([Stop(), SparsityCallback(30), saver], module)
    expected = module.net[0](torch.cat([batch(0)[0], batch(1)[0]])).mean(0)
    torch.testing.assert_close(module.net[1].running_mean, expected)


@pytest.mark.parametrize("monitor", ["score", None])
def test_a_run_that_stops_early_leaves_checkpoints_within_the_budget_that_resume(monitor, tmp_path):
    saver = callbacks.ModelCheckpoint(tmp_path, monitor=monitor, save_last=True)
    with pytest.warns(UserWarning, match="ended over the budget"):
        _, module = fit([SparsityCallback(30, total_steps=20), saver], max_epochs=2)
    paths = saver.best_model_path, saver.last_model_path
    assert nonzeros(module) == 30 and list(map(saved_nonzeros, paths)) == [30, 30]
    assert same(fit([SparsityCallback(30)], ckpt_path=paths[1])[1], fit([SparsityCallback(30)])[1])


@pytest.mark.parametrize("monitor", ["score", None])
@pytest.mark.parametrize("every", [{"every_n_epochs": 4}, {"every_n_train_steps": 9}])
def test_a_checkpoint_from_the_ramp_is_never_left_as_the_best(every, monitor, tmp_path):
    saver = callbacks.ModelCheckpoint(tmp_path, monitor=monitor, **every)
    fit([SparsityCallback(30, total_steps=20), saver], max_epochs=7)
    assert saved_nonzeros(saver.best_model_path) == 30 and saver.best_model_score is None


@pytest.mark.parametrize("monitor", ["score", None])
def test_a_later_checkpoint_of_the_same_name_is_the_best(monitor, tmp_path):
    saver = callbacks.ModelCheckpoint(tmp_path, "best", monitor=monitor, every_n_epochs=4)
    fit([SparsityCallback(30), saver])
    assert saved_nonzeros(saver.best_model_path) == 30


def test_a_plateau_is_sought_only_within_the_budget():
    class Plateau(Module):
        def configure_optimizers(self):
            optimizer = torch.optim.AdamW(self.parameters(), 0.03)
            halving = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, factor=0.5, patience=0)
            return {"optimizer": optimizer, "lr_scheduler": halving, "monitor": "score"}

    trainer, _ = fit([SparsityCallback(30)], Plateau())
    assert trainer.optimizers[0].param_groups[0]["lr"] == 0.03 / 8  # after epochs 7, 8 and 9


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    "averaging",
    [
        lambda: callbacks.EMAWeightAveraging(decay=0.9),
        lambda: callbacks.StochasticWeightAveraging(0.01, swa_epoch_start=2),
    ],
    ids=["ema", "swa"],
)
def test_averaged_weights_are_validated_saved_and_left_within_the_budget(
    averaging, order, tmp_path
):
    saver = callbacks.ModelCheckpoint(tmp_path, every_n_train_steps=1)
    chosen = [SparsityCallback(30), averaging()]
    _, module = fit([*chosen[::order], saver])
    assert module.validated[6:] == [30] * 4 and saved_nonzeros(saver.best_model_path) == 30
    assert nonzeros(module) == 30 and same(module, chosen[1]._average_model)


def test_an_average_inside_the_module_is_projected():
    class Averaging(Module):
        def __init__(self):
            super().__init__()
            self.average, self.other = AveragedModel(self.net), AveragedModel(self.net[0])

        def on_train_batch_end(self, *_):
            self.average.update_parameters(self.net)

    with pytest.raises(ValueError, match=r"the average other cannot be kept.*averaged=\[\]"):
        fit([SparsityCallback(30)], Averaging())
    _, module = fit([SparsityCallback(30, averaged=[])], Averaging())
    assert nonzeros(module.net) == 30 and torch.equal(support(module.average), support(module.net))


def test_a_dense_run_is_continued_over_the_steps_that_remain(tmp_path):
    fit([saver := callbacks.ModelCheckpoint(tmp_path)], max_epochs=2)
    trainer, module = fit([SparsityCallback(30)], ckpt_path=saver.best_model_path)
    assert trainer.optimizers[0].schedule == tso.optim.Ramp.spanning(16) and nonzeros(module) == 30


class TwoOptimizers(Module):
    def __init__(self):
        super().__init__()
        self.automatic_optimization = False

    def training_step(self, pair, index):
        self.zero_grad()
        self.manual_backward(super().training_step(pair, index))
        for optimizer in self.optimizers():
            optimizer.step()

    def configure_optimizers(self):
        return [torch.optim.Adam(layer.parameters()) for layer in self.net[::2]]


def test_of_several_optimizers_that_of_the_chosen_layers_is_wrapped():
    _, module = fit([SparsityCallback(10, layers="net.2")], TwoOptimizers())
    assert nonzeros(module) == 72 + 10
    with pytest.raises(ValueError, match="pass layers="):
        fit([SparsityCallback(10)], TwoOptimizers())


def test_a_run_of_unknown_length_needs_total_steps():
    with pytest.raises(ValueError, match="pass total_steps"):
        fit([SparsityCallback(30)], max_epochs=-1)


def test_an_average_that_may_be_a_teachers_is_projected_only_if_it_is_named():
    def distil(named):
        module = Module()
        module.teacher = network(1).requires_grad_(False)
        module.average = AveragedModel(module.net if named else module.teacher)
        averaged = module.average if named else None
        return fit([SparsityCallback(30, layers="net", averaged=averaged)], module)[1].average

    with pytest.raises(ValueError, match="it may be of net or teacher"):
        distil(named=False)
    assert 0 < nonzeros(distil(named=True)) <= 30  # never updated, it keeps what all supports had


@pytest.mark.parametrize("limit", [{"max_epochs": 15}, {"max_epochs": -1, "max_steps": 60}])
def test_a_ramp_after_a_dense_run_counts_the_steps_of_its_own_optimizer(limit, tmp_path):
    fit([], TwoOptimizers(), max_epochs=5)[0].save_checkpoint(path := tmp_path / "dense.ckpt")
    fit([callback := SparsityCallback(20, layers="net.0")], TwoOptimizers(), path, **limit)
    assert callback.optimizer.steps == 20 and callback.optimizer.schedule.end == 13


def test_a_dense_checkpoint_with_no_epochs_left_is_cut_to_the_budget(tmp_path):
    fit([], max_epochs=2)[0].save_checkpoint(path := tmp_path / "dense.ckpt")
    with pytest.warns(UserWarning, match="ended over the budget"):
        _, module = fit([SparsityCallback(30)], ckpt_path=path, max_epochs=2)
    assert nonzeros(module) == 30


@pytest.mark.parametrize("epochs", [10, 12])
def test_a_second_fit_keeps_the_best_checkpoint_of_the_first(epochs, tmp_path):
    saver = callbacks.ModelCheckpoint(tmp_path, monitor="score")
    trainer, module = fit([SparsityCallback(30), saver])
    best, trainer.fit_loop.max_epochs = saver.best_model_path, epochs
    loader = torch.utils.data.DataLoader([batch(0), batch(1)], batch_size=None)
    trainer.fit(module, loader, torch.utils.data.DataLoader([0]))
    assert saver.best_model_path == best and saved_nonzeros(best) == nonzeros(module) == 30


def test_a_fit_without_training_batches_ends_within_the_budget():
    with pytest.warns(UserWarning, match="ended over the budget"):
        assert nonzeros(fit([SparsityCallback(30)], limit_train_batches=0)[1]) == 30


def test_a_wrapper_without_the_callback_is_refused_if_scores_choose_the_model(tmp_path):
    class Own(Module):
        def configure_optimizers(self):
            return tso.optim.Constrained(torch.optim.AdamW(self.parameters()), 30, total_steps=20)

    with pytest.raises(RuntimeError, match="add SparsityCallback"):
        fit([callbacks.ModelCheckpoint(tmp_path, monitor="score")], module := Own())
    assert same(module.net, network())


def test_freeze_holds_the_zeros_of_a_pruned_model_keeps_every_score_and_resumes(tmp_path):
    def run(**resume):
        module = Module()
        weight = module.net[0].weight
        old = weight.data.masked_fill_(weight < 0, 0).clone()
        saver = callbacks.ModelCheckpoint(tmp_path, "{epoch}", monitor="score", save_top_k=-1)
        fit([SparsityCallback(freeze=True), saver], module, max_epochs=3, **resume)
        assert (weight == 0).equal(old == 0) and not weight.equal(old)
        assert "epoch=0" in saver.best_model_path
        return module

    assert same(run(), run(ckpt_path=tmp_path / "epoch=1.ckpt"))
