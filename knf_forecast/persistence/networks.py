"""Save and load a network: as plain data in a pickle, or as JSON beside a safetensors file."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import safetensors.torch

from knf_forecast.core.config import Config
from knf_forecast.core.model.network import KoopmanNetwork
from knf_forecast.core.randomness import private_generator
from knf_forecast.persistence import formats
from knf_forecast.persistence.files import write_together
from knf_forecast.persistence.format1_network import Format1Network
from knf_forecast.persistence.format2_network import Format2Network

PRETRAINED_PATH = Path(__file__).with_name("pretrained.json")
_EXPORT_KIND = "knf_forecast"
# safetensors holds a flat table, so the entries of the network's extra state get this prefix.
_EXTRA_STATE_PREFIX = "statistics."


def network_class(config: Config) -> type[KoopmanNetwork]:
    """Return the class that has the parts of `config`."""
    if config.parts.gradient_covariates:
        return Format1Network
    return Format2Network if config.parts.outlier_mask else KoopmanNetwork


def build_network(config: Config) -> KoopmanNetwork:
    """Return a network to load weights into, without drawing the caller's random numbers."""
    with private_generator():
        return network_class(config)(config)


def network_for_weights(network: KoopmanNetwork, weights: Mapping[str, Any]) -> KoopmanNetwork:
    """Return a network that a Lightning module's `weights` fit, whatever their format.

    That is `network` itself, unless the weights were saved with other parts than it has.
    """
    if "network._extra_state" not in weights:
        return network
    config = formats.config_for_weights(network.config, weights["network._extra_state"])
    if config.parts == network.config.parts:
        return network
    # The paper preset's default segment has changed, so it is read from the decoder's size.
    decoder = [v for name, v in weights.items() if ".members.0.dynamics.decoder." in name]
    if decoder:
        channels = config.layout.channels if config.architecture.cross_channel else 1
        config = replace(config, segment=len(decoder[-1]) // channels)
    return build_network(config).to(network.calibration)


@cache
def pretrained_network() -> KoopmanNetwork:
    """Return the network that was trained on synthetic series. Copy from it; never change it."""
    return read_network(PRETRAINED_PATH)[0]


def to_bytes(network: KoopmanNetwork) -> bytes:
    """Return all of a network's weights and fitted parts in the safetensors format."""
    tensors = {name: v for name, v in network.state_dict().items() if name != "_extra_state"}
    tensors |= {_EXTRA_STATE_PREFIX + name: v for name, v in network.get_extra_state().items()}
    return safetensors.torch.save({n: v.cpu().contiguous().clone() for n, v in tensors.items()})


def from_bytes(config: Config, weights: bytes) -> KoopmanNetwork:
    """Return the network whose weights `to_bytes` wrote."""
    state = formats.rename_weights(safetensors.torch.load(weights))
    extra = [name for name in state if name.startswith(_EXTRA_STATE_PREFIX)]
    state["_extra_state"] = {n.removeprefix(_EXTRA_STATE_PREFIX): state.pop(n) for n in extra}
    network = build_network(config).to(state["calibration"].dtype)
    network.load_state_dict(state)
    return network.eval()


def to_state(network: KoopmanNetwork) -> dict[str, Any]:
    """Return the network as built-in values, which name no class and so load safely anywhere."""
    contents = {"config": network.config.to_dict(), "weights": to_bytes(network)}
    return formats.version_stamp() | contents


def from_state(state: Mapping[str, Any]) -> KoopmanNetwork:
    """Return the network that `to_state` described."""
    return from_bytes(formats.read_config(state["config"]), state["weights"])


def write_network(path: str | Path, network: KoopmanNetwork, notes: Mapping[str, Any]) -> None:
    """Write the JSON file `path` and the weights beside it. A failure changes neither file."""
    path, weights_path = _export_paths(path)
    weights = to_bytes(network)
    description = {
        "format": _EXPORT_KIND,
        **formats.version_stamp(),
        "weights_sha256": hashlib.sha256(weights).hexdigest(),
        "config": network.config.to_dict(),
        "notes": dict(notes),
    }
    text = json.dumps(description, indent=2) + "\n"
    write_together({weights_path: weights, path: text.encode()})


def read_network(path: str | Path) -> tuple[KoopmanNetwork, dict[str, Any]]:
    """Return the network and the notes that `write_network` wrote, or name the damaged file."""
    path, weights_path = _export_paths(path)
    try:
        description = json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is truncated or is not JSON: {error}") from error
    if not isinstance(description, dict) or description.get("format") != _EXPORT_KIND:
        raise ValueError(f"{path} is not a model exported by knf_forecast.")
    formats.find_format(description.get("format_version"), path)
    weights = weights_path.read_bytes()
    if hashlib.sha256(weights).hexdigest() != description.get("weights_sha256"):
        raise ValueError(f"{weights_path} is truncated, or is not the file exported with {path}.")
    try:
        return from_bytes(formats.read_config(description["config"]), weights), description["notes"]
    except (KeyError, TypeError, RuntimeError) as error:
        raise ValueError(f"{path} does not describe the weights beside it: {error}") from error


def _export_paths(path: str | Path) -> tuple[Path, Path]:
    """Return the paths of an export's JSON file and of its weights."""
    path = Path(path)
    if path.suffix != ".json":
        raise ValueError(f"An exported model's path must end in .json; received {str(path)!r}.")
    return path, path.with_suffix(".safetensors")
