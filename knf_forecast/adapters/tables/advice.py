"""Refuse a table whose index is not its series and times, with the line of pandas that mends it."""

import pandas as pd

from knf_forecast.adapters.tables.dates import looks_like_dates

_TIMES = pd.DatetimeIndex | pd.PeriodIndex


def check_index(table: pd.DataFrame, label: str) -> None:
    """`label` is the argument that `table` was passed as."""
    index = table.index
    levels = list(index.levels) if isinstance(index, pd.MultiIndex) else [index]
    if not isinstance(levels[-1], _TIMES):
        if looks_like_dates(levels[-1]):
            mended = f"pd.to_datetime({label}.index)"
            if levels[1:]:
                mended = (
                    f"{label}.index.set_levels(pd.to_datetime({label}.index.levels[-1]), level=-1)"
                )
            raise TypeError(
                f"The dates of `{label}` are not datetimes. Use {label}.index = {mended}"
            )
        if dated := [i for i, level in enumerate(levels) if looks_like_dates(level)]:
            raise ValueError(
                f"Time must be the last level of the index of `{label}`, but the dates are level "
                f"{dated[-1]}. Use {label} = {label}.swaplevel({dated[-1]}, -1).sort_index()"
            )
        for name, values in table.items():
            if not pd.api.types.is_numeric_dtype(values) and looks_like_dates(values):
                raise TypeError(
                    f"The dates of `{label}` are in the column {name!r}, and must be its index. "
                    f"Use {_set_index(table, name, label)}"
                )
    if not index.is_unique:
        position = int(index.duplicated().argmax())
        found = f"`{label}` has the duplicate time stamp {index[position]} at position {position}."
        if (name := _id_column(table, index)) is not None:
            raise ValueError(
                f"{found} If {name!r} tells its series apart, use {label} = "
                f"{label}.set_index({name!r}, append=True).swaplevel().sort_index()"
            )
        raise ValueError(
            f"{found} Add the repeats up with {label}.groupby(level={list(range(len(levels)))})"
            ".sum(), or if daylight saving caused them, give the index a time zone."
        )


def _set_index(table: pd.DataFrame, time: object, label: str) -> str:
    times = pd.Index(table[time])
    ids = [] if times.is_unique else [_id_column(table.drop(columns=time), times) or "<the id>"]
    line = f"{label} = {label}.set_index({[*ids, time] if ids else time!r}).sort_index()"
    if isinstance(times, _TIMES):
        return line
    return f"{label}[{time!r}] = pd.to_datetime({label}[{time!r}]); {line}"


def _id_column(table: pd.DataFrame, times: pd.Index) -> object:
    """Of the columns that tell repeated `times` apart, the one with the fewest values."""
    codes = times.factorize()[0]
    able = [
        name
        for name, values in table.items()
        if values.dtype.kind != "f" and pd.MultiIndex.from_arrays([values, codes]).is_unique
    ]
    return (
        min(able, key=lambda name: table[name].nunique()) if able and table.shape[1] > 1 else None
    )
