"""Teach the detector of changes: `python -m knf_forecast.pretraining.train_detector DIRECTORY`.

It reads the pretrained network that is installed, and so is run again after that changes. It writes
`detector.safetensors`, which replaces the file of that name in `knf_forecast/persistence`.
"""

import argparse
from pathlib import Path

import numpy as np
import safetensors.torch
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, max_pool1d
from tqdm.auto import tqdm

from knf_forecast.core.network.detector import REACH, Detector
from knf_forecast.core.randomness import seeded
from knf_forecast.persistence.pretrained import DETECTOR_PATH, pretrained_network
from knf_forecast.pretraining.changes import ChangedWindows, draw_changed_windows
from knf_forecast.pretraining.muon import Muon

_BATCH_STEPS = 5000


def train_detector(steps: int, seed: int) -> Detector:
    """Return a detector after so many steps from random weights."""
    network, rng = pretrained_network(), np.random.default_rng(seed)
    with seeded(seed):
        detector = Detector(network.config, network.error_features)
    weights = list(detector.parameters())
    matrices = [one for one in weights if one.ndim == 2 and min(one.shape) >= 32]
    others = [one for one in weights if one.ndim < 2 or min(one.shape) < 32]
    optimisers = [Muon(matrices, 0.02), torch.optim.AdamW(others, betas=(0.9, 0.99), fused=True)]
    for step in (bar := tqdm(range(steps), mininterval=10)):
        batches = [draw_changed_windows(rng, _BATCH_STEPS) for _ in range(2)]
        loss = torch.stack([_loss(detector, windows) for windows in batches]).mean()
        detector.zero_grad()
        loss.backward()
        if torch.nn.utils.clip_grad_norm_(detector.parameters(), 1.0).isfinite():
            for optimiser in optimisers:
                optimiser.param_groups[0]["lr"] = 8e-3 * min((step + 1) / 50, 1 - step / steps)
                optimiser.step()
        bar.set_postfix(loss=loss.item(), refresh=False)
    return detector


def _loss(detector: Detector, windows: ChangedWindows) -> Tensor:
    """Return a window's cross entropy, of where its changes began and of what lies near one."""
    non_negative = ~(windows.past < 0).any(1, keepdim=True)
    with torch.no_grad():
        encoding = pretrained_network().encode(
            windows.past, windows.periods, non_negative, windows.inputs
        )
    exact, near = detector(encoding)
    loss = binary_cross_entropy_with_logits(exact, windows.began, reduction="sum")
    for index, reach in enumerate(REACH.values()):
        is_near = max_pool1d(windows.began[..., index], 2 * reach + 1, 1, reach)
        is_near = is_near * encoding.window.inside[:, 0, 0]
        of_kind = binary_cross_entropy_with_logits(near[..., index], is_near, reduction="sum")
        loss = loss + of_kind / (reach + 1)
    return loss / len(exact)


def main() -> None:
    """Run the command."""
    parser = argparse.ArgumentParser(description="Teach the detector of changes.")
    parser.add_argument("directory", type=Path, help="where to write the weights")
    parser.add_argument("--steps", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    torch.set_flush_denormal(True)
    arguments.directory.mkdir(parents=True, exist_ok=True)
    detector = train_detector(arguments.steps, arguments.seed)
    safetensors.torch.save_file(detector.state_dict(), arguments.directory / DETECTOR_PATH.name)


if __name__ == "__main__":
    main()
