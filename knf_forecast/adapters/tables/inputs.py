"""Whatever a user calls "some series", as one frame a series."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd


def named_frames(series: Any, key: Any = 0) -> Iterator[tuple[Any, pd.DataFrame]]:
    """Each series in a darts, pandas or numpy object, or in a list or dict of them."""
    if isinstance(series, list | tuple) and len(series) and not np.isscalar(series[0]):
        series = dict(enumerate(series))
    if isinstance(series, Mapping):
        for name, one in series.items():
            yield from named_frames(one, name)
    elif hasattr(series, "to_dataframe"):
        yield key, series.to_dataframe()
    elif isinstance((frame := pd.DataFrame(series)).index, pd.MultiIndex):
        levels = list(range(frame.index.nlevels - 1))
        for name, one in frame.groupby(level=levels if len(levels) > 1 else 0):
            yield name, one.sort_index()
    else:
        yield key, frame.sort_index()
