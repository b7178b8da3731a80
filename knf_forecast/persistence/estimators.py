"""Bring the pickled state of an estimator, of any format, up to date."""

from typing import Any

from knf_forecast.persistence import format1_pickles
from knf_forecast.persistence.formats import find_format

# The arguments that earlier releases lacked, with the values that leave their models as they were.
_LATER_ARGUMENTS: dict[str, Any] = {"bounds": None, "holidays": None}


def current_darts_state(state: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes of a pickled `KNFModel` in today's form, without its version stamp."""
    state.pop("package_version", None)
    saved = find_format(state.pop("format_version", None), "This saved KNFModel")
    return format1_pickles.darts_state(state) if saved.pickles_classes else state


def current_sktime_state(state: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes of a pickled `KNFForecaster` in today's form, without its stamp."""
    state.pop("package_version", None)
    # The first format did not record its version here.
    saved = find_format(state.pop("format_version", 1), "This saved KNFForecaster")
    state = _LATER_ARGUMENTS | state
    return format1_pickles.sktime_state(state) if saved.pickles_classes else state
