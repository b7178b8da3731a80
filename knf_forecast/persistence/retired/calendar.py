"""Calendar fields of times that are given as days since 1970, on the local clock.

They are computed with plain tensor arithmetic, so that they run on any device and export to ONNX.
"""

import torch
from torch import Tensor

YEAR = 365.2425  # in days
_MONTH = YEAR / 12
_FIRST_DAY_OF_MONTH_END = 24  # counted from 0; February's last business day is never earlier
HALF_SECOND = 0.5 / 86_400  # keeps a midnight that was rounded down on its own day
_DAYS_FROM_YEAR_ZERO = 719_468  # from 1 March of the year 0 to 1 January 1970
_DAYS_IN_CENTURY = 36_524


def day_of(time: Tensor) -> Tensor:
    """Return the midnight that begins each time's day."""
    return (time + HALF_SECOND).floor()


def field(name: str, time: Tensor) -> Tensor:
    """Return a field of each time, counted from 0, in the dtype of `time`.

    "weekday" starts on Monday, and "monthday" on the first. "monthend" is 1 on a month's last day.
    "date" starts on 1 March, so that the leap day comes last and moves no other date.
    """
    day = day_of(time)
    if name == "weekday":
        return _remainder(day + 3, 7)  # 1970 began on a Thursday.
    if name == "monthend":
        return (field("monthday", day + 1) == 0).to(time.dtype)
    date = _days_since_march(day)
    if name == "date":
        return date
    # From March on, the lengths of months repeat in runs of five that last 153 days.
    month = ((5 * date + 2) / 153).floor()
    return date - ((153 * month + 2) / 5).floor()


def period_start(time: Tensor, months: int) -> Tensor:
    """Return the first day of the period of so many `months` that each time stands for.

    A month, a quarter or a year may be stamped with its first day or with its last, and either
    may be a business day. With no `months`, the times are returned as they are.
    """
    if not months:
        return time
    day = day_of(time)
    day_of_month = field("monthday", day)
    # A stamp at the end of a month ends its period. This goes to the middle of the first month.
    months_back = (months - 1) * (day_of_month >= _FIRST_DAY_OF_MONTH_END).to(time.dtype)
    in_first_month = (day - day_of_month + 14 - months_back * _MONTH).floor()
    return in_first_month - field("monthday", in_first_month)


def harmonics(time: Tensor, period: float, first: int, last: int) -> Tensor:
    """Return the sines and then the cosines (..., 2 * count) of harmonics `first` to `last`.

    The amplitude falls as the root of the order, so that a ridge shrinks higher harmonics more.
    """
    cycles = time / period
    phase = (cycles - cycles.floor()).float()
    order = torch.arange(first, last + 1, dtype=torch.float32, device=time.device)
    angle = 2 * torch.pi * phase.unsqueeze(-1) * order
    amplitude = (first / order).sqrt()
    return torch.cat([angle.sin(), angle.cos()], -1) * amplitude.repeat(2)


def _days_since_march(day: Tensor) -> Tensor:
    """Return the days since the latest 1 March."""
    day = day + _DAYS_FROM_YEAR_ZERO
    # Four centuries, like four years, consist of four equal parts and one leap day at the end.
    for part in (_DAYS_IN_CENTURY, 365):
        day = _remainder(day, 4 * part + 1)
        day = day - part * (day / part).floor().clamp(max=3)
    return day


def _remainder(values: Tensor, divisor: int) -> Tensor:
    """Return `values` modulo `divisor`, never negative."""
    return values - divisor * (values / divisor).floor()
