"""The pretraining run, shortened to a few steps."""

import json
from pathlib import Path

import pytest
import safetensors.torch
import torch

from knf_forecast.pretraining import train
from tests.helpers import python

RUN = train.Run(steps=4, size=300, seed=7)


@pytest.fixture(autouse=True)
def frequent_checkpoints(monkeypatch):
    monkeypatch.setattr(train, "_STEPS_BETWEEN_CHECKPOINTS", 2)


def weights_in(directory):
    return safetensors.torch.load_file(f"{directory}/pretrained.safetensors")


def test_an_interrupted_run_resumes_to_the_same_weights(monkeypatch):
    train.train(Path("whole"), RUN)
    draw = train.Run.__getitem__
    # The first two steps have the batches 0 to 7.
    monkeypatch.setattr(train.Run, "__getitem__", lambda run, i: draw(run, i) if i < 8 else 1 / 0)
    with pytest.raises(ZeroDivisionError):
        train.train(Path("parts"), RUN)
    halfway = torch.load("parts/checkpoint.pt")["states"][0]
    monkeypatch.setattr(train.Run, "__getitem__", lambda run, i: 1 / 0 if i < 8 else draw(run, i))
    train.train(Path("parts"), RUN)
    torch.testing.assert_close(weights_in("parts"), weights_in("whole"), atol=0, rtol=0)
    assert not any(torch.equal(halfway[name], one) for name, one in weights_in("whole").items())
    record = json.loads(Path("parts/pretrained.json").read_text())
    assert (record["steps"], record["size"], record["seed"]) == (4, 300, 7)


@pytest.mark.slow
def test_two_processes_train_the_weights_that_one_does():
    train.train(Path("one"), RUN)
    launch = "-m torch.distributed.run --master-addr 127.0.0.1 --nproc-per-node 2"
    python(*f"{launch} -m {train.__name__} two --steps 4 --size 300 --seed 7".split())
    torch.testing.assert_close(weights_in("two"), weights_in("one"), atol=1e-4, rtol=0)


def test_a_checkpoint_of_another_run_is_refused():
    train.train(Path("run"), train.Run(2, 300, 0))
    with pytest.raises(ValueError, match=r"checkpoint\.pt is of a run with .*'seed': 0"):
        train.train(Path("run"), train.Run(2, 300, 1))


def test_each_batch_and_each_seed_has_series_of_its_own():
    batches = [train.Run(4, 300, seed)[index] for seed, index in [(0, 0), (0, 1), (1, 0)]]
    assert len({batch.target.sum().item() for batch in batches}) == 3
