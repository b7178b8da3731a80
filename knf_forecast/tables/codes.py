"""Hold a column as integer codes, so that work on its values is done once for each distinct one."""

import unicodedata
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd


class RowsError(ValueError, TypeError):
    """Some rows of a table are faulty, and the series that have none could still be read."""

    # The positions of those rows, their fault in a few words, and the columns of their ids.
    rows: Sequence[int] = ()
    reason = ""
    ids: tuple[Hashable, ...] = ()

    def at(self, rows: Sequence[int], reason: str, ids: tuple[Hashable, ...] = ()) -> Self:
        self.rows, self.reason, self.ids = rows, reason, ids
        return self


@dataclass(frozen=True)
class CodedColumn:
    """A column as its sorted distinct `values`, and each row's place among them (-1 if empty)."""

    codes: np.ndarray
    values: pd.Index

    @classmethod
    def of(cls, column: pd.Series | pd.Index) -> "CodedColumn":
        """Return the codes of a column, in few bits to keep down the memory of a long table."""
        codes, values = column.factorize()
        ranks, sorted_values = values.factorize(sort=True)
        return cls(_looked_up(ranks, codes), sorted_values.rename(column.name))

    def with_values(self, new_values: pd.Index) -> "CodedColumn":
        """Return the column with each distinct value replaced. Some may become equal, or empty."""
        new = CodedColumn.of(new_values)
        if np.array_equal(new.codes, np.arange(len(new_values))):
            return CodedColumn(self.codes, new.values)
        return CodedColumn(_looked_up(new.codes, self.codes), new.values)

    def rows_where(self, is_chosen: np.ndarray) -> np.ndarray:
        """Return a mask of the rows whose value is chosen by a mask of the distinct values."""
        return np.append(np.asarray(is_chosen, bool), False)[self.codes]


def joint_codes(columns: Sequence[CodedColumn], rows: int) -> np.ndarray:
    """Return a number for each row that sorts as the columns do, the first being the slowest."""
    if not columns:
        return np.zeros(rows, np.int32)
    joint = columns[0].codes
    for column in columns[1:]:
        size = len(column.values)
        if (int(joint.max()) + 1) * size >= 2**63:
            joint = pd.factorize(joint, sort=True)[0]
        fits_32_bits = (int(joint.max()) + 1) * size < 2**31
        joint = joint.astype(np.int32 if fits_32_bits else np.int64)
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
    cells = np.asarray(values, dtype=object)
    is_empty = pd.isna(cells)
    text = ["" if empty else str(cell).strip() for cell, empty in zip(cells, is_empty, strict=True)]
    return pd.Index([unicodedata.normalize("NFC", entry) for entry in text], dtype=object)


def is_text(column: pd.Series | pd.Index) -> bool:
    """Return whether a column is of a type that can hold text: strings, objects or categories."""
    kinds = pd.api.types
    return kinds.is_string_dtype(column.dtype) or isinstance(column.dtype, pd.CategoricalDtype)


def _looked_up(new_codes: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Return `new_codes[codes]` in 16 or 32 bits, with -1 staying -1."""
    dtype = np.int16 if len(new_codes) < 2**15 else np.int32
    return np.append(new_codes, -1).astype(dtype)[codes]
