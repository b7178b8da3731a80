"""Get source files from GitHub or from a local folder, and check their hashes."""

from http.client import HTTPException
from pathlib import Path
from urllib.parse import quote
from urllib.request import urlopen

from knf_forecast.benchmark.datasets.hashes import check_hash
from knf_forecast.benchmark.datasets.manifest import Source
from knf_forecast.persistence.files import write_together

_RAW_FILES = "https://raw.githubusercontent.com"
_TIMEOUT_SECONDS = 60


def source_url(source: Source) -> str:
    """Return the address of the file at its pinned commit."""
    return f"{_RAW_FILES}/{source.repository}/{source.commit}/{quote(source.path)}"


def find_source(source: Source, folder: Path) -> Path:
    """Return the path of the file in a folder of sources, having checked its hash."""
    path = source.under(folder)
    if not path.is_file():
        raise FileNotFoundError(f"{path} does not exist. Get it from {source_url(source)}")
    check_hash(path.read_bytes(), source.sha256, str(path))
    return path


def download_source(source: Source, folder: Path) -> Path:
    """Return the path of the file in `folder`, downloading it unless it is there already.

    A download is kept only once it is whole and has the right hash, so a rerun can resume.
    """
    path = source.under(folder)
    if path.exists():
        try:
            return find_source(source, folder)
        except ValueError as error:
            raise ValueError(f"{error} Delete the file to download it again.") from error
    url = source_url(source)
    try:
        with urlopen(url, timeout=_TIMEOUT_SECONDS) as response:
            content = response.read()
    except (OSError, HTTPException) as error:
        raise OSError(f"Could not download {url} ({error}).") from error
    check_hash(content, source.sha256, url)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_together({path: content})
    return path
