"""Bring the pickled state of an estimator, of any format, up to date."""

from typing import Any

from knf_forecast.core.config import DEFAULT_POINT
from knf_forecast.persistence import format1_pickles
from knf_forecast.persistence.formats import FORMAT_VERSION, check_version

# The arguments that earlier releases lacked, with their defaults.
_LATER_ARGUMENTS: dict[str, Any] = {
    "non_negative": True,
    "point": DEFAULT_POINT,
    "bounds": None,
    "holidays": None,
}


def current_darts_state(state: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes of a pickled `KNFModel` in today's form, without its version stamp."""
    state.pop("package_version", None)
    version = state.pop("format_version", None)
    check_version(version, "This saved KNFModel")
    if version < FORMAT_VERSION:
        state["_model_params"] = _LATER_ARGUMENTS | state["_model_params"]
    return format1_pickles.darts_state(state) if version == 1 else state


def current_sktime_state(state: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes of a pickled `KNFForecaster` in today's form, without its stamp."""
    state.pop("package_version", None)
    # The first format did not record its version here.
    version = state.pop("format_version", 1)
    check_version(version, "This saved KNFForecaster")
    state = _LATER_ARGUMENTS | state
    return format1_pickles.sktime_state(state) if version == 1 else state
