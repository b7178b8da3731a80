"""Refuse a table whose index is not its series and times, with the line of pandas that mends it."""

import pandas as pd

from knf_forecast.tables.dates import looks_like_dates

_TIME_INDEXES = pd.DatetimeIndex | pd.PeriodIndex


def check_index(table: pd.DataFrame, label: str) -> None:
    """Raise an error if the table's dates are misplaced or repeated.

    `label` is the argument that `table` was passed as, which the suggested code uses as its name.
    """
    index = table.index
    levels = list(index.levels) if isinstance(index, pd.MultiIndex) else [index]
    if not isinstance(levels[-1], _TIME_INDEXES):
        _check_no_dates_in_index(levels, label)
        _check_no_dates_in_columns(table, label)
    if not index.is_unique:
        raise ValueError(_duplicate_message(table, label))


def _check_no_dates_in_index(levels: list[pd.Index], label: str) -> None:
    """Refuse dates that are text in the last level of an index, or that are in an earlier level."""
    if looks_like_dates(levels[-1]):
        if len(levels) == 1:
            mended = f"pd.to_datetime({label}.index)"
        else:
            mended = f"{label}.index.set_levels(pd.to_datetime({label}.index.levels[-1]), level=-1)"
        raise TypeError(f"The dates of `{label}` are not datetimes. Use {label}.index = {mended}")
    dated_levels = [number for number, level in enumerate(levels) if looks_like_dates(level)]
    if dated_levels:
        level = dated_levels[-1]
        raise ValueError(
            f"Time must be the last level of the index of `{label}`, but the dates are level "
            f"{level}. Use {label} = {label}.swaplevel({level}, -1).sort_index()"
        )


def _check_no_dates_in_columns(table: pd.DataFrame, label: str) -> None:
    """Refuse a column of dates, which should have been the index."""
    for name, values in table.items():
        if not pd.api.types.is_numeric_dtype(values) and looks_like_dates(values):
            raise TypeError(
                f"The dates of `{label}` are in the column {name!r}, and must be its index. "
                f"Use {_set_index_code(table, name, label)}"
            )


def _duplicate_message(table: pd.DataFrame, label: str) -> str:
    """Return an error message that names the first repeated time and its likely remedy."""
    index = table.index
    position = int(index.duplicated().argmax())
    problem = f"`{label}` has the duplicate time stamp {index[position]} at position {position}."
    id_column = _likely_id_column(table, index)
    if id_column is not None:
        return (
            f"{problem} If {id_column!r} tells its series apart, use {label} = "
            f"{label}.set_index({id_column!r}, append=True).swaplevel().sort_index()"
        )
    return (
        f"{problem} Add the repeats up with {label}.groupby(level={list(range(index.nlevels))})"
        ".sum(), or if daylight saving caused them, give the index a time zone."
    )


def _set_index_code(table: pd.DataFrame, time_column: object, label: str) -> str:
    """Return the code that makes `time_column` the index, after an id column if times repeat."""
    times = pd.Index(table[time_column])
    keys = time_column
    if not times.is_unique:
        id_column = _likely_id_column(table.drop(columns=time_column), times)
        keys = ["<the id>" if id_column is None else id_column, time_column]
    code = f"{label} = {label}.set_index({keys!r}).sort_index()"
    if isinstance(times, _TIME_INDEXES):
        return code
    return f"{label}[{time_column!r}] = pd.to_datetime({label}[{time_column!r}]); {code}"


def _likely_id_column(table: pd.DataFrame, times: pd.Index) -> object:
    """Return the column with the fewest values that tells repeated `times` apart, or None."""
    if table.shape[1] < 2:
        # The only column is the target.
        return None
    time_codes = times.factorize()[0]
    candidates = [
        name
        for name, values in table.items()
        if values.dtype.kind != "f" and pd.MultiIndex.from_arrays([values, time_codes]).is_unique
    ]
    return min(candidates, key=lambda name: table[name].nunique(), default=None)
