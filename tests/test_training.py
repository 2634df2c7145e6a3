"""Batches, the trainer, and training on two real processes."""

import json
import os
import signal

import numpy as np
import pytest
import torch

from tensorsg.data.batching import ShardedBatches, bispan_cells, length_batches, shard
from tensorsg.data.corpus import Bitext
from tensorsg.data.text import InputError
from tensorsg.models.aligner import synthetic
from tensorsg.models.aligner.pairs import as_labelled
from tensorsg.models.training import Hardware, is_main_process, make_trainer
from tensorsg.models.workers import built_ahead
from tests import two_processes
from tests.commands import python


def generate(pairs, seed):
    return as_labelled(synthetic.generate(pairs, seed))


@pytest.mark.parametrize("max_size", [None, 4])
def test_batches_hold_every_pair_once_within_the_budget(max_size):
    n, m = np.random.default_rng(0).integers(0, 20, (2, 2000))
    batches = length_batches(n, m, 100_000, max_size=max_size)
    assert sorted(np.concatenate(batches)) == list(range(2000))
    padded = np.array([len(x) * bispan_cells(n[x].max(), m[x].max()) for x in batches])
    sizes = np.array([len(x) for x in batches])
    assert ((padded <= 100_000) | (sizes == 1)).all() and sizes.max() <= (max_size or 2000)
    assert padded.sum() < 1.2 * bispan_cells(n, m).sum()
    assert length_batches([], [], 1) == []


@pytest.mark.parametrize("world_size", [1, 2, 5])
def test_shards_partition_each_batch_and_stay_balanced(world_size):
    batches = np.split(np.arange(23), [1, 2, 3, 10, 11])
    shards = [shard(batches, rank, world_size) for rank in range(world_size)]
    for batch, *parts in zip(batches, *shards, strict=True):
        assert sorted(np.concatenate(parts)) == batch.tolist()
    assert np.ptp([sum(map(len, parts)) for parts in shards]) <= 1


def test_each_epoch_has_its_own_repeatable_order():
    sampler = ShardedBatches(np.split(np.arange(20), 20), seed=0)
    first, again = np.concatenate(list(sampler)), np.concatenate(list(sampler))
    sampler.set_epoch(1)
    second = np.concatenate(list(sampler))
    assert (first == again).all() and (first != second).any() and sorted(second) == [*range(20)]


def numbered(k):
    if k < 0:
        raise InputError("a negative number")
    return torch.tensor([k, os.getpid()])


def test_workers_keep_the_order_the_random_state_and_an_errors_message():
    before = torch.get_rng_state()
    numbers, processes = torch.stack([*built_ahead(numbered, range(7), 2)]).T.tolist()
    assert numbers == [*range(7)] and len(set(processes) - {os.getpid()}) == 2
    assert torch.equal(torch.get_rng_state(), before)
    with pytest.raises(InputError, match=r"^a negative number$"):
        list(built_ahead(numbered, [0, -1], 1))


def test_absent_hardware_is_a_user_error():
    with pytest.raises(InputError, match="--accelerator abacus"):
        make_trainer(Hardware("abacus"))


def test_only_a_launcher_makes_a_process_secondary(monkeypatch):
    monkeypatch.setenv("RANK", "1")
    assert is_main_process()
    monkeypatch.setenv("LOCAL_RANK", "0")
    assert not is_main_process()


def test_a_terminated_run_does_not_report_success():
    class Terminated(two_processes.Lexicon):
        def training_step(self, indices):
            signal.raise_signal(signal.SIGTERM)

    module = Terminated(generate(2, seed=0)[0], [np.arange(2)])
    with pytest.raises(SystemExit) as stop:
        make_trainer(Hardware("cpu"), progress=False).fit(module)
    assert stop.value.code == 143


def as_tsv(bitext: Bitext, links):
    return "".join(
        f"{' '.join(bitext.source.sentence(k))}\t{' '.join(bitext.target.sentence(k))}\t"
        f"{' '.join(f'{i}-{j}' for i, j in links[k])}\n"
        for k in range(len(bitext))
    )


def test_two_processes_match_one(tmp_path, monkeypatch):
    """In a batch job with tasks to spare and stale ranks, none of which may stop them starting."""
    bitext, gold = generate(7, seed=0)
    text = as_tsv(bitext, gold.sure)
    (tmp_path / "pairs.tsv").write_text(text)
    (alone,) = two_processes.train(tmp_path / "pairs.tsv", Hardware("cpu"))

    monkeypatch.delenv("TENSORSG_QUIET")
    for name, value in {"SLURM_NTASKS": "4", "LOCAL_RANK": "-1", "NODE_RANK": "1"}.items():
        monkeypatch.setenv(name, value)
    command = two_processes.__file__, "-", "--accelerator=cpu", "--devices=2"
    run = python(*command, input=text, cwd=tmp_path)
    first, second = json.loads(run.stdout)
    assert run.stderr.count("training: 100%") == 2 and "GPU available" not in run.stderr
    assert os.listdir(tmp_path) == ["pairs.tsv"]

    assert [sum(map(len, x["seen"])) for x in (first, second)] == [8, 6] and [] in second["seen"]
    steps = zip(first["seen"], second["seen"], strict=True)
    assert [sorted(a + b) for a, b in steps] == [sorted(x) for x in alone["seen"]]
    for rank in (first, second):
        np.testing.assert_allclose(rank["table"], alone["table"], rtol=1e-10)
        np.testing.assert_allclose(rank["weights"], alone["weights"], atol=1e-10)
        assert rank["metrics"] == pytest.approx(alone["metrics"], rel=1e-5)
