"""The formats of saved models. No other module compares a format's version.

To add a part to the network, give `NetworkParts` a field for it. Models of earlier formats do not
list that part, so it is off in them. If the last format in `FORMATS` has been released, add a row
for the next one; otherwise add the part to that last row.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from knf_forecast import __version__
from knf_forecast.core.config import Architecture, Config, Layout, NetworkParts, check_bounds
from knf_forecast.core.model.packing import FITTED_PREFIX, PARTS_KEY, read_json_tensor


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
    # Whether estimators were pickled with internal classes; `format1_pickles.py` converts those.
    pickles_classes: bool = False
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
        pickles_classes=True,
    ),
    2: Format(
        parts=_SINCE_FORMAT_2 | {"outlier_mask"},
        renamed_weights={".persistence.": ".autocorrelation."},
        marker=f"{FITTED_PREFIX}structure",
    ),
    3: Format(parts=_SINCE_FORMAT_2 | _SINCE_FORMAT_3, marker=PARTS_KEY),
}
FORMAT_VERSION = max(FORMATS)


def version_stamp() -> dict[str, Any]:
    """Return the entries by which a saved file records its format and the release that wrote it."""
    return {"format_version": FORMAT_VERSION, "package_version": __version__}


def find_format(version: Any, source: object) -> Format:
    """Return the format with this version, or raise an error that names the file `source`."""
    if not isinstance(version, int) or version not in FORMATS:
        raise ValueError(
            f"{source} has format version {version!r}, but this release of knf_forecast reads "
            f"versions up to {max(FORMATS)}. Upgrade knf_forecast to load it."
        )
    return FORMATS[version]


def read_config(saved: Mapping[str, Any]) -> Config:
    """Return the configuration that `Config.to_dict` saved, in this or in any earlier format."""
    values = dict(saved)
    if "parts" not in values:
        # Format 2 recorded the format that introduced the network, and format 1 nothing.
        values = _with_settings_of(FORMATS[values.pop("design", 1)], values)
    values["architecture"] = Architecture(**values["architecture"])
    values["layout"] = Layout(**values["layout"])
    values["parts"] = _network_parts(values["parts"])
    values["bounds"] = check_bounds(values.get("bounds"))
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
