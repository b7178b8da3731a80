"""The version of the saved format. No other module compares one.

A saved model holds all of its weights and constants, so new weights or sizes need no new format.
A new forward pass does, and the one that it replaces moves to `retired/`.
"""

from typing import Any

from knf_forecast import __version__

FORMAT_VERSION = 4


def version_stamp() -> dict[str, Any]:
    """Return the entries by which a saved file records its format and the release that wrote it."""
    return {"format_version": FORMAT_VERSION, "package_version": __version__}


def check_version(version: Any, source: object) -> None:
    """Raise an error that names the file `source`, unless this release reads its format."""
    if not isinstance(version, int) or not 1 <= version <= FORMAT_VERSION:
        raise ValueError(
            f"{source} has format version {version!r}, but this release of knf_forecast reads "
            f"versions up to {FORMAT_VERSION}. Upgrade knf_forecast to load it."
        )


def is_retired(config: Any) -> bool:
    """Return whether a saved configuration is that of a network of formats 1 to 3."""
    return "network" not in config
