"""Read darts' static covariates as numbers, with indicators for those that are text.

That text is often a series' id, so a file without the series has a digest in place of each value.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from darts import TimeSeries

from knf_forecast.tables.categories import Categories, as_text, encoded, learn_categories

_DIGEST_PREFIX = "sha256:"


def static_categories(series: Sequence[TimeSeries]) -> list[Categories]:
    """Return the encoding of each static covariate that is not a number in the first series."""
    first = getattr(series[0], "static_covariates", None)
    if first is None:
        return []
    text = [name for name, one in first.items() if not pd.api.types.is_numeric_dtype(one)]
    return learn_categories(_static_table(series), text) if text else []


def concealed(saved: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return saved encodings with digests for their values, by which those are still recognised."""
    return [
        one | {"values": [_digest(one["column"], value) for value in one["values"]]}
        for one in saved
    ]


def static_columns(series: Sequence[TimeSeries]) -> dict[str, list[Any]]:
    """Return a list of each series' static column names, under the key "static_covariates"."""
    frames = (getattr(one, "static_covariates", None) for one in series)
    return {"static_covariates": [() if frame is None else tuple(frame) for frame in frames]}


def static_rows(series: Sequence[TimeSeries], categories: Sequence[Categories]) -> list[np.ndarray]:
    """Return the static covariates of each series as one row of numbers (1, columns)."""
    if categories:
        table = _static_table(series)
        categories = [_recognised(one, table) for one in categories]
        # A new value is missing to the network, which reads it as the mean of the known ones.
        table = encoded(table, categories, "the static covariates", unseen=np.nan)
        each = list(table.to_numpy(object).reshape(len(series), -1))
    else:
        each = [_static_frame(one, index).to_numpy() for index, one in enumerate(series)]
    rows = []
    for index, values in enumerate(each):
        try:
            rows.append(np.asarray(values, float).reshape(1, -1))
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"The static covariates of series {index} have text in a column that the model "
                f"reads as numbers: {error}."
            ) from None
    return rows


def _digest(column: str, value: str) -> str:
    """Return what stands for a value in a file. A value that is a digest already stays as it is."""
    if value.startswith(_DIGEST_PREFIX):
        return value
    return _DIGEST_PREFIX + hashlib.sha256(f"{column}={value.casefold()}".encode()).hexdigest()[:16]


def _recognised(encoding: Categories, table: pd.DataFrame) -> Categories:
    """Return the encoding with those values of `table` put back whose digests it holds."""
    column = table.rename(columns=str).get(encoding.column, ())
    texts = as_text(pd.Index(column, dtype=object).unique())
    by_digest = {_digest(encoding.column, text): text for text in texts}
    return replace(encoding, values=[by_digest.get(value, value) for value in encoding.values])


def _static_table(series: Sequence[TimeSeries]) -> pd.DataFrame:
    """Return the static covariates of all series, one below the other."""
    frames = [_static_frame(one, index) for index, one in enumerate(series)]
    first = frames[0]
    for index, frame in enumerate(frames):
        if len(frame) != len(first) or not frame.columns.equals(first.columns):
            raise ValueError(
                f"Series {index} has {len(frame)} row(s) of the static covariates {list(frame)}, "
                f"but series 0 has {len(first)} of {list(first)}."
            )
    values = np.concatenate([frame.to_numpy(object) for frame in frames])
    return pd.DataFrame(values, columns=first.columns, dtype=object)


def _static_frame(series: TimeSeries, index: int) -> pd.DataFrame:
    """Return the static covariates of a series, and refuse one that has none."""
    frame = getattr(series, "static_covariates", None)
    if frame is None:
        raise ValueError(f"The model uses static covariates, but series {index} has none.")
    return frame
