"""What `KNFForecaster` remembers of its data. Saved forecasters name `History`: do not move it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from knf_forecast.adapters import frames
from knf_forecast.adapters.frames import Key, Track, name_of
from knf_forecast.core.config import MAX_STEPS_AHEAD, check_count
from knf_forecast.core.panel import Panel, Record


@dataclass(frozen=True)
class History:
    """Every series' observations and inputs.

    A change makes a new history, so errors lose nothing.
    """

    tracks: dict[Key, Track]
    columns: list[Any]
    inputs: list[Any] | None  # the columns of X
    levels: list[Any]  # the names of the index's levels

    @classmethod
    def of(cls, y: pd.DataFrame, X: pd.DataFrame | None) -> "History":
        """The history that `fit` starts."""
        inputs = None if X is None else list(X.columns)
        history = cls(frames.read(y), list(y.columns), inputs, list(y.index.names)).knowing(X)
        history.check_inputs(np.full((len(history.tracks), 1), -1))
        return history

    def restarted(self, y: pd.DataFrame) -> "History":
        """A history of other series with the same columns."""
        y = self._matched(y)
        return replace(self, tracks=frames.read(y), levels=list(y.index.names))

    def updated(self, y: pd.DataFrame, X: pd.DataFrame | None) -> "tuple[History, list[Key]]":
        """With new observations merged in, and the series that they belong to."""
        y, tracks, keys = self._matched(y), dict(self.tracks), []
        if y.index.nlevels != len(self.levels):
            raise ValueError(
                f"`y` has {y.index.nlevels} index level(s), but had {len(self.levels)} in `fit`."
            )
        like = next(iter(tracks.values()))
        for key, times, rows in frames.split(y):
            if key not in tracks:
                tracks[key] = Track(
                    rows[:0], None, 1, replace(like.clock, start=times[:1].tolist()[0])
                )
            tracks[key] = tracks[key].observing(times, rows, name_of(key))
            keys.append(key)
        history = replace(self, tracks=tracks).knowing(X)
        history.check_inputs(np.full((len(tracks), 1), -1))
        history.panel(keys, tail=len(y))
        return history, keys

    def knowing(self, X: pd.DataFrame | None) -> "History":
        """With exogenous rows merged in."""
        if X is None:
            return self
        if self.inputs is None:
            raise ValueError("`X` was given, but the model was fitted without it.")
        return replace(
            self, tracks=frames.with_inputs(self.tracks, frames.by_name(X, self.inputs, "X"))
        )

    def check_inputs(self, ahead: np.ndarray) -> None:
        """Refuse to go on if X ends before the last of `ahead` (series, rows after the cutoff)."""
        for (key, track), rows in zip(
            self.tracks.items() if self.inputs else (), ahead, strict=False
        ):
            if track.inputs is None or len(track.inputs) <= track.end + rows[-1]:
                time = track.clock.labels(rows[-1:] + 1)[0]
                raise ValueError(
                    f"The model was fitted with `X`, and needs it for {name_of(key)} up to {time}."
                )

    def panel(
        self, keys: Sequence[Key] | None = None, tail: int | None = None, least: int = 1
    ) -> Panel:
        """The series up to their cutoffs; with `tail`, only the rows that a forecast can need."""
        records = []
        for key in self.tracks if keys is None else keys:
            track = self.tracks[key]
            start = 0 if tail is None else max(track.end - tail, 0)
            # A window that ends in a gap may need a value from further back.
            start = 0 if np.isnan(track.values[track.end - 1]).any() else start
            future = None if track.inputs is None else track.inputs[start:]
            values = track.values[start : track.end]
            records.append(Record(name_of(key), values, self.columns, future=future, offset=start))
        return Panel(records, least)

    def horizons(self, wanted: pd.Index, relative: bool) -> tuple[np.ndarray, pd.Index]:
        """Steps from each series' own end (series, len(wanted)), and the forecast's index."""
        found: dict[int, tuple[int, np.ndarray, pd.Index]] = {}
        for key, track in self.tracks.items():
            if id(clock := track.clock) not in found:
                if relative and pd.api.types.is_integer_dtype(wanted):
                    steps = wanted.to_numpy(dtype=int)
                else:
                    steps = clock.locate(clock.start + wanted if relative else wanted, "`fh`")
                if steps[0] < 1:
                    raise NotImplementedError(
                        f"`fh` must lie after the end of {name_of(key)}, {clock.start}."
                    )
                check_count("forecast horizon", steps[-1], 1, MAX_STEPS_AHEAD)
                found[id(clock)] = len(found), steps, clock.labels(steps)
        choice = np.array([found[id(track.clock)][0] for track in self.tracks.values()])
        _, each, labels = zip(*found.values(), strict=True)
        if len(self.levels) == 1:
            return np.array(each), labels[0]
        count = len(wanted)
        times = labels[0].append(list(labels[1:]))[
            (choice[:, None] * count + np.arange(count)).ravel()
        ]
        places = [pd.Index(level).repeat(count) for level in zip(*self.tracks, strict=True)]
        return np.array(each)[choice], pd.MultiIndex.from_arrays(
            [*places, times], names=self.levels
        )

    def wrap(self, values: np.ndarray, position: int, columns: Sequence[Any]) -> Any:
        """Values from `position` of the only series on, as a Series or, if several
        columns, a frame.
        """
        (track,) = self.tracks.values()
        index = track.clock.labels(np.arange(len(values)) + position - track.end + 1)
        if len(columns) == 1:
            return pd.Series(values[:, 0], index, name=columns[0])
        return pd.DataFrame(values, index, list(columns))

    def names(self) -> dict[str, list[str]]:
        """The column names whose order matters, as an export records them."""
        groups = {"series": self.columns, "future_covariates": self.inputs or []}
        return {label: list(map(str, names)) for label, names in groups.items() if len(names) > 1}

    def check_names(self, expected: Mapping[str, list[str]]) -> None:
        """Refuse the pretrained columns in another order, which would silently swap their roles."""
        for label, names in self.names().items():
            if names != expected.get(label, names) and set(names) == set(expected[label]):
                raise ValueError(
                    f"Got the columns {names}, but pretraining had them as {expected[label]}."
                )

    def _matched(self, y: pd.DataFrame) -> pd.DataFrame:
        lone = len(self.columns) == y.shape[1] == 1
        return y if lone else frames.by_name(y, self.columns, "y")
