"""Launchers, logs, Macs, and several writers of one model."""

import io
import multiprocessing
import os
import signal
import socket
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import LightningModule

from tensorsg.data import locks, saved
from tensorsg.data.corpus import Bitext, Text
from tensorsg.data.text import InputError
from tensorsg.models import bootstrap, dmv, launch, sccm
from tensorsg.models.bootstrap.biterminals import Batch
from tensorsg.models.progress import counting, progress_bar, say
from tensorsg.models.recipes import TrainingData
from tensorsg.models.sccm import SCCM
from tensorsg.models.stages import Stages, recipe
from tensorsg.models.training import Hardware, batch_loader, is_main_process, make_trainer
from tests.commands import ROOT, python

SBATCH = "SLURM_JOB_ID=77 SLURM_JOB_NAME=job SLURM_NTASKS=4 SLURM_PROCID=0 SLURM_NODELIST=127.0.0.1"
SRUN = f"{SBATCH} SLURM_STEP_ID=0 SLURM_STEP_NUM_TASKS=2 SLURM_NODEID=0 SLURM_LOCALID=0"
SECOND_TASK = f"{SRUN} SLURM_PROCID=1 SLURM_LOCALID=1"
ARRAY = f"{SBATCH} SLURM_NTASKS=1 SLURM_ARRAY_JOB_ID=70 SLURM_ARRAY_TASK_ID=7"
TORCHRUN = "TORCHELASTIC_RUN_ID=x WORLD_SIZE=2 MASTER_ADDR=127.0.0.1 MASTER_PORT=1 LOCAL_RANK=0"
BITEXT = Bitext(*(Text.from_sentences([x.split()] * 4) for x in ("a b c", "z y x")))


@pytest.fixture(autouse=True)
def export(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(launch, "_writes", {})
    before = dict(os.environ)
    yield lambda text: os.environ.update(x.split("=") for x in text.split())
    os.environ.clear()
    os.environ.update(before)


class Counter(LightningModule):
    def __init__(self, start, step=lambda batch: None):
        super().__init__()
        self.automatic_optimization, self.step = False, step
        self.register_buffer("value", torch.tensor(start))

    def configure_optimizers(self):
        return None

    def training_step(self, batch):
        self.step(batch)
        self.value += 1


def fit(module, accelerator="cpu", epochs=2, collate=None, **options):
    trainer = make_trainer(Hardware(accelerator), epochs, progress=False, **options)
    trainer.fit(module, batch_loader([np.arange(2)], collate))
    return trainer


@pytest.mark.parametrize(
    "variables",
    [
        *(SBATCH, ARRAY, SECOND_TASK, f"{SRUN} SLURM_JOB_NAME=bash"),
        *("LOCAL_RANK=-1", "LOCAL_RANK=", "LOCAL_RANK=1", "LOCAL_RANK=0 RANK=3 NODE_RANK=3"),
    ],
)
def test_a_process_on_its_own_trains_and_writes(export, variables):
    export(variables)
    fit(module := Counter(0))
    assert module.value == 2 and is_main_process()


@pytest.mark.parametrize(
    ("variables", "devices", "nodes", "rank", "spawns"),
    [
        (SRUN, 2, 1, 0, False),
        (SECOND_TASK, 2, 1, 1, False),
        (f"{SRUN} SLURM_PROCID=1 SLURM_NODEID=1", 1, 2, 1, False),
        (f"{TORCHRUN} RANK=1 GROUP_RANK=1", 1, 2, 1, False),
        (f"{SECOND_TASK} {TORCHRUN} RANK=0", 1, 2, 0, False),
        ("NODE_RANK=1 MASTER_ADDR=127.0.0.1 MASTER_PORT=1", 2, 2, 2, True),
        (SBATCH, 2, 1, 0, True),
        ("LOCAL_RANK=0 WORLD_SIZE=1 NODE_RANK=1", 2, 1, 0, True),
    ],
)
def test_the_writer_is_lightnings_rank_zero(export, variables, devices, nodes, rank, spawns):
    export(variables)
    trainer = make_trainer(Hardware("cpu", devices, nodes))
    assert (trainer.global_rank, trainer.world_size) == (rank, devices * nodes)
    assert trainer.strategy.cluster_environment.creates_processes_externally != spawns
    assert is_main_process() == (rank == 0)


def test_srun_tasks_are_one_job_until_told_otherwise_and_torchruns_always(export, capsys):
    export(SECOND_TASK)
    assert not is_main_process()
    export(f"{TORCHRUN} RANK=1")
    Hardware().claim().claim()
    assert not is_main_process() and capsys.readouterr().err.count("writes nothing") == 1


@pytest.mark.parametrize(
    ("variables", "devices", "nodes", "message"),
    [
        (SRUN, 4, 1, "srun started 2"),
        (SECOND_TASK, 1, 2, "start 1 on each of 2"),
        (f"{TORCHRUN} RANK=0", 2, 2, "torchrun started 2"),
        (SBATCH, 1, 2, "needs torchrun or srun"),
    ],
)
def test_a_job_that_would_wait_for_ever_is_refused(export, variables, devices, nodes, message):
    export(variables)
    with pytest.raises(InputError, match=message):
        make_trainer(Hardware("cpu", devices, nodes))


def test_an_independent_task_saves_its_own_model(export):
    export(SECOND_TASK)
    dmv.train(TrainingData(BITEXT), dmv.Config(iterations=1, classes=2), "model")
    assert dmv.DMV.load("model/target").classes is not None


def test_a_requeued_job_takes_no_other_models_checkpoint(export, tmp_path):
    Path("scontrol").write_text('#!/bin/sh\necho "$@" >> calls\n')
    Path("scontrol").chmod(0o755)
    export(ARRAY)
    os.environ["PATH"] = f"{tmp_path}:{os.environ['PATH']}"
    trainer = fit(Counter(100, lambda _: signal.raise_signal(signal.SIGUSR1)), epochs=1)
    assert Path("calls").read_text() == "requeue 70_7\n" and len(os.listdir()) == 2
    assert signal.getsignal(signal.SIGUSR1) == signal.SIG_DFL
    trainer.save_checkpoint("hpc_ckpt_1.ckpt")
    fit(other := Counter(0))
    fit(own := Counter(0), default_root_dir=tmp_path)
    assert (other.value, own.value) == (2, 102)


def test_two_nodes_under_torchrun_write_once_what_one_process_does():
    Path("source").write_text("a b c\nc b a\nb a\na c c b\nb\n")
    Path("config").write_text("iterations: 2")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]

    def node(rank):
        return python(
            *f"-m torch.distributed.run --nnodes 2 --node-rank {rank} --master-addr 127.0.0.1 "
            f"--local-addr 127.0.0.1 --master-port {port} -m tensorsg train dmv --train source "
            f"source -o node{rank} --config config --accelerator cpu --num-nodes 2".split()
        )

    text = Text.from_sentences(x.split() for x in Path("source").read_text().splitlines())
    alone = dmv.recipe.induce(text, dmv.Config(iterations=2), Hardware("cpu"))
    with ThreadPoolExecutor() as pool:
        list(pool.map(node, (0, 1)))
    assert sorted(os.listdir()) == ["config", "node0", "source"]
    for x, y in zip(dmv.DMV.load("node0/target").parameters, alone.parameters, strict=True):
        np.testing.assert_allclose(x, y, atol=1e-9)


@pytest.mark.parametrize(("total", "most"), [(1000, 10), (None, 11)])
def test_a_log_gets_a_few_plain_lines(monkeypatch, capsys, total, most):
    monkeypatch.delenv("TENSORSG_QUIET")
    with progress_bar("work", total) as bar:
        bar.mininterval = 0  # as if each step took minutes
        for _ in range(1000):
            bar.update()
    *lines, rest = capsys.readouterr().err.split("\n")
    assert len(lines) == most and not rest and all(x.isprintable() and "|" not in x for x in lines)
    assert lines[-1].startswith("work: 100% (1000/1000)" if total else "work: 1000 ")


@pytest.mark.parametrize("quiet", ["", "1", "all"])
def test_a_terminal_gets_a_bar_unless_quiet(monkeypatch, quiet):
    monkeypatch.setenv("TENSORSG_QUIET", quiet)
    monkeypatch.setattr(sys, "stderr", terminal := io.StringIO())
    terminal.isatty = lambda: True
    say("started")
    with counting("work", 3, True) as advance:
        advance(3)
    shown = terminal.getvalue()
    if quiet:
        assert shown == ("" if quiet == "all" else "started\n")
    else:
        assert shown.startswith("started\n\rwork") and "100%|" in shown


def test_a_mac_trains_on_its_cpu(monkeypatch, capsys):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr("lightning.fabric.accelerators.MPSAccelerator.is_available", lambda: True)
    assert fit(Counter(0), "auto").strategy.root_device == Hardware().device()
    assert (Hardware().device().type, Hardware("gpu").device().type) == ("cpu", "mps")
    with pytest.raises(InputError, match="float64"):
        fit(Counter(0.0).double(), "mps")
    dmv.train(TrainingData(BITEXT), dmv.Config(iterations=1, classes=2), "model", Hardware("mps"))
    assert capsys.readouterr().err.count("trains on the CPU") == 1 and dmv.DMV.load("model/source")


def test_each_process_gets_its_own_gpu(monkeypatch, export):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)
    export(SECOND_TASK)
    found = [Hardware("auto", x).device().index for x in (1, 2, [0, 2], "2,0", "auto")]
    assert found == [0, 1, 2, 0, 1]
    with pytest.raises(InputError, match="finds 3"):
        Hardware("cuda", 4).device()


def test_a_padded_batch_reaches_the_step():
    seen = []
    fit(Counter(0, seen.append), epochs=1, collate=lambda x: Batch.of(BITEXT.select(x)))
    assert seen[0].target.words.tolist() == [BITEXT.target[0].tolist()] * 2


def save(value, directory="model"):
    saved.save_model(directory, "toy", 1, {"value": value}, {"x": np.full(3, value)})


def load(directory="model"):
    config, arrays = saved.load_model(directory, "toy", 1)
    assert arrays["x"].tolist() == [config["value"]] * 3
    return config["value"]


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_model_is_whole_while_two_processes_keep_saving_it():
    save(0)
    fork = multiprocessing.get_context("fork")
    writers = [
        fork.Process(target=lambda k=k: [save(k + x % 2) for x in range(20)]) for k in (0, 1)
    ]
    for writer in writers:
        writer.start()
    while any(x.is_alive() for x in writers):
        assert load() in (0, 1, 2)
    assert [x.exitcode for x in writers] == [0, 0]
    assert load() in (1, 2) and len(os.listdir("model")) == 2


def test_without_locks_a_save_spares_the_arrays_of_one_under_way(monkeypatch):
    monkeypatch.setattr(locks, "_acquire", lambda *_: None)
    save(0)
    replacing, others = saved.replacing, [2]

    def interrupted(path):
        if path.name == saved.MANIFEST and others:
            save(others.pop())
        return replacing(path)

    monkeypatch.setattr(saved, "replacing", interrupted)
    save(1)
    assert load() == 1


def test_runs_into_one_directory_take_turns(capsys):
    order, started = [], threading.Event()

    @recipe
    def train(value, config, directory, hardware=None):
        for part in ("source", "target"):
            Stages(directory).save(part, "key", ({"value": value}, {}))
            order.append(value)
            started.set()
            time.sleep(0.2)

    with ThreadPoolExecutor() as pool:
        first = pool.submit(train, 1, None, "model")
        started.wait(10)
        train(2, None, "model")
        first.result()
    assert order == [1, 1, 2, 2] and "waiting for another run" in capsys.readouterr().err


def test_a_refused_run_leaves_no_directory():
    with pytest.raises(InputError, match="takes no --links"):
        bootstrap.train(TrainingData(BITEXT, links=[]), bootstrap.Config(), "new/model")
    assert os.listdir() == []


def test_a_model_with_another_inside_is_saved_and_loaded_as_one(monkeypatch):
    model, order = SCCM.load(ROOT / "tests/fixtures/sccm-v1"), []
    halfway, save_outer = threading.Event(), sccm.model.save_model

    def slowly(*arguments):
        halfway.set()
        time.sleep(0.2)
        save_outer(*arguments)
        order.append("saved")

    monkeypatch.setattr(sccm.model, "save_model", slowly)
    with ThreadPoolExecutor() as pool:
        pool.submit(model.save, "model")
        halfway.wait(10)
        order.append(SCCM.load("model").knows(0, ["garden", "lalo"]).tolist())
    assert order == ["saved", [True, False]]
