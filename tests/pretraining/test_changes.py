"""The windows on which the detector is taught, and its teaching."""

import numpy as np
import torch

from knf_forecast.core.network.detector import Kind
from knf_forecast.pretraining import train_detector
from knf_forecast.pretraining.changes import draw_changed_windows


def test_a_step_that_is_marked_as_a_spike_is_far_from_its_neighbours():
    rng, ratios = np.random.default_rng(0), []
    for _ in range(10):
        windows = draw_changed_windows(rng, 5000)
        steps = np.abs(np.diff(windows.past, prepend=np.nan))
        marked = windows.began[..., list(Kind).index(Kind.SPIKE)].numpy() > 0
        ratios += list((steps / (np.nanmedian(steps, 1, keepdims=True) + 1e-9))[marked])
    assert len(ratios) > 30 and np.nanmedian(ratios) > 4


def test_a_few_steps_lower_the_loss_of_new_windows(monkeypatch):
    monkeypatch.setattr(train_detector, "_BATCH_STEPS", 1000)
    windows = draw_changed_windows(np.random.default_rng(1), 8000)
    with torch.random.fork_rng():
        before, after = (train_detector.train_detector(steps, seed=0) for steps in (0, 25))
    assert train_detector._loss(after, windows) < train_detector._loss(before, windows)
