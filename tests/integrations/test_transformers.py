"""`SparsityCallback` in real runs of Hugging Face's `Trainer`."""

from types import SimpleNamespace

import pytest
import torch
import transformers
from accelerate.utils import load_fsdp_optimizer, save_fsdp_optimizer
from safetensors.torch import load_file
from torch import nn
from torch.distributed.fsdp import StateDictType
from torch.optim.swa_utils import AveragedModel

import torchsparse_opt as tso
from tests.integrations.marks import small_run_on_a_cpu
from tests.optim.constrained.training import network, nonzeros, same, support
from torchsparse_opt.integrations.transformers import SparsityCallback

pytestmark = small_run_on_a_cpu

X = torch.randn(64, 8, generator=torch.Generator().manual_seed(0))
ROWS = [{"x": x, "labels": x[:3] - x[5:]} for x in X]
CONTRARY = [{"x": row["x"], "labels": -row["labels"]} for row in ROWS]  # best before any training
BEST = {"eval_strategy": "steps", "eval_steps": 2, "save_steps": 2, "load_best_model_at_end": True}


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.net = network()

    def forward(self, x, labels):
        return {"loss": (self.net(x) - labels).square().mean()}


class Calling(transformers.TrainerCallback):
    def __init__(self, **hooks):
        vars(self).update(hooks)


def trainer(folder, callbacks, model=None, optimizer=None, rows=ROWS, **options):
    quiet = {"use_cpu": True, "report_to": "none", "disable_tqdm": True}
    options = {"max_steps": 20, "learning_rate": 0.02, "save_steps": 100, **quiet, **options}
    return transformers.Trainer(
        model or Net(),
        transformers.TrainingArguments(folder, **options),
        train_dataset=rows,
        eval_dataset=CONTRARY[:8],
        callbacks=callbacks,
        optimizers=(optimizer, None),
    )


def test_one_line_trains_gpt2_to_two_of_four_logs_and_resumes(tmp_path):
    tokens = torch.randint(20, (64, 8), generator=torch.Generator().manual_seed(0))
    rows = [{"input_ids": row, "labels": row} for row in tokens]
    config = transformers.GPT2Config(vocab_size=20, n_positions=8, n_embd=16, n_layer=1, n_head=2)
    options = {"max_steps": -1, "num_train_epochs": 3, "gradient_accumulation_steps": 2}

    def fit(**resume):
        transformers.set_seed(0)
        model, callbacks = transformers.GPT2LMHeadModel(config), [SparsityCallback(tso.NM(2, 4))]
        run = trainer(
            tmp_path, callbacks, model, rows=rows, save_steps=4, logging_steps=2, **options
        )
        run.train(**resume)
        assert callbacks[0].optimizer.steps == 12
        return run

    run = fit()
    body = run.model.transformer
    assert ((body.h[0].mlp.c_fc.weight.T != 0).unflatten(1, (-1, 4)).sum(2) == 2).all()
    assert body.wte.weight.all() and body.wpe.weight.all()
    logged = [entry["sparsity"] for entry in run.state.log_history]
    assert logged == sorted(logged) and logged[0] < 0.4 and logged[-1] == 0.5
    assert same(run.model, fit(resume_from_checkpoint=str(tmp_path / "checkpoint-4")).model)


@pytest.mark.parametrize("order", [1, -1])
def test_early_stopping_and_the_best_checkpoint_wait_for_the_budget(order, tmp_path):
    callbacks = [SparsityCallback(30), transformers.EarlyStoppingCallback(1)][::order]
    run = trainer(tmp_path, callbacks, **BEST, save_total_limit=1)
    run.train()
    assert run.state.best_model_checkpoint.endswith("-14") and run.state.global_step == 16
    assert nonzeros(run.model) == 30


@pytest.mark.parametrize("kind", ["reduce_lr_on_plateau", "greedy"])
def test_a_plateau_is_sought_only_within_the_budget(kind, tmp_path):
    rates = {}

    def note(args, state, control, optimizer, **_):
        rates[state.global_step] = optimizer.param_groups[0]["lr"]

    def worsen(args, state, control, metrics, **_):
        metrics["eval_loss"] = float(state.global_step)

    callbacks = [SparsityCallback(30), Calling(on_step_end=note, on_evaluate=worsen)]
    schedule = {"lr_scheduler_type": kind, "lr_scheduler_kwargs": {"patience": 1}}
    trainer(tmp_path, callbacks, **BEST, **schedule).train()
    # The score of step 14 is the first that counts, and those of 16 and 18 are worse.
    assert [step for step, rate in rates.items() if rate != 0.02] == [19, 20]


@pytest.mark.parametrize("last", [4, 5])
def test_a_run_that_stops_early_leaves_a_checkpoint_within_the_budget_that_resumes(last, tmp_path):
    def stop(args, state, control, **_):
        control.should_training_stop = state.global_step == last

    run = trainer(tmp_path / "a", [SparsityCallback(30), Calling(on_step_end=stop)], **BEST)
    with pytest.warns(UserWarning, match="ended over the budget"):
        run.train()
    assert nonzeros(run.model) == 30 and run.state.best_model_checkpoint is None
    saved = Net()
    saved.load_state_dict(load_file(tmp_path / f"a/checkpoint-{last}/model.safetensors"))
    assert same(saved, run.model)
    resumed, whole = (trainer(tmp_path / name, [SparsityCallback(30)]) for name in "ab")
    resumed.train(resume_from_checkpoint=True)
    whole.train()
    assert same(resumed.model, whole.model)


def test_a_wrapper_without_the_callback_is_refused_if_scores_choose_the_model(tmp_path):
    model = Net()
    own = tso.optim.Constrained(torch.optim.AdamW(model.parameters()), 30, total_steps=20)
    with pytest.raises(RuntimeError, match="add SparsityCallback"):
        trainer(tmp_path, [], model, own, **BEST).train()
    assert same(model, Net())


@pytest.mark.parametrize("kind", ["SHARDED_STATE_DICT", "FULL_STATE_DICT"])
@pytest.mark.parametrize("attached", [False, True])
def test_a_run_resumes_from_a_checkpoint_of_fsdp2(kind, attached, tmp_path):
    config = SimpleNamespace(rank0_only=False, offload_to_cpu=False)
    plugin = SimpleNamespace(fsdp_version=2, state_dict_type=StateDictType[kind])
    plugin.state_dict_config = plugin.optim_state_dict_config = config

    def fit(folder, budget, resume=None, **options):
        run = trainer(tmp_path / folder, [], save_steps=8, lr_scheduler_type="constant", **options)

        def through(function):  # what the trainer calls under FSDP, which needs a GPU
            return lambda path: function(plugin, run.accelerator, run.optimizer, run.model, path)

        run._save_optimizer_and_scheduler = through(save_fsdp_optimizer)
        run._load_optimizer_and_scheduler = through(load_fsdp_optimizer)
        if budget:
            callback = SparsityCallback(budget)
            if attached:
                callback.attach(run)
            else:
                run.__init__(run.model, run.args, train_dataset=ROWS, callbacks=[callback])
        run.train(resume and str(tmp_path / resume / "checkpoint-8"))
        return run.model

    assert same(fit("whole", 30), fit("resumed", 30, "whole"))
    fit("dense", None, max_steps=8)
    assert nonzeros(fit("continued", 30, "dense")) == 30


def test_an_own_optimizer_is_watched_and_an_average_is_projected(tmp_path):
    model = Net()
    average = AveragedModel(model)
    own = tso.optim.Constrained(torch.optim.AdamW(model.parameters()), 30, total_steps=20)
    update = Calling(on_step_end=lambda *_, **__: average.update_parameters(model))
    trainer(tmp_path, [SparsityCallback(averaged=average), update], model, own).train()
    assert nonzeros(model) == 30 and torch.equal(support(average), support(model))
    with pytest.raises(TypeError, match="constrained already"):
        trainer(tmp_path, [SparsityCallback(20)], model, own).train()


def test_a_dense_run_is_continued_over_the_steps_that_remain(tmp_path):
    trainer(tmp_path, [], max_steps=4).train()
    run = trainer(tmp_path, [callback := SparsityCallback(30)], max_steps=24)
    run.train(resume_from_checkpoint=True)
    assert callback.optimizer.schedule == tso.optim.Ramp.spanning(20) and nonzeros(run.model) == 30


def test_a_schedule_free_optimizer_under_grad_scaler(tmp_path):
    pytest.importorskip("schedulefree")

    def overflow(args, state, control, model, **_):
        if state.global_step == 3:
            model.net[0].bias.grad.fill_(torch.inf)

    callbacks = [callback := SparsityCallback(30), Calling(on_pre_optimizer_step=overflow)]
    run = trainer(tmp_path, callbacks, optim="schedule_free_adamw", max_grad_norm=0, **BEST)
    run.accelerator.scaler = torch.amp.GradScaler("cpu")
    run.train()
    assert callback.optimizer.steps == 19 and nonzeros(run.model) == 30


def test_attached_it_comes_before_the_trackers(tmp_path):
    seen = []
    run = trainer(tmp_path, [Calling(on_log=lambda *_, logs, **__: seen.append(dict(logs)))])
    SparsityCallback(33).attach(run)
    run.train()
    assert seen[-1]["sparsity"] == pytest.approx(2 / 3)


def test_mistakes_are_explained(tmp_path):
    with pytest.raises(TypeError, match="no option 'layer'"):
        SparsityCallback(30, layer="net")
    with pytest.raises(TypeError, match="sparsity="):
        SparsityCallback(0.9)
    with pytest.raises(TypeError, match="needs a constraint"):
        trainer(tmp_path, [SparsityCallback()]).train()


def test_going_back_to_a_checkpoint_without_an_optimizer_ramps_anew(tmp_path):
    run = trainer(tmp_path, [callback := SparsityCallback(30)], save_steps=4, save_only_model=True)
    run.train()
    run.train(str(tmp_path / "checkpoint-4"))
    assert callback.optimizer.steps == 16
    assert callback.optimizer.schedule == tso.optim.Ramp.spanning(16)


@pytest.mark.parametrize("pruned_table", [False, True])
def test_freeze_holds_the_zeros_of_a_pruned_model_and_resumes(pruned_table, tmp_path):
    tokens = torch.randint(20, (32, 8), generator=torch.Generator().manual_seed(0))
    rows = [{"input_ids": row, "labels": row} for row in tokens]
    config = transformers.GPT2Config(vocab_size=20, n_positions=8, n_embd=8, n_layer=1, n_head=2)

    def fit(**resume):
        transformers.set_seed(0)
        model = transformers.GPT2LMHeadModel(config)
        body = model.transformer
        weights = [body.h[0].mlp.c_fc.weight, *[body.wte.weight] * pruned_table]
        before = [weight.data.masked_fill_(weight < 0, 0).clone() for weight in weights]
        callback = SparsityCallback(freeze=True)
        trainer(tmp_path, [callback], model, rows=rows, max_steps=4, save_steps=2).train(**resume)
        for weight, old in zip(weights, before, strict=True):
            assert (weight == 0).equal(old == 0) and not weight.equal(old)
        return model

    assert same(fit(), fit(resume_from_checkpoint=str(tmp_path / "checkpoint-2")))


def test_freeze_refuses_a_dense_model_a_schedule_and_a_budget_that_is_exceeded(tmp_path):
    with pytest.raises(TypeError, match="no total_steps"):
        SparsityCallback(freeze=True, total_steps=10)
    with pytest.raises(ValueError, match="prune the model first"):
        trainer(tmp_path, [SparsityCallback(freeze=True)]).train()
    model = Net()
    model.net[0].weight.data[0] = 0
    with pytest.raises(ValueError, match="exceeds"):
        trainer(tmp_path, [SparsityCallback(30, freeze=True)], model).train()
