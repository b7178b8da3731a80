"""The pretraining run, shortened to a few steps."""

import json
from pathlib import Path

import pytest
import safetensors.torch
import torch

from knf_forecast.pretraining import examples, train


@pytest.fixture(autouse=True)
def short_rounds(monkeypatch):
    monkeypatch.setattr(train, "_ROUND", 2)
    monkeypatch.setattr(examples, "_STEPS_IN_BATCH", 500)


def weights_in(directory):
    return safetensors.torch.load_file(f"{directory}/pretrained.safetensors")


def test_an_interrupted_run_resumes_to_the_same_weights(monkeypatch):
    train.train(Path("whole"), 2, 7)
    draw = train.draw_round
    monkeypatch.setattr(
        train, "draw_round", lambda seed, index, late: 1 / 0 if index else draw(seed, 0)
    )
    with pytest.raises(ZeroDivisionError):
        train.train(Path("parts"), 2, 7)
    halfway = torch.load("parts/checkpoint.pt")["states"][0]
    monkeypatch.setattr(
        train, "draw_round", lambda seed, index, late: draw(seed, 1) if index else 1 / 0
    )
    train.train(Path("parts"), 2, 7)
    torch.testing.assert_close(weights_in("parts"), weights_in("whole"), atol=0, rtol=0)
    assert not any(torch.equal(halfway[name], one) for name, one in weights_in("whole").items())
    record = json.loads(Path("parts/pretrained.json").read_text())
    assert (record["steps"], record["seed"]) == (4, 7)


def test_a_checkpoint_of_another_run_is_refused():
    train.train(Path("run"), 1, 0)
    with pytest.raises(ValueError, match=r"checkpoint\.pt is of a run with .* \[1, 0\]"):
        train.train(Path("run"), 1, 1)


def test_each_round_and_each_seed_has_series_of_its_own():
    firsts = [train.draw_round(*key)[0].target.sum().item() for key in [(0, 0), (0, 1), (1, 0)]]
    assert len(set(firsts)) == 3
