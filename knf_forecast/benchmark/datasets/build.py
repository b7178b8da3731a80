"""The `data` command: build the suites' files from their sources, and write their index."""

import gzip
import json
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path

from knf_forecast.benchmark.datasets.hashes import canonical_csv, check_hash
from knf_forecast.benchmark.datasets.index import read_raw_index
from knf_forecast.benchmark.datasets.manifest import DataSet, Source, read_manifest
from knf_forecast.benchmark.datasets.sources import download_source, find_source
from knf_forecast.persistence.files import write_together


def build_data(
    out: Path, sources: Path | None = None, names: Sequence[str] | None = None
) -> dict[str, str]:
    """Build the sets that `out` lacks, and return the reason for each that could not be had.

    Sources are downloaded into `out/sources`, or read from the folder `sources` if one is given.
    `names` limits what is built, but the files of earlier runs are all checked again. The index
    lists no set of the manifest whose file is missing or has the wrong hash.
    """
    manifest = read_manifest()
    for name in names or ():
        if name not in manifest:
            raise ValueError(f"There is no set {name!r}; the sets are {list(manifest)}.")
    if sources is None:
        get_source = partial(download_source, folder=out / "sources")
    elif sources.is_dir():
        get_source = partial(find_source, folder=sources)
    else:
        raise FileNotFoundError(f"The folder of sources {sources} does not exist.")

    index = out / "wide" / "index.json"
    # Sets that the user has added to the index keep their entries.
    earlier = read_raw_index(index) if index.exists() else {}
    added_by_user = {name: entry for name, entry in earlier.items() if name not in manifest}
    ready = set()
    failures = {}
    for name, data_set in manifest.items():
        path = data_set.under(out)
        try:
            if path.exists():
                _check_built_file(data_set, path)
                print(f"{name}: already built, and its hash is right.")
            elif not names or name in names:
                _build_file(data_set, path, get_source)
                print(f"{name}: built, and its hash is right.")
            else:
                continue
        except (OSError, ImportError, ValueError) as error:
            failures[name] = str(error)
            print(f"{name}: failed.")
        else:
            ready.add(name)
    entries = {
        name: asdict(data_set.protocol) | {"credit": data_set.credit, "sha256": data_set.sha256}
        for name, data_set in manifest.items()
        if name in ready and data_set.protocol is not None
    }
    _write_index(index, entries | added_by_user)
    print(f"{len(ready)} of {len(manifest)} sets are ready in {out}.")
    return failures


def _check_built_file(data_set: DataSet, path: Path) -> None:
    """Raise a `ValueError` if a file from an earlier run is damaged or has been changed."""
    try:
        check_hash(gzip.decompress(path.read_bytes()), data_set.sha256, "Its content")
    except (ValueError, EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"{path} has changed. {error} Delete the file to rebuild it.") from error


def _build_file(data_set: DataSet, path: Path, get_source: Callable[[Source], Path]) -> None:
    """Run a set's recipe, and write the table only if it has the hash in the manifest."""
    table = data_set.recipe(*map(get_source, data_set.sources))
    content = canonical_csv(table)
    check_hash(content, data_set.sha256, "The sources are right, but the table built from them")
    path.parent.mkdir(parents=True, exist_ok=True)
    write_together({path: gzip.compress(content, compresslevel=6, mtime=0)})


def _write_index(path: Path, entries: Mapping[str, object]) -> None:
    """Replace the index in one step, so that an interruption leaves the earlier one."""
    path.parent.mkdir(parents=True, exist_ok=True)
    write_together({path: json.dumps(entries, indent=1).encode() + b"\n"})
