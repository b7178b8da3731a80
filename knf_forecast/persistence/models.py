"""Save and load a model: as plain data in a pickle, or as JSON beside a safetensors file."""

import errno
import hashlib
import json
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import safetensors.torch

from knf_forecast.core.config import Config
from knf_forecast.core.dictionary import name_of
from knf_forecast.core.model.default import DefaultModel
from knf_forecast.core.model.model import Model
from knf_forecast.core.model.packing import as_json, packed_config
from knf_forecast.core.model.staged import StagedModel
from knf_forecast.core.network.config import NetworkConfig
from knf_forecast.core.paper.model import PaperModel
from knf_forecast.core.randomness import private_generator
from knf_forecast.persistence import formats
from knf_forecast.persistence.files import write_together

# The kinds of model that are trained today, by the `dynamics` that a saved file names.
_KINDS: dict[str, Callable[[Config], StagedModel]] = {"delay": DefaultModel, "segment": PaperModel}
_EXPORT_KIND = "knf_forecast"
# safetensors holds a flat table, so the entries of the model's extra state get this prefix.
_EXTRA_STATE_PREFIX = "statistics."


def new_model(config: Config) -> StagedModel:
    """Return a model with random weights."""
    return _KINDS[config.architecture.dynamics](config)


def read_config(saved: Mapping[str, Any]) -> Config:
    """Return the settings in a saved configuration of any format."""
    if formats.is_retired(saved):
        from knf_forecast.persistence.retired_model import settings_of

        return settings_of(saved)
    return Config.from_dict(saved)


def blank_model(saved: Mapping[str, Any]) -> Model:
    """Return a model to load weights into, for a saved configuration of any format."""
    if formats.is_retired(saved):
        from knf_forecast.persistence.retired_model import RetiredModel

        return RetiredModel(saved)
    return new_model(Config.from_dict(saved))


def model_for_weights(model: Model, weights: Mapping[str, Any]) -> Model:
    """Return a model that a state dict of any format fits: `model` itself, if that one does."""
    saved = packed_config(weights["_extra_state"])
    with private_generator():
        if saved is None:
            from knf_forecast.persistence.retired_model import config_for_weights

            return blank_model(config_for_weights(model, weights)).to(model.calibration)
        network = NetworkConfig.from_dict(saved["network"])
        config = replace(model.config, network=network, memory=saved["memory"])
        if isinstance(model, StagedModel) and config.network == model.config.network:
            model.config = config
            return model
        return new_model(config).to(model.calibration)


def to_bytes(weights: Mapping[str, Any]) -> bytes:
    """Return a model's state dict, with its fitted parts, in the safetensors format."""
    tensors = {name: values for name, values in weights.items() if name != "_extra_state"}
    tensors |= {_EXTRA_STATE_PREFIX + name: v for name, v in weights["_extra_state"].items()}
    return safetensors.torch.save({n: v.cpu().contiguous().clone() for n, v in tensors.items()})


def to_state(model: Model) -> dict[str, Any]:
    """Return the model as built-in values, which name no class and so load safely anywhere."""
    weights = to_bytes(model.state_dict())
    digest = hashlib.sha256(weights).hexdigest()
    contents = {"weights_sha256": digest, "config": model.saved_config(), "weights": weights}
    return formats.version_stamp() | contents


def from_state(state: Mapping[str, Any]) -> Model:
    """Return the model that `to_state` described, in this release or an earlier one."""
    digest = hashlib.sha256(state["weights"]).hexdigest()
    if state.get("weights_sha256", digest) != digest:
        raise ValueError("The weights of this saved model are damaged: their checksum is wrong.")
    weights: dict[str, Any] = safetensors.torch.load(state["weights"])
    extra = [name for name in weights if name.startswith(_EXTRA_STATE_PREFIX)]
    weights["_extra_state"] = {n.removeprefix(_EXTRA_STATE_PREFIX): weights.pop(n) for n in extra}
    packed = packed_config(weights["_extra_state"])
    if packed is not None and packed != as_json(state["config"]):
        raise ValueError("The settings of this saved model are not those saved with its weights.")
    with private_generator():
        model = blank_model(state["config"]).to(weights["calibration"].dtype)
    model.load_state_dict(weights)
    return model.eval()


def refuse_own_functions(model: Model, kind_of_file: str) -> None:
    """Raise an error if the model has a measurement function that a file of data cannot hold."""
    own = dict.fromkeys(name_of(one) for one in model.config.measurements if callable(one))
    if own:
        raise ValueError(
            f"{kind_of_file} holds only data, and so cannot hold your own `measurements` "
            f"{list(own)}. Use the built-in names, or save the model with `pickle`."
        )


def write_export(path: str | Path, model: Model, notes: Mapping[str, Any]) -> None:
    """Write the JSON file `path` and the weights beside it. A failure changes neither file."""
    path, weights_path = _export_paths(path)
    refuse_own_functions(model, "An export")
    for one, is_export in ((path, _is_description), (weights_path, _is_weights)):
        if one.is_file() and one.stat().st_size and not is_export(one):
            problem = "An export would overwrite this file, which is no export of knf_forecast"
            raise FileExistsError(errno.EEXIST, problem, str(one))
    description = {"format": _EXPORT_KIND, **to_state(model), "notes": dict(notes)}
    weights = description.pop("weights")
    text = json.dumps(description, indent=2) + "\n"
    write_together({weights_path: weights, path: text.encode()})


def read_export(path: str | Path) -> tuple[Model, dict[str, Any]]:
    """Return the model and the notes that `write_export` wrote, or name the damaged file."""
    path, weights_path = _export_paths(path)
    try:
        description = json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is truncated or is not JSON: {error}") from error
    if not isinstance(description, dict) or description.get("format") != _EXPORT_KIND:
        raise ValueError(f"{path} is not a model exported by knf_forecast.")
    formats.check_version(description.get("format_version"), path)
    weights = weights_path.read_bytes()
    if hashlib.sha256(weights).hexdigest() != description.get("weights_sha256"):
        raise ValueError(f"{weights_path} is truncated, or is not the file exported with {path}.")
    try:
        return from_state(description | {"weights": weights}), description["notes"]
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{path} does not describe the weights beside it: {error}") from error


def _is_description(path: Path) -> bool:
    """Return whether a file is the JSON of an export."""
    try:
        description = json.loads(path.read_bytes())
    except ValueError:
        return False
    return isinstance(description, dict) and description.get("format") == _EXPORT_KIND


def _is_weights(path: Path) -> bool:
    """Return whether a file holds the weights of an export. Only its header is read."""
    try:
        with safetensors.safe_open(path, "pt") as file:
            names = file.keys()
    except safetensors.SafetensorError:
        return False
    return "calibration" in names and any(name.startswith("members.0.") for name in names)


def _export_paths(path: str | Path) -> tuple[Path, Path]:
    """Return the paths of an export's JSON file and of its weights."""
    path = Path(path)
    if path.suffix != ".json":
        raise ValueError(f"An exported model's path must end in .json; received {str(path)!r}.")
    return path, path.with_suffix(".safetensors")
