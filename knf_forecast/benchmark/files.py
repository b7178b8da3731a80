"""Find and read the benchmark files, as their publishers lay them out."""

import json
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
    """Return a publisher's CSV file, `checked` for these columns."""
    try:
        table = pd.read_csv(path, low_memory=False)
    except (ValueError, OSError, EOFError, zlib.error) as error:
        raise ValueError(f"Cannot read {path} as CSV in UTF-8: {error}") from error
    if not isinstance(table.index, pd.RangeIndex):
        raise ValueError(f"{path}: data row 1 has more values than the header.")
    return checked(table, path, numbers, labels)


def checked(
    table: pd.DataFrame, path: Path, numbers: Sequence[str] | slice, labels: Sequence[str]
) -> pd.DataFrame:
    """Return the table from `path` if it has rows, the numeric columns `numbers`, and `labels`."""
    table = table.rename(columns=str.strip).dropna(how="all")
    names = list(table.columns[numbers] if isinstance(numbers, slice) else numbers)
    header = ",".join(table)[:80]
    if missing := [name for name in (*names, *labels) if name not in table]:
        raise ValueError(f"{path} lacks the column(s) {missing}; its header is {header!r}.")
    if not names or not len(table):
        raise ValueError(f"{path} holds no data under the header {header!r}.")
    for name, column in table[names].select_dtypes(exclude=["number", "bool"]).items():
        table[name] = pd.to_numeric(column, errors="coerce")
        if len(text := column[table[name].isna()].dropna()):
            raise ValueError(
                f"{path}, data row {text.index[0] + 1}, column {name!r}: {text.iloc[0]!r} is not "
                "a plain number with a decimal point."
            )
    return table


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
