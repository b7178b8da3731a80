"""Calendar fields of times that are given as days since 1970, on the local clock."""

import torch
from torch import Tensor

YEAR = 365.2425
# How many values each field takes.
FIELDS = {"weekday": 7, "monthday": 31, "monthend": 2, "date": 366}
_HALF_SECOND = 0.5 / 86_400  # keeps a midnight that was rounded down on its own day


def field(name: str, time: Tensor) -> Tensor:
    """A field's value, from 0, in the dtype of `time`. `date` is the same day in every year."""
    day = (time + _HALF_SECOND).floor()
    if name == "weekday":
        return day + 3 - 7 * ((day + 3) / 7).floor()  # 1970 began on a Thursday
    if name == "monthend":
        return (field("monthday", day + 1) == 0).to(time.dtype)
    date = _days_since_march(day)
    if name == "date":
        return date
    # From March on, months repeat in runs of five that last 153 days.
    month = ((5 * date + 2) / 153).floor()
    return date - ((153 * month + 2) / 5).floor()


def _days_since_march(day: Tensor) -> Tensor:
    """Counting years from 1 March puts the leap day last, so that it moves no other date."""
    day = day + 719_468  # from 1 March of the year 0
    # Each of these periods has one day more in its last part than in the others.
    for period, part, parts in ((146_097, 36_524, 4), (1461, 365, 4)):
        day = day - period * (day / period).floor()
        day = day - part * (day / part).floor().clamp(max=parts - 1)
    return day


def harmonics(time: Tensor, period: float, first: int, last: int) -> Tensor:
    """Sines and cosines (..., 2 * count) of a period's harmonics; higher ones are smaller."""
    phase = time / period
    order = torch.arange(first, last + 1, dtype=torch.float32, device=time.device)
    angle = 2 * torch.pi * (phase - phase.floor()).float().unsqueeze(-1) * order
    return torch.cat([angle.sin(), angle.cos()], -1) * (first / order).sqrt().repeat(2)
