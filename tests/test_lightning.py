"""What Lightning, DDP and DataLoaders do around our modules: signals, forks and checkpoints."""

import gc
import json
import logging
import os
import signal
import sys
import time
import weakref

import numpy as np
import pytest
import torch
from lightning.fabric.strategies.launchers import subprocess_script
from lightning.pytorch import LightningModule
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.distributed.utils import _recursive_to

from tensorsg import Aligner
from tensorsg.data.corpus import Bitext, Text
from tensorsg.data.text import InputError
from tensorsg.models import dmv, udsgi
from tensorsg.models.recipes import TrainingData
from tensorsg.models.stages import digest
from tensorsg.models.training import (
    Hardware,
    batch_loader,
    is_main_process,
    make_trainer,
    sum_over_ranks,
)
from tensorsg.models.workers import built_ahead
from tests.commands import python
from tests.udsgi import random_pairs

PAIRS = [("a b", "y x"), ("a c", "z x"), ("b c", "z y")]


class Counter(LightningModule):
    def __init__(self, step=lambda: None):
        super().__init__()
        self.automatic_optimization, self.step, self.seen = False, step, []

    def configure_optimizers(self):
        return None

    def train_dataloader(self):
        return batch_loader([np.arange(4)])

    def training_step(self, batch):
        self.step()
        self.seen += [len(batch), int(sum_over_ranks(np.array([len(batch)]))[0])]


def fit(module, devices=1, epochs=1, **options):
    make_trainer(Hardware("cpu", devices), epochs, progress=False).fit(module, **options)
    return module


def scores(pairs):
    return [x.score for x in Aligner.train(pairs, hardware=Hardware("cpu")).analyse(pairs)]


def two_processes():
    def terminate():
        signal.alarm(120)  # a deadlock would last half an hour
        if is_main_process():
            time.sleep(0.5)  # until the other one waits for the sum
            signal.raise_signal(signal.SIGTERM)

    found = {"shared": fit(Counter(), 2).seen, "alone": fit(Counter()).seen}
    found["scores"] = scores(PAIRS if is_main_process() else PAIRS[:1])
    with pytest.raises(InputError, match="2 processes have"):
        Hardware("cpu", 3).claim()
    with pytest.raises(SystemExit) as stop:
        fit(Counter(terminate), 2)
    print(json.dumps(found | {"status": stop.value.code}), flush=True)
    os._exit(0)  # before Lightning notices that the other one is gone


def test_among_two_processes_one_can_train_alone_and_sigterm_stops_both(tmp_path):
    expected = {"shared": [2, 4], "alone": [4, 4], "status": 143}
    expected["scores"] = pytest.approx(scores(PAIRS))
    assert json.loads(python(__file__, cwd=tmp_path).stdout) == expected


def test_lightning_may_say_why_it_kills_a_run():
    make_trainer(Hardware("cpu"))
    assert subprocess_script._logger.isEnabledFor(logging.INFO)


def test_no_process_waits_while_the_first_parses_a_corpus(tmp_path, monkeypatch):
    def induce(*given):
        assert not any(tmp_path.glob("*.conllu"))
        return original(*given)

    original = dmv.recipe.induce
    monkeypatch.setattr(dmv.recipe, "induce", induce)
    bitext = Bitext(*(Text.from_sentences(map(str.split, x)) for x in zip(*PAIRS, strict=True)))
    dmv.train(TrainingData(bitext), dmv.Config(iterations=1, classes=2), tmp_path, Hardware("cpu"))
    assert len([*tmp_path.glob("*.conllu")]) == 2


def induction():
    return udsgi.UDSGI(*random_pairs([(2, 2), (3, 2)]), udsgi.TrainingConfig(batch_size=1))


def test_udsgis_step_stays_on_the_host_under_lightning_and_ddp():
    """On a GPU, DDP moves its inputs in this way, whatever the module's hooks say."""
    module, device = induction(), torch.device("meta")
    step = module.transfer_batch_to_device(next(iter(module.train_dataloader())), device, 0)
    (step,) = _recursive_to(step, device, False)
    assert step.graphs.h1.rules.is_cpu and len(module.evidence(step)[0].losses) == 1


@pytest.mark.filterwarnings("ignore:Be aware that when using")
def test_udsgi_without_a_scorer_is_checkpointed_after_each_epoch(tmp_path):
    whole, saver = induction(), ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
    make_trainer(Hardware("cpu"), 2, callbacks=saver, enable_checkpointing=True).fit(whole)
    assert sorted(os.listdir(tmp_path)) == ["epoch=0.ckpt", "epoch=1.ckpt"]
    resumed = fit(induction(), epochs=2, ckpt_path=tmp_path / "epoch=0.ckpt")
    assert digest(resumed.weights.items()) == digest(whole.weights.items())
    assert resumed.history == whole.history


@pytest.mark.skipif(sys.platform != "linux" or sys.version_info >= (3, 14), reason="needs fork")
def test_a_forked_worker_frees_none_of_its_parents_garbage():
    """Freeing a CUDA tensor or event there can abort it."""

    def survives(_):
        gc.collect()
        return garbage() is not None and gc.isenabled()

    tensor = torch.zeros(1)
    tensor.itself, garbage = tensor, weakref.ref(tensor)
    gc.collect()  # now it is old, and the next collections pass it by
    del tensor
    assert [*built_ahead(survives, range(2), 1)] == [True, True] and gc.isenabled()


if __name__ == "__main__":
    two_processes()
