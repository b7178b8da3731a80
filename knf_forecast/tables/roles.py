"""What the caller says of a table's columns, and what the reader then takes each one for."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from knf_forecast.tables.time_grid import TimeGrid

Names = tuple[Hashable, ...]

# The columns of the long form that Prophet and the Nixtla libraries use.
NIXTLA_ID = "unique_id"
NIXTLA_TIME = "ds"
NIXTLA_TARGET = "y"


@dataclass(frozen=True)
class Hints:
    """The columns that the caller named. The reader works out those that are left empty."""

    time: Names = ()
    ids: Names = ()
    targets: Names = ()
    covariates: Names = ()
    dayfirst: bool | None = None
    # "zero" or "gap".
    missing_rows: str | None = None
    # Columns that are covariates, unless they turn out to be the time or an id.
    known_ahead: Names = ()
    # Those of them that are empty in the table ahead, which may be the place for a target.
    empty_ahead: Names = ()
    # Columns that are ids even if they have one value, as a fitted model's are. More may be found.
    known_ids: Names = ()
    # Whether `targets` are a fitted model's, so that the caller has not vouched for their numbers.
    targets_are_inferred: bool = False
    # Covariates beside all the others, which are known only up to the last row.
    past_covariates: Names = ()

    @classmethod
    def of(
        cls,
        time_col: Any,
        id_col: Any,
        target_col: Any,
        covariates: Any,
        dayfirst: bool | None,
        missing_rows: str | None = None,
    ) -> "Hints":
        """Return the hints in the public arguments, each of which is no name, one or several."""
        if dayfirst not in (None, True, False):
            raise ValueError(f"`dayfirst` must be True, False or None; got {dayfirst!r}.")
        if missing_rows not in (None, "zero", "gap"):
            raise ValueError(f"`missing_rows` must be 'zero', 'gap' or None; got {missing_rows!r}.")
        time, ids, targets, known = map(listed, (time_col, id_col, target_col, covariates))
        for name in targets:
            if name in (*time, *ids, *known):
                raise ValueError(f"{name!r} is named in `target_col` and in another argument too.")
        return cls(time, ids, targets, known, dayfirst, missing_rows)

    @property
    def named(self) -> Names:
        """Every column that the caller named."""
        return (*self.time, *self.ids, *self.targets, *self.covariates, *self.past_covariates)

    def check_against(self, columns: list[Hashable]) -> None:
        """Refuse a name that is not among a table's `columns`."""
        arguments = ("time_col", "id_col", "target_col", "covariates", "past_covariates")
        names_given = (self.time, self.ids, self.targets, self.covariates, self.past_covariates)
        for argument, names in zip(arguments, names_given, strict=True):
            for name in names:
                if name not in columns:
                    raise ValueError(f"`{argument}` names {name!r}, but the columns are {columns}.")


@dataclass(frozen=True)
class Roles:
    """How a table was read, in enough detail to read another part of it in the same way."""

    # One column, or the parts of the time from the coarsest on, such as a date and a clock time.
    time: Names
    ids: Names
    targets: Names
    covariates: Names
    # Those of the covariates that are words or categories, and not numbers.
    text_covariates: Names
    # Those whose numbers switch something on, so that a blank is a zero.
    flags: Names
    left_out: Names
    dayfirst: bool | None
    # The decimal mark of each column whose numbers were text.
    decimal_marks: Mapping[Hashable, str]
    # The table's distinct times, and the grid on which its absent rows are zeros, if they are.
    times: pd.Index
    zero_grid: TimeGrid | None = None
    # Those of the covariates that are known only up to the last row.
    past_covariates: Names = ()

    @property
    def known_ahead(self) -> Names:
        """The covariates whose values are needed at the steps that are forecast."""
        return tuple(name for name in self.covariates if name not in self.past_covariates)


def listed(names: Any) -> tuple[Any, ...]:
    """Return no name, one name or several as a tuple."""
    if names is None:
        return ()
    return tuple(names) if isinstance(names, list | tuple | pd.Index) else (names,)
