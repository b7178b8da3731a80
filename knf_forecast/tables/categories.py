"""Turn columns of text or of pandas categories into indicator (one-hot) columns.

A fit learns which values of each such column get an indicator. Every later input is encoded with
those, so that the network always reads the same columns.
"""

import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from knf_forecast.tables.codes import stripped_text

# A column gets at most this many indicators.
MAX_INDICATORS = 24
# A column with this share of blanks, such as the name of a holiday, is blank on purpose.
_DELIBERATE_BLANKS = 0.05


@dataclass(frozen=True)
class Categories:
    """How one column is encoded. Saved models hold these fields by name."""

    column: str
    # The values that have an indicator of their own, as text and in alphabetical order.
    values: Sequence[str]
    # Whether all other values, rare or new, share one more indicator.
    pools_others: bool
    # Whether a blank is a missing value. Otherwise it says that none of the values applies.
    blank_is_missing: bool

    @classmethod
    def of(cls, column: pd.Series) -> "Categories":
        """Return the encoding of a column. One of numbers is a flag, which is its own indicator."""
        name = str(column.name)
        if pd.api.types.is_numeric_dtype(column):
            return cls(name, [], pools_others=False, blank_is_missing=False)
        counts = column.value_counts(dropna=False)
        counts = counts[counts > 0]
        counts = counts.groupby(as_text(counts.index).to_numpy()).sum()
        # Words that differ only by case go under their commonest spelling.
        spellings = counts.groupby(counts.index.str.casefold()).transform("idxmax")
        counts = counts.groupby(spellings.to_numpy()).sum()
        blank_is_missing = bool(counts.get("", 0) < _DELIBERATE_BLANKS * counts.sum())
        counts = counts.drop("", errors="ignore")
        pools_others = not 0 < len(counts) <= MAX_INDICATORS
        if len(counts) > MAX_INDICATORS:
            # Equally common values are kept or pooled together, so a column of ids keeps none.
            counts = counts[counts > counts.nlargest(MAX_INDICATORS).iloc[-1]]
        return cls(name, sorted(map(str, counts.index)), pools_others, blank_is_missing)

    @property
    def indicator_names(self) -> list[str]:
        """The indicators' names, which are those that `pd.get_dummies` would give them."""
        values = [*self.values, "(other)"] if self.pools_others else self.values
        return [f"{self.column}_{value}" for value in values]

    def indicators(self, column: pd.Series, label: str, unseen: float | None = None) -> np.ndarray:
        """Return the indicators (rows, indicators) of a column of the argument called `label`.

        A new value that has no indicator to share gets `unseen` in all of them, with a warning. By
        default that is an equal share of each, which gives it the mean of their effects.
        """
        codes, distinct = column.factorize()
        # A blank has the code -1, and so reads the entry that is added last.
        text = as_text(distinct).append(pd.Index([""], dtype=object))
        spelling = {value.casefold(): value for value in self.values}
        text = pd.Index([t if t in self.values else spelling.get(t.casefold(), t) for t in text])
        own = text.to_numpy(object)[:, None] == np.array(self.values, object)
        is_blank = text == ""
        is_other = ~own.any(1) & ~is_blank
        table = (np.c_[own, is_other] if self.pools_others else own).astype(float)
        if self.blank_is_missing:
            table[is_blank] = np.nan
        if is_other.any() and not self.pools_others:
            table[is_other] = 1 / len(self.values) if unseen is None else unseen
            new = text[is_other].unique().tolist()
            more = " and more" if len(new) > 5 else ""
            warnings.warn(
                f"Column {self.column!r} of {label} has {new[:5]}{more}, which the fit "
                f"never saw. Such a value counts as the average of {list(self.values)}; fit a new "
                "model to learn its effect.",
                stacklevel=2,
            )
        return table[codes]


def learn_categories(frame: pd.DataFrame, names: Iterable[Hashable]) -> list[Categories]:
    """Return the encoding of each of the columns `names` of a frame."""
    return [Categories.of(frame[name]) for name in names]


def encoded(
    frame: pd.DataFrame, categories: Sequence[Categories], label: str, unseen: float | None = None
) -> pd.DataFrame:
    """Return `frame` with each column of `categories` replaced, where it stood, by indicators.

    `label` and `unseen` are as in `Categories.indicators`.
    """
    if not categories:
        return frame
    by_name = {one.column: one for one in categories}
    given = list(map(str, frame.columns))
    absent = [name for name in by_name if by_name[name].indicator_names and name not in given]
    if absent:
        raise ValueError(
            f"The model was fitted with the columns {absent}, which are not among those of "
            f"{label}: {list(frame.columns)}."
        )
    pieces = []
    for name, column in frame.items():
        one = by_name.get(str(name))
        if one is None:
            pieces.append(column)
        elif not one.indicator_names:
            pieces.append(pd.to_numeric(column).fillna(0))
        else:
            values = one.indicators(column, label, unseen)
            pieces.append(pd.DataFrame(values, frame.index, one.indicator_names))
    result = pd.concat(pieces, axis=1)
    if result.columns.has_duplicates:
        raise ValueError(
            f"Column {result.columns[result.columns.duplicated()][0]!r} of {label} has the name "
            "of an indicator that is made from a column of text. Rename or drop it."
        )
    return result


def to_state(categories: Iterable[Categories]) -> list[dict[str, Any]]:
    """Return the encodings as plain data, fit for JSON and for darts' safe loading."""
    return [asdict(one) for one in categories]


def from_state(state: Iterable[Mapping[str, Any]]) -> list[Categories]:
    """Return the encodings that `to_state` described."""
    return [Categories(**fields) for fields in state]


def as_text(values: pd.Index) -> pd.Index:
    """Return each value as text, and "" for a blank. The code 3 is the same value as 3.0."""
    cells = [int(v) if isinstance(v, float) and v.is_integer() else v for v in values.tolist()]
    return stripped_text(pd.Series(cells, dtype=object))
