"""Hide what a window should not be forecast from: one-off events, dead stretches and old levels.

What is hidden becomes NaN, like any other gap. The helpers take rows of shape (rows, lookback).
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from knf_forecast.core.data.scaling import divide
from knf_forecast.core.signal import correlate, exporting

_LEAST_LENGTH = 8
# A step is a jump if it is `_JUMP` times the largest usual one. The `_FEW` largest, and one more in
# every `_FEW_IN`, are not taken for usual; each outlier makes two of them.
_JUMP, _FEW, _FEW_IN = 3.0, 8, 64
_UNEXPLAINED = 0.4  # the least share of a jump that other seasons do not show
_AWAITED = 30.0  # how many times larger a jump must be where it may be a season seen only once
_LONGEST_EVENT = 3
_BEYOND = 0.5  # how far outside the others' range a value with one neighbour must lie, as its share
_LEAST_FOR_RANGE = 20  # values; in a shorter window, a leap at the end more often lasts
_LARGE = 0.3  # as a share of the largest jump that lasts
_SHIFT = 1.5  # a new level lies this many of its own deviations from the old one
_LEAST_RUN = 7
_MOST_REPEATS = 0.3  # the share of steps that may repeat a value outside a dead stretch


def screen(past: Tensor, seasons: Sequence[int] = (), reach: int = 0) -> Tensor:
    """Windows (batch, time, channels) with NaN for what is hidden.

    `seasons` are the known periods, and `reach` is how many steps are usually forecast.
    """
    _, length, channels = past.shape
    if length < _LEAST_LENGTH:
        return past
    seasons = [steps for steps in seasons if 0 < steps < length - 1]
    rows = _screen(past.mT.flatten(0, 1), seasons, reach)
    return rows.reshape(-1, channels, length).mT


def _screen(raw: Tensor, seasons: Sequence[int], reach: int) -> Tensor:
    values, cycle = raw.detach(), min(seasons, default=0)
    steps = values - _earlier(values, 1)
    # In units of the largest step, single precision does for data of any size.
    unit = steps.nan_to_num().abs().amax(1, keepdim=True)
    values, steps = divide(values, unit), divide(steps, unit).float()
    # Against the season before, each wild step shows twice.
    changes = [_usual(steps - _earlier(steps, season), 2 * _FEW) for season in seasons]
    usual, wildest = (
        torch.cat(part, 1) for part in zip(_usual(steps, _FEW), *changes, strict=True)
    )
    limits = _JUMP * torch.where(usual > 0, usual, usual[:, :1])
    none = torch.zeros_like(steps, dtype=torch.bool)
    flat = steps.new_zeros(steps.shape[0], 2, steps.shape[1])
    wild, still = wildest.amax(1) > limits.amin(1), (steps == 0).sum(1) >= _LEAST_RUN - 1
    jumps = _only(wild, flat, partial(_jumps, seasons, reach), steps, limits)
    dead = _only(still, none, partial(_dead, cycle=cycle), steps)
    upset = _only((jumps != 0).flatten(1).any(1), none, partial(_upset, cycle), values, jumps, dead)
    return raw.masked_fill(dead | upset, torch.nan)


def _only(wanted: Tensor, blank: Tensor, find: Callable[..., Tensor], *given: Tensor) -> Tensor:
    """What `find` gives for the `wanted` rows, and `blank`, all zeros, for the others."""
    if exporting():
        wanted = wanted.view(-1, *[1] * (blank.ndim - 1))
        return find(*given) & wanted if blank.dtype == torch.bool else find(*given) * wanted
    if not len(rows := wanted.nonzero()[:, 0]):
        return blank
    return blank.index_put((rows,), find(*(part[rows] for part in given)))


def _jumps(seasons: Sequence[int], reach: int, steps: Tensor, limits: Tensor) -> Tensor:
    """(rows, 2, lookback): the part of each step that no season explains, if it is over its limit.

    `limits` has a column for a plain step, and one for a step against each season.
    """
    whole, limit = steps.nan_to_num(), limits[:, :1]
    excess, awaited = torch.stack([whole, whole]), torch.zeros_like(steps, dtype=torch.bool)
    age = torch.arange(steps.shape[1], 0, -1, device=steps.device)
    for index, season in enumerate(seasons, 1):
        other, first = _unexplained(steps, season), _earlier(steps, season).isnan()
        excess = other if index == 1 else torch.where(other.abs() < excess.abs(), other, excess)
        alone = first & _earlier(steps, -season).isnan()
        limit = torch.where(alone, limit, limit.minimum(limits[:, index : index + 1]))
        # What came one season before the forecast may come again, if no earlier season says not.
        awaited = awaited | first & (age <= season + 1) & (age >= season - reach - 1)
    limit = torch.where(awaited, _AWAITED * limit, limit).maximum(_UNEXPLAINED * whole.abs())
    return (excess * (excess.abs() > limit)).transpose(0, 1)


def _upset(cycle: int, values: Tensor, jumps: Tensor, dead: Tensor) -> Tensor:
    """The events and the old level that the jumps mark out."""
    # A small jump beside a large one is noise, and no way back from it.
    nearby = max_pool1d(jumps.abs(), 4 * _LONGEST_EVENT + 1, 1, 2 * _LONGEST_EVENT)
    jumps = jumps * (jumps.abs() >= _LARGE / 2 * nearby)
    both = _events(values.unsqueeze(1).expand_as(jumps).flatten(0, 1), jumps.flatten(0, 1))
    sure, likely = both.view(jumps.shape).unbind(1)
    lasting = torch.where(sure | _earlier(sure, 1), 0.0, jumps[:, 0])
    old = _old_level(values.masked_fill(sure, torch.nan), lasting, cycle)
    # After a change of level, most of the other seasons are no guide to the newest.
    return old | sure | likely & ~(old | dead).any(1, keepdim=True)


def _unexplained(steps: Tensor, season: int) -> Tensor:
    """How far each step lies outside those at the same phase of the four nearest seasons.

    The result is (2, rows, lookback). The second part allows that one of those is an outlier too.
    """
    # Where the window holds no more, the step beside stands in: a year is no whole number of weeks.
    further = 2 * season if 2 * season < steps.shape[1] else season + 1
    others = torch.stack([_earlier(steps, lag) for lag in (season, -season, further, -further)])
    unknown, bounds = others.isnan(), []
    for signed in (others, -others):
        a, b, c, d = signed.masked_fill(unknown, torch.inf)
        near, far = a.minimum(b), c.minimum(d)
        first = near.minimum(far).clamp(max=0)
        second = near.maximum(far).minimum(a.maximum(b).minimum(c.maximum(d)))
        bounds.append(torch.stack([first, torch.where(unknown.sum(0) < 2, second, first)]))
    return (steps - steps.maximum(bounds[0]).minimum(-bounds[1])).nan_to_num()


def _usual(steps: Tensor, few: int) -> tuple[Tensor, Tensor]:
    """The size (rows, 1) of the largest nonzero step but a `few`, and of the very largest."""
    size = steps.nan_to_num().abs()
    count = (size > 0).sum(1, keepdim=True)
    rank = (count // 4).minimum(few + count // _FEW_IN)
    most = min(size.shape[1] // 4, few + size.shape[1] // _FEW_IN)
    largest = size.topk(most + 1).values
    return largest.gather(1, rank) * (count > 1), largest[:, :1]


def _events(values: Tensor, jumps: Tensor) -> Tensor:
    """Values between a jump and a jump back, unless such events come at regular times."""
    rise, fall, reach = jumps > 0, jumps < 0, _LONGEST_EVENT
    events = _within(rise, 0, reach - 1) & _within(fall, -reach, -1)
    events |= _within(fall, 0, reach - 1) & _within(rise, -reach, -1)
    # At either end of the window or beside a gap, only one of the two jumps can be seen.
    known = ~values.isnan()
    lone = (jumps != 0) & ~_earlier(known, -1) | _earlier(jumps != 0, -1) & ~_earlier(known, 1)
    others = known & ~(lone | events)
    least = torch.where(others, values, torch.inf).amin(1, keepdim=True)
    most = torch.where(others, values, -torch.inf).amax(1, keepdim=True)
    ample = others.sum(1, keepdim=True) >= _LEAST_FOR_RANGE
    outside = (least - values).maximum(values - most)
    events |= lone & (outside > _BEYOND * (most - least)) & ample
    starts = events & ~_earlier(events, 1)
    return events & ~_only(starts.sum(1) >= 3, torch.zeros_like(ample), _regular, starts)


def _regular(starts: Tensor) -> Tensor:
    """Whether nearly all of `starts` are one period apart, to within a step."""
    marks, count = starts.float(), starts.sum(1, keepdim=True)
    pairs = correlate(marks, marks)
    spaced, lag = (pairs[:, 2:-1] + pairs[:, 3:]).round().max(1, keepdim=True)
    # Three that are evenly spaced by chance do not go on through the whole window.
    throughout = (lag + 3) * (count + 1) >= 0.7 * starts.shape[1]
    return (spaced >= 0.7 * (count - 1)) & throughout


def _old_level(values: Tensor, jumps: Tensor, cycle: int) -> Tensor:
    """All before the newest large jump, if it led to a level that has lasted for two seasons."""
    # Beside the noise of a far lower level, that of the new one can pass for small jumps.
    jumps = jumps * (jumps.abs() >= _LARGE * jumps.abs().amax(1, keepdim=True))
    before, after = _within_rest(jumps != 0), ~values.isnan()
    old, new = before & after, ~before & after
    count = new.sum(1, keepdim=True)
    level = torch.where(new, values, 0.0).sum(1, keepdim=True) / count.clamp(min=1)
    centred = (values - level).nan_to_num()
    deviation = ((centred.square() * new).sum(1, keepdim=True) / count.clamp(min=1)).sqrt()
    moved = -(centred * old).sum(1, keepdim=True) / old.sum(1, keepdim=True).clamp(min=1)
    jump = (jumps * ~before).sum(1, keepdim=True)
    large = (2 * jump.abs()).minimum(moved * jump.sign()) > _SHIFT * deviation
    return before & large & ((~before).sum(1, keepdim=True) >= max(_LEAST_LENGTH, 2 * cycle))


def _dead(steps: Tensor, cycle: int) -> Tensor:
    """The one long run of equal values in a window that seldom repeats any, once it has ended."""
    length = max(_LEAST_RUN, cycle)
    run = _within(~_within(steps != 0, 0, length - 2), 1 - length, 0)
    live = ~run & ~steps.isnan()
    count, lasted = live.sum(1, keepdim=True), run.sum(1, keepdim=True)
    single = (run & ~_earlier(run, 1)).sum(1, keepdim=True) == 1
    lively = (live & (steps == 0)).sum(1, keepdim=True) < _MOST_REPEATS * count
    earlier = (live & _within_rest(run)).sum(1, keepdim=True)
    # A long pause between two live stretches may be a closed season, which will come again.
    brief = (earlier == 0) | (2 * lasted < count)
    return run & single & lively & brief & (count > earlier) & (count >= _LEAST_RUN)


def _earlier(values: Tensor, lag: int) -> Tensor:
    """The value `lag` steps before each, or after it if negative; NaN or False where none is."""
    blank, length = torch.nan if values.is_floating_point() else 0, values.shape[1]
    padded = pad(values, (max(lag, 0), max(-lag, 0)), value=blank)
    return padded[:, :length] if lag > 0 else padded[:, -length:]


def _within(marks: Tensor, first: int, last: int) -> Tensor:
    """Whether any step from `first` to `last` steps before each is marked."""
    length, width = marks.shape[1], last - first + 1
    if width <= _LONGEST_EVENT:
        return reduce(torch.logical_or, (_earlier(marks, lag) for lag in range(first, last + 1)))
    total = pad(marks.float(), (last + 1, max(-first, 0))).cumsum(1)
    return total[:, width : width + length] > total[:, :length]


def _within_rest(marks: Tensor) -> Tensor:
    """Whether any later step is marked."""
    total = marks.float().cumsum(1)
    return total < total[:, -1:]
