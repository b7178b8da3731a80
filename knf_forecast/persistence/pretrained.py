"""The weights that ship with the package, which were trained on synthetic series alone."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from functools import cache
from pathlib import Path
from typing import Any

import safetensors.torch

from knf_forecast.core.network.config import NetworkConfig
from knf_forecast.core.network.detector import Detector
from knf_forecast.core.network.network import Network
from knf_forecast.core.randomness import private_generator

PRETRAINED_PATH = Path(__file__).with_name("pretrained.json")
DETECTOR_PATH = Path(__file__).with_name("detector.safetensors")


@cache
def pretrained_network() -> Network:
    """Return the pretrained network. Copy from it; never change it."""
    config = NetworkConfig.from_dict(json.loads(PRETRAINED_PATH.read_bytes())["network"])
    with private_generator():
        network = Network(config).float()
    network.load_state_dict(
        safetensors.torch.load_file(PRETRAINED_PATH.with_suffix(".safetensors"))
    )
    return network


@cache
def pretrained_detector() -> Detector:
    """Return the detector of changes, which reads the pretrained network."""
    network = pretrained_network()
    with private_generator():
        detector = Detector(network.config, network.error_features).float()
    detector.load_state_dict(safetensors.torch.load_file(DETECTOR_PATH))
    return detector


def write_pretrained(directory: Path, network: Network, run: Mapping[str, Any]) -> None:
    """Write the two files that `pretrained_network` reads, with a record of the training `run`."""
    path = directory / PRETRAINED_PATH.name
    safetensors.torch.save_file(network.state_dict(), path.with_suffix(".safetensors"))
    path.write_text(json.dumps({**run, "network": asdict(network.config)}) + "\n")
