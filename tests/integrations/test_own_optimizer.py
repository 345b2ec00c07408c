"""Real runs in Lightning's and Hugging Face's trainers, stopped and resumed."""

import lightning
import pytest
import torch
import transformers

import torchsparse_opt as tso
from tests.integrations.marks import small_run_on_a_cpu
from tests.optim.constrained.training import batch, network, nonzeros, same
from torchsparse_opt.optim import IHT, Constrained

pytestmark = small_run_on_a_cpu


@pytest.mark.parametrize("kind", ["Constrained", "IHT"])
def test_lightning(kind, tmp_path):
    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = network()

        def training_step(self, pair, index):
            return (self.net(pair[0]) - pair[1]).square().mean()

        def configure_optimizers(self):
            steps = self.trainer.estimated_stepping_batches
            if kind == "IHT":
                optimizer = IHT(self.parameters(), 30, momentum=0.9)
            else:
                optimizer = Constrained(torch.optim.AdamW(self.parameters()), 30, total_steps=steps)
            cycle = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.05, total_steps=steps)
            return [optimizer], [{"scheduler": cycle, "interval": "step"}]

    def fit(**options):
        module = Module()
        saving = lightning.pytorch.callbacks.ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
        trainer = lightning.Trainer(
            accelerator="cpu",
            max_epochs=4,
            accumulate_grad_batches=2,
            gradient_clip_val=1.0,
            precision="bf16-mixed",
            callbacks=[saving],
            logger=False,
            enable_progress_bar=False,
        )
        loader = torch.utils.data.DataLoader([batch(i) for i in range(10)], batch_size=None)
        trainer.fit(module, loader, **options)
        assert trainer.optimizers[0].steps == 20
        return module

    whole = fit()
    assert nonzeros(whole) == 30
    assert same(whole, fit(ckpt_path=tmp_path / "epoch=1.ckpt"))


def test_hugging_face(tmp_path):
    tokens = torch.randint(20, (64, 8), generator=torch.Generator().manual_seed(0))
    rows = [{"input_ids": row, "labels": row} for row in tokens]

    def fit(**options):
        transformers.set_seed(0)
        config = transformers.GPT2Config(
            vocab_size=20, n_positions=8, n_embd=16, n_layer=1, n_head=2
        )
        model = transformers.GPT2LMHeadModel(config)
        adamw = torch.optim.AdamW(model.parameters(), 0.01)
        optimizer = Constrained(adamw, tso.TopK(sparsity=0.5), total_steps=16, scope="tensor")
        arguments = transformers.TrainingArguments(
            tmp_path,
            max_steps=16,
            warmup_steps=2,
            per_device_train_batch_size=4,
            gradient_accumulation_steps=2,
            save_steps=8,
            use_cpu=True,
            report_to="none",
            disable_tqdm=True,
        )
        trainer = transformers.Trainer(
            model, arguments, train_dataset=rows, optimizers=(optimizer, None)
        )
        trainer.train(**options)
        assert optimizer.steps == 16 and optimizer.report().sparsity == 0.5
        return model

    whole = fit()
    assert same(whole, fit(resume_from_checkpoint=str(tmp_path / "checkpoint-8")))
