"""Convert estimators that were pickled in format 1 to the plain state of later formats.

Format 1 pickled internal classes under the import paths that they had then. This module registers
stand-ins at those paths, and turns what they unpickle into plain data.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

from knf_forecast.persistence.models import to_bytes

# The path under which format 1 pickled the darts model, which darts' safe loader must allow.
DARTS_MODEL = "knf_forecast.adapters.darts_model.KNFModel"


class _Attributes:
    """Unpickles any class of format 1 as a bag of its attributes."""


# A module of format 1, a class in it, and the module that has that class now, if any does.
_MOVED = [
    ("darts_model", "KNFModel", "darts.model"),
    ("darts_module", "KNFModule", "darts.module"),
    ("sktime_forecaster", "KNFForecaster", "sktime.forecaster"),
    ("sktime_training", "Held", None),
    ("history", "History", None),
    ("frames", "Track", None),
    ("clock", "Clock", None),
]
# The paths under which format 1 pickled the forecaster and its parts.
SKTIME_CLASSES = [
    f"knf_forecast.adapters.{module}.{name}" for module, name, _ in _MOVED if "darts" not in module
]


class _OldModule(ModuleType):
    """A module of format 1, which imports the present home of its one class when asked."""

    def __init__(self, name: str, member: str, home: str | None) -> None:
        super().__init__(f"knf_forecast.adapters.{name}")
        self._member, self._home = member, home

    def __getattr__(self, name: str) -> Any:
        if name != self._member:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        if self._home is None:
            return _Attributes
        return getattr(import_module(f"knf_forecast.adapters.{self._home}"), name)


def register_modules() -> None:
    """Make the module paths of format 1 importable. Neither framework is imported until asked."""
    for entry in _MOVED:
        module = _OldModule(*entry)
        sys.modules[module.__name__] = module


def darts_state(state: dict[str, Any]) -> dict[str, Any]:
    """Convert the state of a `KNFModel`, whose network was a pair of settings and tensors."""
    # A model that was not fitted yet has no forecast to keep, and gets today's defaults.
    del state["_recipe"]
    settings = state["_settings"]
    calendar = settings["architecture"]["dynamics"] != "segment"
    settings["architecture"]["calendar"] = calendar
    settings |= {"non_negative": True, "parts": {}}
    if "network" in state:
        config, weights = state["network"]
        state["network"] = {"config": config, "weights": to_bytes(weights)}
    return state


def sktime_state(state: dict[str, Any]) -> dict[str, Any]:
    """Convert the state of a `KNFForecaster`, which held its networks and history as objects."""
    state.pop("_cutoff_before", None)
    if "pretrained_" in state:
        state["pretrained_"] = vars(state["pretrained_"])
    if "_held" in state:
        state["_network"] = vars(state.pop("_held"))
    if "_history" in state:
        history = vars(state["_history"])
        series = {
            key: (one.values, one.inputs, one.end, tuple(vars(one.clock).values()))
            for key, one in history.pop("tracks").items()
        }
        state["_history"] = history | {"series": series}
    return state
