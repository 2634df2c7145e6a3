"""The neural recipe, through its command line."""

import csv
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from recipes.neural_itg import train
from tensorsg.data.links import read_labelled

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


@pytest.fixture
def fit(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["train.py"])
    monkeypatch.setenv("PL_GLOBAL_SEED", "0")  # so that the seed it exports is undone
    monkeypatch.chdir(tmp_path)

    def fit(arguments):
        small = "--accelerator cpu --data.generated 60 --model.buckets 512 --data.budget 100000"
        config = str(Path(train.__file__).with_name("config.yaml"))
        return train.CLI(["fit", "--config", config, *small.split(), *arguments.split()])

    return fit


def test_it_learns_and_logs_in_mixed_precision(fit):
    cli = fit("--data.generated 800 --trainer.max_epochs 2 --trainer.precision bf16-mixed")
    with Path(cli.trainer.log_dir, "metrics.csv").open() as file:
        rows = list(csv.DictReader(file))
    losses = [float(row["train_loss"]) for row in rows if row["train_loss"]]
    assert losses[-1] < losses[0] / 2 and float(rows[-1]["val_aer"]) < 20


def test_a_resumed_run_equals_an_unbroken_one(fit):
    whole = fit("--model.dropout 0 --trainer.max_epochs 2")
    last = Path(fit("--model.dropout 0 --trainer.max_epochs 1").trainer.log_dir, "checkpoints")
    resumed = fit(f"--model.dropout 0 --trainer.max_epochs 2 --ckpt_path {last / 'last.ckpt'}")
    assert resumed.trainer.global_step == whole.trainer.global_step
    torch.testing.assert_close(resumed.model.state_dict(), whole.model.state_dict())


def test_the_compiled_loss_is_one_graph_for_all_lengths():
    collate = train.Collate(*train.generate(12, seed=0))
    model = train.NeuralITG(width=12, buckets=64, dropout=0.0, compile="eager")
    for call, indices in enumerate([np.arange(5), np.array([5, 6])]):
        batch = collate(indices)
        with torch.compiler.set_stance("fail_on_recompile" if call else "default"):
            losses = model.loss(batch), model.negative_log_likelihood(batch)
        torch.testing.assert_close(*losses)
        torch.testing.assert_close(*(torch.autograd.grad(x, [*model.parameters()]) for x in losses))


@pytest.mark.parametrize(
    ("gold", "nearest"),
    [
        # The order 2 4 1 3, which no ITG produces, though it produces any three of its links.
        ("0-1 1-3 2-0 3-2", ["1-3 2-0 3-2", "0-1 2-0 3-2", "0-1 1-3 3-2", "0-1 1-3 2-0"]),
        ("0-0 0-1 2p2", ["0-0", "0-1", "0-0 2-2", "0-1 2-2"]),
    ],
)
def test_unreachable_gold_costs_what_its_best_reachable_part_does(tmp_path, gold, nearest):
    (tmp_path / "gold").write_text("".join(f"a b c d\te f g h\t{x}\n" for x in [gold, *nearest]))
    collate = train.Collate(*read_labelled(tmp_path / "gold"))
    model = train.NeuralITG(dropout=0.0)
    candidates = collate(np.arange(1, 5))
    expected = -model(candidates).log_prob(candidates.sure).max()
    assert expected.isfinite()
    torch.testing.assert_close(model.loss(collate(np.arange(1))), expected)


def test_a_step_reads_no_value_back_on_the_chosen_back_end(fit, monkeypatch):
    """Tensors on the meta device have no values, so reading one raises."""
    chosen = []

    class Chart:
        def __init__(self, links, backend, **_):
            chosen.append(backend)
            self.scores, self.log_partition = [links], lambda: links.sum((1, 2))
            self.argmax = lambda: [torch.ones_like(links)]

    idle = "--trainer.max_epochs 0 --trainer.num_sanity_val_steps 0"
    model = fit(f"{idle} --model.backend triton").model.to("meta")
    monkeypatch.setattr(train.sg, "ITGAlignment", Chart)
    monkeypatch.setattr(model, "log", lambda name, value: chosen.append(name))
    batch = train.Collate(*train.generate(3, seed=0))(np.arange(3))
    model.training_step(train.Batch(*(x.to("meta") for x in batch))).backward()
    assert chosen == ["triton", "triton", "train_loss"]


def test_a_slurm_job_logs_plain_lines_and_keeps_to_its_own_directory(fit, monkeypatch, capsys):
    monkeypatch.delenv("TENSORSG_QUIET")
    for name, value in {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "4", "SLURM_PROCID": "0"}.items():
        monkeypatch.setenv(name, value)
    trainer = fit("--trainer.max_epochs 1").trainer
    shown = "".join(capsys.readouterr())
    assert "training: 100%" in shown and "val_aer" in shown and "\r" not in shown
    assert Path(trainer.default_root_dir).name == "job_7_0"
