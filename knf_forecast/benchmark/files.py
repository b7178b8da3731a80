"""Find and read the benchmark files, as their publishers lay them out."""

import gzip
import io
import json
import warnings
import zlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

# Where to get each kind of file. These complete the sentence "Get it from ...".
SUITE_SOURCE = "`python -m knf_forecast.benchmark data --out DIR`, and pass --data DIR"
M4_SOURCE = "the Dataset folder of https://github.com/Mcompetitions/M4-methods"
CRYPTO_SOURCE = "https://www.kaggle.com/competitions/g-research-crypto-forecasting/data"
NBA_SOURCE = "https://github.com/linouk23/NBA-Player-Movements (unpack two or more games)"
LONG_SOURCE = "the datasets folder of https://github.com/unit8co/darts"


def find(folder: Path | None, name: str, source: str, prefer: str = "") -> Path:
    """Return the path of the file `name`, gzipped or not, at any depth under `folder`.

    If `folder` has the subfolder `prefer`, only that is searched. If there is no such file, the
    error tells the user to get it from `source`.
    """
    if folder is not None:
        root = folder / prefer if (folder / prefer).is_dir() else folder
        paths = [path for pattern in (name, f"{name}.gz") for path in root.rglob(pattern)]
        if paths:
            return min(paths)
    place = "no --data folder was given" if folder is None else f"it is not under {folder}"
    raise FileNotFoundError(f"{name} is needed, but {place}. Get it from {source}.")


def read_table(
    path: Path, numbers: Sequence[str] | slice, labels: Sequence[str] = ()
) -> pd.DataFrame:
    """Read a CSV file whose columns `numbers` must be numeric, and which must also have `labels`.

    The encoding and the separator are detected, so that a file saved by a spreadsheet is read too.
    """
    content = read_bytes(path)
    encoding = "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    header = io.StringIO(content[:4096].decode(encoding, "ignore").strip(), newline=None).readline()
    try:
        # pandas only warns when it cuts rows that are longer than the header.
        with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
            table = pd.read_csv(
                io.BytesIO(content),
                sep=max(",;\t", key=header.count),
                encoding=encoding,
                skipinitialspace=True,
                index_col=False,
                low_memory=False,
            )
    except pd.errors.ParserWarning as error:
        raise ValueError(f"{path}: data row 1 has more values than the header.") from error
    except ValueError as error:
        raise ValueError(f"Cannot read {path} as CSV in UTF-8 or UTF-16: {error}") from error
    table = table.rename(columns=str.strip).dropna(how="all")
    names = list(table.columns[numbers] if isinstance(numbers, slice) else numbers)
    missing = [name for name in (*names, *labels) if name not in table]
    if missing:
        raise ValueError(
            f"{path} lacks the column(s) {missing}; its header is {header.strip()[:80]!r}."
        )
    if not names or not len(table):
        raise ValueError(f"{path} holds no data under the header {header.strip()[:80]!r}.")
    for name in names:
        if not pd.api.types.is_numeric_dtype(table[name]):
            table[name] = _parse_numbers(table[name], path)
    return table


def _parse_numbers(column: pd.Series, path: Path) -> pd.Series:
    """Convert a column of text to numbers, or refuse it with the place of the first that is not."""
    values = pd.to_numeric(column.str.strip(), errors="coerce")
    unreadable = values.isna() & column.notna()
    if unreadable.any():
        raise ValueError(
            f"{path}, data row {unreadable.idxmax() + 1}, column {column.name!r}: "
            f"{column[unreadable].iloc[0]!r} is not a plain number with a decimal point."
        )
    return values


def read_bytes(path: Path) -> bytes:
    """Return a file's content, decompressed if its name ends in .gz."""
    if path.suffix != ".gz":
        return path.read_bytes()
    try:
        return gzip.decompress(path.read_bytes())
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"{path} is cut off, or is not a gzip file: {error}") from error


def read_m4(path: Path) -> dict[str, np.ndarray]:
    """Read an M4 file, in which a row has a series' name and values, and is padded with blanks."""
    table = read_table(path, slice(1, None), ["V1"])
    series = {}
    for name, row in zip(table["V1"], table.iloc[:, 1:].to_numpy(float), strict=True):
        name = str(name).strip()
        values = row[: np.count_nonzero(~np.isnan(row))]
        if name in series or not len(values) or np.isnan(values).any():
            raise ValueError(
                f"{path}: series {name} is repeated, empty, or has a blank between values."
            )
        series[name] = values
    return series


def read_sportvu(path: Path) -> list[np.ndarray]:
    """Read each player's positions (frames, 2) in each event of a SportVU game file.

    A moment is a list that has its time at index 1 and everyone's positions at index 5. Events
    overlap, so a moment that an earlier event had is dropped.
    """
    try:
        tracks: list[np.ndarray] = []
        seen: set[int] = set()
        for event in json.loads(path.read_bytes())["events"]:
            moments = [moment for moment in event["moments"] if moment[1] not in seen]
            seen.update(moment[1] for moment in moments)
            players: dict[int, list[list[float]]] = {}
            for moment in moments:
                for _, player, x, y, *_ in moment[5]:
                    players.setdefault(player, []).append([x, y])
            # Player -1 is the ball; one who misses a moment has no regular trajectory.
            tracks += [
                np.array(positions, float)
                for player, positions in players.items()
                if player != -1 and len(positions) == len(moments)
            ]
    except (ValueError, KeyError, TypeError, IndexError) as error:
        raise ValueError(f"{path} is not a SportVU game file: {error!r}") from error
    return tracks
