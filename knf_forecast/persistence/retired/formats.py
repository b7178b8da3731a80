"""The formats of saved models. No other module compares a format's version."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from knf_forecast.persistence.retired.config import (
    Architecture,
    Config,
    Layout,
    NetworkParts,
)
from knf_forecast.persistence.retired.packing import FITTED_PREFIX, PARTS_KEY, read_json_tensor


@dataclass(frozen=True)
class Format:
    """What the models of one format hold, and how they differ from today's."""

    # The fields of `NetworkParts` that are on in the networks that this format introduced.
    parts: frozenset[str]
    # The key map: pieces of this format's weight names, and what replaces each in today's.
    renamed_weights: Mapping[str, str] = field(default_factory=dict)
    # Settings and architecture switches that did not exist yet, with values that change nothing.
    later_settings: Mapping[str, Any] = field(default_factory=dict)
    later_switches: Mapping[str, Any] = field(default_factory=dict)
    # An entry of the network's extra state that no earlier format has. Bare weights carry no
    # version, so this is how their format is recognised.
    marker: str = "target"


_SINCE_FORMAT_2 = frozenset({"regression", "levels", "error_autocorrelation", "long_bundles"})
_SINCE_FORMAT_3 = frozenset(
    {"effect_feedback", "replay", "shock_gate", "recovery", "seasonal_profile", "running_totals"}
)
FORMATS = {
    1: Format(
        parts=frozenset({"gradient_covariates"}),
        later_settings={"non_negative": False},
        later_switches={"calendar": False},
    ),
    2: Format(
        parts=_SINCE_FORMAT_2 | {"outlier_mask"},
        renamed_weights={".persistence.": ".autocorrelation."},
        marker=f"{FITTED_PREFIX}structure",
    ),
    3: Format(parts=_SINCE_FORMAT_2 | _SINCE_FORMAT_3, marker=PARTS_KEY),
}


def read_config(saved: Mapping[str, Any]) -> Config:
    """Return the configuration that `Config.to_dict` saved, in this or in any earlier format."""
    values = dict(saved)
    if "parts" not in values:
        # Format 2 recorded the format that introduced the network, and format 1 nothing.
        values = _with_settings_of(FORMATS[values.pop("design", 1)], values)
    values["architecture"] = Architecture(**values["architecture"])
    values["layout"] = Layout(**values["layout"])
    values["parts"] = _network_parts(values["parts"])
    values["bounds"] = tuple(values.get("bounds") or (None, None))
    return Config(**values)


def config_for_weights(config: Config, extra_state: Mapping[str, Any]) -> Config:
    """Return `config` with the parts of the saved network whose extra state is given."""
    newest = next(one for one in reversed(FORMATS.values()) if one.marker in extra_state)
    values = _with_settings_of(newest, config.to_dict())
    if PARTS_KEY in extra_state:
        values["parts"] = read_json_tensor(extra_state[PARTS_KEY])
    return read_config(values)


def rename_weights(weights: Mapping[str, Any]) -> dict[str, Any]:
    """Return saved weights of any format under the names that they have today."""
    renamed = dict(weights)
    for saved_format in FORMATS.values():
        for old, new in saved_format.renamed_weights.items():
            renamed = {name.replace(old, new): values for name, values in renamed.items()}
    return renamed


def _with_settings_of(saved_format: Format, values: dict[str, Any]) -> dict[str, Any]:
    """Return a configuration's values with the parts and the settings that a format implies."""
    implied = {
        "architecture": {**values["architecture"], **saved_format.later_switches},
        "parts": dict.fromkeys(saved_format.parts, True),
    }
    return {**values, **saved_format.later_settings, **implied}


def _network_parts(saved: Mapping[str, bool]) -> NetworkParts:
    """Return the saved parts, with every part that was added since then switched off."""
    return NetworkParts(**{part.name: False for part in fields(NetworkParts)} | dict(saved))
