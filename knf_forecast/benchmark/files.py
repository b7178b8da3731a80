"""Readers for the benchmark files, as their publishers lay them out."""

import gzip
import io
import json
import warnings
import zlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

M4_SOURCE = "the Dataset folder of https://github.com/Mcompetitions/M4-methods"
CRYPTO_SOURCE = "https://www.kaggle.com/competitions/g-research-crypto-forecasting/data"
NBA_SOURCE = "https://github.com/linouk23/NBA-Player-Movements (unpack two or more games)"
LONG_SOURCE = "the datasets folder of https://github.com/unit8co/darts"


def find(folder: Path | None, name: str, source: str, prefer: str = "") -> Path:
    """The file `name`, gzipped or not, anywhere under `folder`; under `prefer` if that exists."""
    if folder is not None:
        root = folder / prefer if (folder / prefer).is_dir() else folder
        found = sorted(path for pattern in (name, f"{name}.gz") for path in root.rglob(pattern))
        if found:
            return found[0]
    place = "no --data folder was given" if folder is None else f"it is not under {folder}"
    raise FileNotFoundError(f"{name} is needed, but {place}. Get it from {source}.")


def read_table(
    path: Path, numbers: Sequence[str] | slice, labels: Sequence[str] = ()
) -> pd.DataFrame:
    """A CSV file whose columns `numbers` are numeric, and which also has the columns `labels`."""
    content = _read_bytes(path)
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
    if missing := [name for name in (*names, *labels) if name not in table]:
        raise ValueError(
            f"{path} lacks the column(s) {missing}; its header is {header.strip()[:80]!r}."
        )
    if not names or not len(table):
        raise ValueError(f"{path} holds no data under the header {header.strip()[:80]!r}.")
    for name in names:
        if not pd.api.types.is_numeric_dtype(table[name]):
            values = pd.to_numeric(table[name].str.strip(), errors="coerce")
            if (text := values.isna() & table[name].notna()).any():
                raise ValueError(
                    f"{path}, data row {text.idxmax() + 1}, column {name!r}: "
                    f"{table[name][text].iloc[0]!r} "
                    "is not a plain number with a decimal point."
                )
            table[name] = values
    return table


def _read_bytes(path: Path) -> bytes:
    if path.suffix != ".gz":
        return path.read_bytes()
    try:
        return gzip.decompress(path.read_bytes())
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"{path} is cut off, or is not a gzip file: {error}") from error


def read_m4(path: Path) -> dict[str, np.ndarray]:
    """One series a row after its name, padded on the right with blanks."""
    table = read_table(path, slice(1, None), ["V1"])
    series = {}
    for name, row in zip(table["V1"], table.iloc[:, 1:].to_numpy(float), strict=True):
        values, name = row[: np.count_nonzero(~np.isnan(row))], str(name).strip()
        if name in series or not len(values) or np.isnan(values).any():
            raise ValueError(
                f"{path}: series {name} is repeated, empty, or has a blank between values."
            )
        series[name] = values
    return series


def read_sportvu(path: Path) -> list[np.ndarray]:
    """Each player's (x, y) in each event of a game, without the moments that events repeat."""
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
                np.array(xy, float)
                for n, xy in players.items()
                if n != -1 and len(xy) == len(moments)
            ]
    except (ValueError, KeyError, TypeError, IndexError) as error:
        raise ValueError(f"{path} is not a SportVU game file: {error!r}") from error
    return tracks
