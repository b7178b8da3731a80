"""Hold a column as pandas categories, so that work is done once for each distinct value."""

import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd


class RowsError(ValueError, TypeError):
    """The `rows` are faulty, for a `reason` in a few words. Series with other `ids` can be read."""

    def __init__(self, message: str, rows: Any = (), reason: str = "", ids: tuple = ()) -> None:
        super().__init__(message)
        self.rows, self.reason, self.ids = rows, reason, ids


def coded(column: pd.Series | pd.Index) -> pd.Categorical:
    """Return a column with its distinct values as sorted categories, and none that is unused."""
    codes, values = column.factorize()
    # Sorting only the distinct values keeps down the memory of a long table.
    ranks, values = values.factorize(sort=True)
    distinct = pd.Categorical.from_codes(ranks, without_categories(values).rename(column.name))
    return distinct.take(codes, allow_fill=True)


def joint_codes(columns: Sequence[pd.Categorical], rows: int) -> np.ndarray:
    """Return a number for each row that sorts as the columns do, the first being the slowest."""
    joint = np.zeros(rows, np.int32)
    for column in columns:
        size = len(column.categories)
        if (int(joint.max()) + 1) * size >= 2**63:
            joint = pd.factorize(joint, sort=True)[0]
        if (int(joint.max()) + 1) * size >= 2**31:
            joint = joint.astype(np.int64, copy=False)
        joint *= size
        joint += column.codes
    return joint


def without_categories(values: pd.Series | pd.Index) -> pd.Index:
    """Return the values as an index, and in their own type if they are pandas categories."""
    index = pd.Index(values)
    if not isinstance(index, pd.CategoricalIndex):
        return index
    return index.astype(object if index.hasnans else index.categories.dtype)


def stripped_text(values: pd.Series | pd.Index) -> pd.Index:
    """Return each value as text without the spaces around it, and "" for an empty one.

    An accent is joined to its letter, since some systems store the two apart.
    """
    text = ("" if pd.isna(cell) is True else str(cell) for cell in np.asarray(values, object))
    return pd.Index([unicodedata.normalize("NFC", entry.strip()) for entry in text], dtype=object)


def text_of(column: pd.Series) -> pd.Series:
    """Return a column's `stripped_text` as categories, on which pandas works once for each."""
    codes, values = column.factorize(use_na_sentinel=False)
    return pd.Series(pd.Categorical(stripped_text(values))[codes], column.index)


def first_cells(column: pd.Series) -> pd.Series:
    """Return the first cells of a column that are not missing, by which its content is judged."""
    head = column.head(200).dropna()
    return head if len(head) else column.dropna().head(200)


def is_text(column: pd.Series | pd.Index) -> bool:
    """Return whether a column is of a type that can hold text: strings, objects or categories."""
    kinds = pd.api.types
    return kinds.is_string_dtype(column.dtype) or isinstance(column.dtype, pd.CategoricalDtype)
