"""Refuse a `holidays` argument that names no calendar, or that a fit would have to ignore."""

import re

import numpy as np

from knf_forecast.core.config import Config
from knf_forecast.core.data.panel import Panel
from knf_forecast.core.regression.holiday_rules import public_calendar
from knf_forecast.core.regression.special_days import LONGEST_STEP

_CODE = re.compile(r"(?P<country>[A-Z]{2,3})(-(?P<subdivision>.+))?")
_EXAMPLE = 'a country\'s ISO code, such as "ES", or one with a subdivision, such as "ES-MD"'


def check_calendar(config: Config) -> None:
    """Raise an error unless the configuration has no public calendar, or one that it can use."""
    code = config.holidays
    if code is None:
        return
    parts = _CODE.fullmatch(code) if isinstance(code, str) else None
    if parts is None:
        raise ValueError(f"`holidays` must be {_EXAMPLE}; received {code!r}.")
    # Imported here, since most models never need it.
    import holidays

    try:
        subdivisions = holidays.country_holidays(parts["country"]).subdivisions
    except NotImplementedError:
        raise ValueError(
            f"`holidays={code!r}` names no country that the `holidays` library knows. It must be "
            f"{_EXAMPLE}; `holidays.list_supported_countries()` lists them."
        ) from None
    if parts["subdivision"] not in (None, *subdivisions):
        raise ValueError(
            f"`holidays={code!r}` names no subdivision of {parts['country']}, which has "
            f"{', '.join(subdivisions) or 'none'}."
        )
    if not config.architecture.calendar:
        raise ValueError(
            "`holidays` has no effect on a model without a calendar, such as the paper preset's. "
            "Leave it out, or pass architecture={'calendar': True}."
        )


def check_holidays_can_be_learned(code: str, panel: Panel, fits_regression: bool) -> None:
    """Raise an error if a fit to `panel` could learn nothing from the public calendar `code`."""
    if not fits_regression:
        reason = (
            "their effects are learned in `fit`, and this model is set not to learn them. Use "
            "training='auto', and do not freeze the regression"
        )
    elif panel.step <= 0:
        reason = "these series have no dates, or not all of them have the same frequency"
    elif panel.step > LONGEST_STEP:
        reason = "each step of these series is longer than a quarter, and so holds the same ones"
    else:
        ends = [one.time[[0, len(one.values) - 1]] for one in panel.records if one.time is not None]
        first, last = _years_of(np.array([np.min(ends), np.max(ends)]))
        if public_calendar(code, range(first, last + 1)).holidays:
            return
        known = _years_of(np.concatenate([[], *public_calendar(code, range(1800, 2200)).holidays]))
        covered = f"the years {known.min()} to {known.max()}" if len(known) else "no year"
        reason = f"it has holidays for {covered}, and none for the data's years {first} to {last}"
    raise ValueError(f"`holidays={code!r}` would have no effect: {reason}.")


def _years_of(days: np.ndarray) -> np.ndarray:
    """Return the year of each time, which is in days since 1970."""
    return np.floor(days).astype("datetime64[D]").astype("datetime64[Y]").astype(int) + 1970
