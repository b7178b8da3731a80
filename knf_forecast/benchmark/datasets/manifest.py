"""The manifest: where each data set comes from, and the hashes that it must have."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

import pandas as pd

from knf_forecast.benchmark.datasets.index import IndexEntry

_MANIFEST = Path(__file__).with_name("manifest.json")


@dataclass(frozen=True)
class Source:
    """One file in a public GitHub repository, at a pinned commit."""

    repository: str  # As "owner/name".
    commit: str
    path: str
    sha256: str  # Of the file's bytes.
    licence: str  # What the repository states, which may not be the data's own licence.

    def under(self, folder: Path) -> Path:
        """Return the file's place in a folder of sources: `folder/owner/name/path`."""
        return folder / self.repository / self.path


@dataclass(frozen=True)
class DataSet:
    """A table that `recipe` builds from the paths of `sources`, given in their order."""

    name: str
    sources: tuple[Source, ...]
    recipe: Callable[..., pd.DataFrame]
    sha256: str  # Of the table as canonical CSV, before compression.
    credit: str
    protocol: IndexEntry | None  # The two files of the dynamics suite have none.

    def under(self, folder: Path) -> Path:
        """Return the built file's place in a data folder."""
        suite = "dynamics" if self.protocol is None else "wide"
        return folder / suite / f"{self.name}.csv.gz"


def read_manifest() -> dict[str, DataSet]:
    """Return every data set of the manifest that ships with the package, by name."""
    manifest = json.loads(_MANIFEST.read_bytes())
    data_sets = {}
    for name, entry in manifest["sets"].items():
        sources = tuple(
            Source(repository, path=path, sha256=sha256, **manifest["repositories"][repository])
            for repository, hashes in entry["sources"].items()
            for path, sha256 in hashes.items()
        )
        module, function = entry["recipe"].split(".")
        recipe = getattr(import_module(f"{__package__}.recipes.{module}"), function)
        protocol = IndexEntry(**entry["protocol"]) if "protocol" in entry else None
        data_sets[name] = DataSet(name, sources, recipe, entry["sha256"], entry["credit"], protocol)
    return data_sets
