"""Turn a model's settings and fitted parts into named tensors, so that they save as weights do."""

import json
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import torch
from torch import Tensor

from knf_forecast.core.config import Config
from knf_forecast.core.data.statistics import TimeStructure
from knf_forecast.core.dictionary import name_of
from knf_forecast.core.model.forcing import Basis, CovariateScales, Forcing
from knf_forecast.core.model.special_days import SpecialDays
from knf_forecast.core.operator.operator import Lift, Operator

# Saved models hold these keys and the classes' field names. The classes may move or be renamed. A
# part that is evaluated in a new way gets a new key, so that the old way can be retired whole.
_CLASS_OF_KEY: dict[str, Any] = {
    "forcing": Forcing,
    "basis": Basis,
    "scales": CovariateScales,
    "special_days": SpecialDays,
    "operator": Operator,
    "lift": Lift,
    "times": TimeStructure,
    "table": dict,
}
_KEY_OF_CLASS = {kind: key for key, kind in _CLASS_OF_KEY.items()}


def pack(config: Config, parts: Any) -> dict[str, Tensor]:
    """Return each tensor under a number, and under "contents" the JSON that says where it goes.

    `parts` may nest the classes above, tuples, tensors and plain values. Weights can be loaded
    without the file that describes them, so the JSON holds the configuration too.
    """
    tensors: dict[str, Tensor] = {}

    def to_plain_data(value: Any) -> Any:
        if isinstance(value, Tensor):
            name = str(len(tensors))
            tensors[name] = value
            return {"tensor": name}
        if isinstance(value, tuple):
            return [to_plain_data(item) for item in value]
        if isinstance(value, dict):
            return {"table": {name: to_plain_data(item) for name, item in value.items()}}
        if is_dataclass(value):
            names = [one.name for one in fields(value) if one.metadata.get("saved", True)]
            content = {name: to_plain_data(getattr(value, name)) for name in names}
            return {_KEY_OF_CLASS[type(value)]: content}
        return value

    text = json.dumps({"config": as_json(config.to_dict()), "parts": to_plain_data(parts)})
    return tensors | {"contents": torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8)}


def as_json(config: Mapping[str, Any]) -> dict[str, Any]:
    """Return a configuration as JSON holds it, with the name in place of a user's function."""
    return json.loads(json.dumps(config, default=name_of))


def unpack(tensors: Mapping[str, Tensor]) -> Any:
    """Rebuild the parts that `pack` was given, on the CPU."""

    def rebuild(value: Any) -> Any:
        if isinstance(value, list):
            return tuple(rebuild(item) for item in value)
        if not isinstance(value, dict):
            return value
        ((key, content),) = value.items()
        if key == "tensor":
            return tensors[content].cpu()
        return _CLASS_OF_KEY[key](**{name: rebuild(item) for name, item in content.items()})

    return rebuild(_contents(tensors)["parts"])


def packed_config(tensors: Mapping[str, Tensor]) -> dict[str, Any] | None:
    """Return the configuration that `pack` was given; None if it did not make these tensors."""
    return _contents(tensors)["config"] if "contents" in tensors else None


def _contents(tensors: Mapping[str, Tensor]) -> dict[str, Any]:
    return json.loads(tensors["contents"].cpu().numpy().tobytes())
