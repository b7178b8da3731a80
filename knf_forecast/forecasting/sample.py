"""Choose the series to fit on: all of a small table, and a uniform sample of a large one.

The sample is the series whose ids have the lowest hashes (bottom-k sampling). So it depends neither
on the order of the rows nor on how they are partitioned.
"""

import numpy as np
import pandas as pd

from knf_forecast.tables.long_table import LongTable
from knf_forecast.tables.series_ids import id_text

# A fit draws only a small part of these series' windows, so more would only cost time and memory.
MOST_SERIES = 5_000
MOST_ROWS = 4_000_000


def id_hashes(ids: pd.DataFrame) -> np.ndarray:
    """Return a 64-bit hash of each row of ids, which is the same in every process and dtype."""
    hashes = np.zeros(len(ids), np.uint64)
    for _, column in ids.items():
        codes, values = column.factorize(use_na_sentinel=False)
        hashes = pd.util.hash_array(hashes ^ pd.util.hash_array(id_text(values))[codes])
    return hashes


def highest_sampled_hash(rows_by_hash: pd.Series) -> np.uint64:
    """Return the hash up to which series are in the sample, given the rows that each one has."""
    lowest = rows_by_hash.groupby(level=0).sum().iloc[:MOST_SERIES]
    count = max(int((lowest.cumsum() <= MOST_ROWS).sum()), 1)
    return np.uint64(lowest.index[count - 1])


def sample_of(table: LongTable) -> LongTable:
    """Return the sample of a table that is in memory, with its rows in order."""
    hashes = id_hashes(table.order.keys)
    highest = highest_sampled_hash(pd.Series(table.lengths, hashes))
    return table.select(np.flatnonzero(hashes <= highest))
