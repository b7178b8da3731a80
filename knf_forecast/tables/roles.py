"""What the caller says of a table's columns, and what the reader then takes each one for."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from knf_forecast.core.config import check_choice
from knf_forecast.tables.time_grid import TimeGrid

Names = tuple[Hashable, ...]


@dataclass
class Hints:
    """The columns that the caller named. The reader works out those that are left empty."""

    time: Names = ()
    ids: Names = ()
    targets: Names = ()
    covariates: Names = ()
    dayfirst: bool | None = None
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

    def __post_init__(self) -> None:
        """Check the public arguments, and make a tuple of those that are no name or just one."""
        check_choice("dayfirst", self.dayfirst, (True, False, None))
        check_choice("missing_rows", self.missing_rows, ("zero", "gap", None))
        given = self.time, self.ids, self.targets, self.covariates
        self.time, self.ids, self.targets, self.covariates = map(listed, given)
        for name in self.targets:
            if name in (*self.time, *self.ids, *self.covariates):
                raise ValueError(f"{name!r} is named in `target_col` and in another argument too.")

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
    # Those that are known only up to the last row.
    past_covariates: Names
    left_out: Names
    dayfirst: bool | None
    # The decimal mark of each column whose numbers were text.
    decimal_marks: Mapping[Hashable, str]
    # The table's distinct times, and the grid on which its absent rows are zeros, if they are.
    times: pd.Index
    zero_grid: TimeGrid | None = None
    # The covariates whose numbers switch something on, so that a blank is a zero.
    flags: Names = ()

    @property
    def known_ahead(self) -> Names:
        """The covariates whose values are needed at the steps that are forecast."""
        return tuple(name for name in self.covariates if name not in self.past_covariates)


def listed(names: Any) -> tuple[Any, ...]:
    """Return no name, one name or several as a tuple."""
    if names is None:
        return ()
    return tuple(names) if isinstance(names, list | tuple | pd.Index) else (names,)
