"""A network as plain data: inside a pickle, or as a JSON file beside a safetensors file."""

import hashlib
import json
import os
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import safetensors.torch

from knf_forecast.core.config import DESIGN, Config
from knf_forecast.core.model.network import KoopmanNetwork
from knf_forecast.core.randomness import private_generator

FORMAT = "knf_forecast"
FORMAT_VERSION = 2
_STATISTICS = "statistics."


def check_version(version: Any, source: object) -> None:
    """Refuse a saved model that this release cannot read."""
    if not isinstance(version, int) or not 1 <= version <= FORMAT_VERSION:
        raise ValueError(
            f"{source} has format version {version!r}, but this release of knf_forecast reads "
            f"versions up to {FORMAT_VERSION}. Upgrade knf_forecast to load it."
        )


def network_class(config: Config) -> type[KoopmanNetwork]:
    """The class of the design that `config` names."""
    if config.design == DESIGN:
        return KoopmanNetwork
    from knf_forecast.format1 import Network

    return Network


def build(config: Config) -> KoopmanNetwork:
    """A network to load weights into; building it draws none of the caller's random numbers."""
    with private_generator():
        return network_class(config)(config)


def to_bytes(network: KoopmanNetwork) -> bytes:
    """All weights and statistics, as safetensors."""
    tensors = {name: v for name, v in network.state_dict().items() if name != "_extra_state"}
    tensors |= {_STATISTICS + name: v for name, v in network.get_extra_state().items()}
    return safetensors.torch.save({n: v.cpu().contiguous().clone() for n, v in tensors.items()})


def from_bytes(config: Config, weights: bytes) -> KoopmanNetwork:
    """Invert `to_bytes`."""
    state: dict[str, Any] = safetensors.torch.load(weights)
    names = [name for name in state if name.startswith(_STATISTICS)]
    state["_extra_state"] = {name.removeprefix(_STATISTICS): state.pop(name) for name in names}
    network = build(config).to(state["calibration"].dtype)
    network.load_state_dict(state)
    return network.eval()


def to_state(network: KoopmanNetwork) -> dict[str, Any]:
    """The network as built-in values, which name no class and so load safely anywhere."""
    config, weights = network.config.to_dict(), to_bytes(network)
    return {"format_version": FORMAT_VERSION, "config": config, "weights": weights}


def from_state(state: Mapping[str, Any]) -> KoopmanNetwork:
    """Invert `to_state`."""
    return from_bytes(Config.from_dict(state["config"]), state["weights"])


def write_network(path: str | Path, network: KoopmanNetwork, notes: Mapping[str, Any]) -> None:
    """Write `path` and the weights beside it. On failure, what was there stays whole."""
    path, weights_path = _paths(path)
    weights = to_bytes(network)
    description = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "weights_sha256": hashlib.sha256(weights).hexdigest(),
        "config": network.config.to_dict(),
        "notes": dict(notes),
    }
    write_together(
        {weights_path: weights, path: json.dumps(description, indent=2).encode() + b"\n"}
    )


def read_network(path: str | Path) -> tuple[KoopmanNetwork, dict[str, Any]]:
    """The network and notes that `write_network` wrote."""
    path, weights_path = _paths(path)
    try:
        description = json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is truncated or is not JSON: {error}") from error
    if not isinstance(description, dict) or description.get("format") != FORMAT:
        raise ValueError(f"{path} is not a model exported by knf_forecast.")
    check_version(description.get("format_version"), path)
    weights = weights_path.read_bytes()
    if hashlib.sha256(weights).hexdigest() != description.get("weights_sha256"):
        raise ValueError(f"{weights_path} is truncated, or is not the file exported with {path}.")
    try:
        return from_bytes(Config.from_dict(description["config"]), weights), description["notes"]
    except (KeyError, TypeError, RuntimeError) as error:
        raise ValueError(f"{path} does not describe the weights beside it: {error}") from error


@contextmanager
def staging(targets: Mapping[str, Path]) -> Iterator[Path]:
    """A folder to write files in. On success, each replaces the target that its name maps to."""
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)
        write_together({targets[path.name]: path.read_bytes() for path in Path(folder).iterdir()})


def write_together(files: Mapping[Path, bytes]) -> None:
    """Replace all of `files` or, on an error, none."""
    staged = {path: path.with_name(f".{path.name}.{os.getpid()}.new") for path in files}
    previous = {path: path.read_bytes() for path in files if path.is_file()}
    replaced = []
    try:
        for path, content in files.items():
            staged[path].write_bytes(content)
        for path in files:
            os.replace(staged[path], path)
            replaced.append(path)
    except BaseException:
        for path in replaced:
            if path in previous:
                path.write_bytes(previous[path])
            else:
                path.unlink()
        raise
    finally:
        for path in staged.values():
            path.unlink(missing_ok=True)


def _paths(path: str | Path) -> tuple[Path, Path]:
    path = Path(path)
    if path.suffix != ".json":
        raise ValueError(f"An exported model's path must end in .json; received {str(path)!r}.")
    return path, path.with_suffix(".safetensors")
