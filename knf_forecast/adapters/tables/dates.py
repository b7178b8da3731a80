"""Dates in the forms that tables hold them in."""

import warnings
from typing import Any

import pandas as pd
from pandas.tseries.api import guess_datetime_format

_QUARTER = r"\d{4}-?Q[1-4]"
_NUMBER = r"\d{1,7}|\d{9,}"  # eight digits may be a date
_ZONE = r":\d\d(?:\.\d+)? ?(?:Z|[+-]\d\d:?\d\d)$"


def looks_like_dates(values: pd.Series | pd.Index) -> bool:
    """Whether a column or index holds dates, periods, or text whose first entry reads as a date."""
    kind = pd.api.types.infer_dtype(values := _plain(values), skipna=True)
    if kind != "string":
        return kind in ("datetime64", "datetime", "date", "period")
    first = pd.Series(values.dropna()[:1]).str.strip()
    if first.empty or first.str.fullmatch(_NUMBER).any():
        return False
    return bool(first.str.fullmatch(_QUARTER).any()) or "%y" in str(_formats(first.iloc[0])).lower()


def to_times(values: pd.Series, dayfirst: bool | None) -> pd.Index:
    """A column as dates, periods or integers. Text that can be read in two ways is refused."""
    label, index = f"The time column {values.name!r}", _plain(values)
    if index.isna().any():
        raise ValueError(f"{label} is empty at position {int(index.isna().argmax())}.")
    kind = pd.api.types.infer_dtype(index)
    if kind in ("datetime", "date"):
        return pd.DatetimeIndex(pd.to_datetime(index))
    if kind != "string":
        return index
    codes, text = index.str.strip().factorize()
    if text.str.fullmatch(_QUARTER).all():
        return pd.PeriodIndex(text, freq="Q", name=index.name)[codes]
    # Offsets may change with summer time, and then only one clock can hold them all.
    zoned = bool(text.str.contains(_ZONE).any())
    each = [
        pd.to_datetime(text, format=form, errors="coerce", utc=zoned)
        for form in ["ISO8601", *_formats(text[0], dayfirst)]
    ]
    whole = [times for times in each if not times.isna().any()]
    if not whole:
        wrong = min(each, key=lambda times: times.isna().sum()).isna()[codes].argmax()
        order = "" if dayfirst is None else f" with dayfirst={dayfirst}"
        raise ValueError(f"{label} has {index[wrong]!r} at position {wrong}: no date{order}.")
    if (differ := whole[0] != whole[-1]).any():
        at = differ.argmax()
        raise ValueError(
            f"{label} can be read in two ways: {text[at]!r} is {whole[0][at]:%d %B %Y} or "
            f"{whole[-1][at]:%d %B %Y}. Pass dayfirst=True or dayfirst=False."
        )
    return whole[0][codes].rename(index.name)


def _plain(values: Any) -> pd.Index:
    index = pd.Index(values)
    return index.astype(index.categories.dtype) if isinstance(index, pd.CategoricalIndex) else index


def _formats(text: str, dayfirst: bool | None = None) -> list[str]:
    """The formats that `text` may be in. A year that comes first is followed by the month."""
    with warnings.catch_warnings(action="ignore"):
        form = guess_datetime_format(text) or ""
    if not form and len(text) == 8 and text[2] == text[5] and text[2] in "/.-":
        form = text[2].join(["%m", "%d", "%y"])
    if form.startswith("%Y") or "%m" not in form or "%d" not in form:
        return [form] * bool(form)
    swapped = form.replace("%m", "%_").replace("%d", "%m").replace("%_", "%d")
    both = sorted([form, swapped], key=lambda one: one.index("%d"))
    return both if dayfirst is None else [both[not dayfirst]]
