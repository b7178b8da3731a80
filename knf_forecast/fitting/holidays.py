"""Refuse a `holidays` argument that names no calendar, or that a fit would have to ignore."""

import re

from knf_forecast.core.config import Config
from knf_forecast.core.data.panel import Panel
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
        return
    raise ValueError(f"`holidays={code!r}` would have no effect: {reason}.")
