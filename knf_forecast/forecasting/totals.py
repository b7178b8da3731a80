"""Totals over series and over steps, whose medians and intervals come from sampled paths."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from knf_forecast.core.data.history import series_name
from knf_forecast.forecasting.future import text_keys
from knf_forecast.tables.roles import Names

PATHS = 1000


@dataclass(frozen=True)
class Sums:
    """The forecasts of some series, added up within each group."""

    keys: pd.DataFrame  # the ids that tell the groups apart
    values: np.ndarray  # (groups, steps, targets, 1 + `PATHS`): the mean, and then the paths
    times: pd.Index
    example: str  # the name of one of the series

    @classmethod
    def of(
        cls, keys: pd.DataFrame, values: np.ndarray, times: pd.Index, names: Names
    ) -> list["Sums"]:
        """Return the sums of series with these `keys`, one for each stretch of times among theirs.

        `times` are those of all their steps, and the columns `names` make the groups.
        """
        steps = values.shape[1]
        stretch, _ = pd.factorize(times[::steps])
        sums = []
        for first in np.unique(stretch, return_index=True)[1]:
            rows = stretch == stretch[first]
            own_times = times[first * steps :][:steps]
            example = series_name(tuple(keys.iloc[[first]].to_numpy(object)[0]))
            sums.append(cls(keys[rows], values[rows], own_times, example).by(names))
        return sums

    @classmethod
    def joined(cls, parts: Sequence["Sums"]) -> "Sums":
        """Return the sums of all the parts, which must be for the same times."""
        first = parts[0]
        for other in parts:
            if not other.times.equals(first.times):
                raise ValueError(
                    f"`totals` needs every series to end at one time, but {first.example} is "
                    f"forecast from {first.times[0]} to {first.times[-1]}, and {other.example} "
                    f"from {other.times[0]} to {other.times[-1]}. Give the earlier one rows up to "
                    "the end, as `missing_rows='zero'` does, or leave it out."
                )
        keys = pd.concat([one.keys for one in parts], ignore_index=True)
        values = np.concatenate([one.values for one in parts])
        return cls(keys, values, first.times, first.example).by(tuple(keys))

    def by(self, names: Names) -> "Sums":
        """Return the sums of the groups that these columns of ids tell apart."""
        keys = self.keys[list(names)]
        groups, _ = pd.factorize(text_keys(keys))
        order = groups.argsort(kind="stable")
        starts = np.flatnonzero(np.diff(groups[order], prepend=-1))
        values = np.add.reduceat(self.values[order], starts)
        return Sums(
            keys.iloc[order[starts]].reset_index(drop=True), values, self.times, self.example
        )


def summarised(values: np.ndarray, point: str, quantile_levels: Sequence[float]) -> np.ndarray:
    """Return the point and these quantiles (..., 1 + levels), from a mean and its paths."""
    summary = np.moveaxis(np.quantile(values[..., 1:], [0.5, *quantile_levels], -1), 0, -1)
    if point == "mean":
        summary[..., 0] = values[..., 0]
    return summary


def blankable(rows: pd.DataFrame, ids: Names) -> pd.DataFrame:
    """Return `rows` with types of ids that can be blank, as those of a total are."""
    whole = [name for name in ids if rows[name].dtype.kind in "iub"]
    return rows.astype(rows[whole].convert_dtypes().dtypes.to_dict())
