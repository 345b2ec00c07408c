import lightning
import torch

from tests.integrations.marks import small_run_on_a_cpu
from tests.optim.closure.test_closure import DATA, assert_oracle, linear
from torchsparse_opt import optim


@small_run_on_a_cpu
def test_lightning_trains_and_resumes(tmp_path):
    class Regression(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.head = linear()

        def training_step(self, batch, _):
            X, y = batch
            return torch.nn.functional.mse_loss(self.head(X)[:, 0], y)

        def configure_optimizers(self):
            return optim.OMP(self.parameters(), 3)

    def train(epochs, checkpoint=None):
        quiet = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}
        trainer = lightning.Trainer(accelerator="cpu", max_epochs=epochs, **quiet)
        model = Regression()
        batches = torch.utils.data.DataLoader([(DATA.X, DATA.y + 3)], batch_size=None)
        trainer.fit(model, batches, ckpt_path=checkpoint)
        return trainer, model.head

    trainer, head = train(2)
    assert head.weight.count_nonzero() == 2
    trainer.save_checkpoint(tmp_path / "two.ckpt")
    trainer, head = train(3, tmp_path / "two.ckpt")
    assert trainer.optimizers[0].converged
    assert_oracle(head)
