"""The file `index.json`, which says how each set of the wide suite is forecast and scored."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import MISSING, dataclass, fields
from pathlib import Path
from typing import Any

from knf_forecast.core.config import check_count


@dataclass(frozen=True)
class IndexEntry:
    """The protocol of one set. The names of the fields are the keys in the file."""

    freq: str | None  # A pandas frequency, or None for series without regular dates.
    horizon: int
    windows: int  # The number of consecutive forecasts that tile the end of each series.
    season: int  # The lag of the seasonal naive forecast that scales MASE.
    kind: str = "plain"  # "shift" puts the set in the suite of that name.
    known_covariates: Sequence[str] = ()
    past_covariates: Sequence[str] = ()
    published_mase: Mapping[str, float] | None = None  # Other models' scores, by name.

    def __post_init__(self) -> None:
        for name in ("horizon", "windows", "season"):
            check_count(name, getattr(self, name), 1)


def read_raw_index(path: Path) -> dict[str, dict[str, Any]]:
    """Return the file's entries by set name as they stand, with any keys that we do not use."""
    try:
        content = json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is not JSON: {error}") from error
    if not isinstance(content, dict) or not all(isinstance(v, dict) for v in content.values()):
        raise ValueError(f"{path} must map the name of each set to an object of its settings.")
    return content


def read_index(path: Path) -> dict[str, IndexEntry]:
    """Return the protocol of each set in the file, by name."""
    keys = [key.name for key in fields(IndexEntry)]
    required = [key.name for key in fields(IndexEntry) if key.default is MISSING]
    entries = {}
    for name, settings in read_raw_index(path).items():
        missing = [key for key in required if key not in settings]
        if missing:
            raise ValueError(f"{path}: the set {name!r} lacks the key(s) {missing}.")
        try:
            entries[name] = IndexEntry(**{key: settings[key] for key in keys if key in settings})
        except (TypeError, ValueError) as error:
            raise ValueError(f"{path}, set {name!r}: {error}") from error
    return entries
