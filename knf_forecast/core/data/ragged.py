"""Store series of unequal lengths in one array, so that many windows can be cut at once."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class RaggedArray:
    """The rows of several series, end to end.

    Row 0 of `padded` belongs to no series. It is NaN, and is read for every position that lies
    outside a series. Series i has the rows from `offsets[i]` up to `offsets[i + 1]`.
    """

    padded: np.ndarray  # (1 + rows, columns)
    offsets: np.ndarray  # (series + 1,)

    @classmethod
    def stack(cls, series: Sequence[np.ndarray]) -> "RaggedArray":
        """Join series (time, columns) that have the same columns, in double precision."""
        padding = np.full((1, series[0].shape[1]), np.nan)
        padded = np.concatenate([padding, *series], dtype=np.float64)
        return cls(padded, np.cumsum([1] + [len(one) for one in series]))

    @property
    def rows(self) -> np.ndarray:
        """Return the rows of all series, without the padding row."""
        return self.padded[1:]

    def series(self, index: int) -> np.ndarray:
        """Return the rows of one series."""
        return self.padded[self.offsets[index] : self.offsets[index + 1]]

    def with_rows(self, rows: np.ndarray) -> "RaggedArray":
        """Return series of the same lengths that hold other `rows`."""
        padding = np.full((1, rows.shape[1]), np.nan, rows.dtype)
        return RaggedArray(np.concatenate([padding, rows]), self.offsets)

    def row_positions(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the series that each of `rows` belongs to, and its position in that series."""
        lengths = np.diff(self.offsets)
        series = np.repeat(np.arange(len(lengths)), lengths)
        return series, np.arange(1, len(self.padded)) - self.offsets[series]

    def windows(self, series: np.ndarray, origins: np.ndarray, start: int, stop: int) -> Tensor:
        """Return the rows from `origins + start` up to `origins + stop` of each of `series`.

        The result is (windows, stop - start, columns), with NaN outside the series.
        """
        first = self.offsets[series][:, None]
        index = first + origins[:, None] + np.arange(start, stop)
        index *= (index >= first) & (index < self.offsets[series + 1][:, None])
        return torch.from_numpy(self.padded.take(index, axis=0))

    def cropped(self, starts: np.ndarray, stops: np.ndarray) -> "RaggedArray":
        """Return a copy in which each series is NaN before its start and from its stop on."""
        lengths = np.diff(self.offsets)
        if not (starts > 0).any() and not (stops < lengths).any():
            return self
        starts = starts.clip(0, lengths)
        stops = stops.clip(starts, lengths)
        # Each series is three runs of rows: hidden, kept and hidden.
        run_lengths = np.stack([starts, stops - starts, lengths - stops], 1).ravel()
        kept = np.r_[False, np.tile([False, True, False], len(lengths)).repeat(run_lengths)]
        return RaggedArray(np.where(kept[:, None], self.padded, np.nan), self.offsets)

    def sum_by_series(self, rows: np.ndarray, dtype: type | None = None) -> np.ndarray:
        """Return each series' sum of `rows`, which are laid out as this array's are."""
        return np.add.reduceat(rows, self.offsets[:-1] - 1, dtype=dtype)
