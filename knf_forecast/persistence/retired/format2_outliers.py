"""The outlier rules of saved format 2, which are kept only to run the models that were saved in it.

They mask short-lived spikes, a flat run in a series that otherwise moves, and everything before a
level shift. What is masked becomes NaN, like any other gap. Spikes and shifts are found from jumps:
changes between neighbouring values that are far larger than usual, and that no season explains.

The private functions take rows of shape (rows, lookback), and call those changes `steps`.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from knf_forecast.persistence.retired.scaling import safe_divide
from knf_forecast.persistence.retired.signal import correlate

# A shorter window is left alone, and a new level must have lasted for this many values.
_MIN_LENGTH = 8
# A step is a jump if it is this many times the largest usual one.
_JUMP_FACTOR = 3.0
# This many of the largest steps are not taken for usual; each outlier makes two of them.
_TRIMMED_STEPS = 8
# One more is set aside for every so many steps.
_STEPS_PER_EXTRA_TRIM = 64
# At least this share of a jump must be missing from the other seasons.
_MIN_UNEXPLAINED_SHARE = 0.4
# A jump must be this many times larger where it may be a seasonal peak that was seen only once.
_UNSEEN_SEASON_FACTOR = 30.0
# A spike lasts for at most this many values.
_LONGEST_SPIKE = 3
# A value with one neighbour is a spike only if it lies outside the others' range by this share,
_EDGE_SPIKE_MARGIN = 0.5
# and if there are this many others. In a shorter window, a leap at the end more often lasts.
_MIN_VALUES_FOR_RANGE = 20
# A jump can mark a level shift only if it has this share of the largest jump that lasts.
_LARGE_JUMP_SHARE = 0.3
# A new level lies this many of its own deviations from the old one.
_MIN_SHIFT_DEVIATIONS = 1.5
# A flat run has at least this many equal values.
_MIN_FLAT_RUN = 7
# Outside the run, at most this share of values may repeat the one before.
_MAX_REPEATED_SHARE = 0.3


def mask_outliers(past: Tensor, seasons: Sequence[int] = (), reach: int = 0) -> Tensor:
    """Return windows (batch, time, channels) with NaN for what is masked.

    `seasons` are the known periods, and `reach` is how many steps are usually forecast.
    """
    _, length, channels = past.shape
    if length < _MIN_LENGTH:
        return past
    seasons = [steps for steps in seasons if 0 < steps < length - 1]
    rows = _mask_rows(past.mT.flatten(0, 1), seasons, reach)
    return rows.reshape(-1, channels, length).mT


def _mask_rows(raw: Tensor, seasons: Sequence[int], reach: int) -> Tensor:
    """Return `raw` with NaN at its spikes, its flat run, and before its latest level shift."""
    values = raw.detach()
    cycle = min(seasons, default=0)
    steps = values - _lagged(values, 1)
    # In units of the largest step, single precision does for data of any size.
    unit = steps.nan_to_num().abs().amax(1, keepdim=True)
    values = safe_divide(values, unit)
    steps = safe_divide(steps, unit).float()
    # Against the season before, each wild step shows twice.
    changes = [
        _usual_and_largest_step(steps - _lagged(steps, season), 2 * _TRIMMED_STEPS)
        for season in seasons
    ]
    usual, wildest = (
        torch.cat(part, 1)
        for part in zip(_usual_and_largest_step(steps, _TRIMMED_STEPS), *changes, strict=True)
    )
    limits = _JUMP_FACTOR * torch.where(usual > 0, usual, usual[:, :1])
    no_mask = torch.zeros_like(steps, dtype=torch.bool)
    no_jumps = steps.new_zeros(steps.shape[0], 2, steps.shape[1])
    may_jump = wildest.amax(1) > limits.amin(1)
    may_be_flat = (steps == 0).sum(1) >= _MIN_FLAT_RUN - 1
    jumps = _on_rows(may_jump, no_jumps, partial(_find_jumps, seasons, reach), steps, limits)
    flat_run = _on_rows(may_be_flat, no_mask, partial(_find_flat_run, cycle=cycle), steps)
    has_jumps = (jumps != 0).flatten(1).any(1)
    disturbed = _on_rows(
        has_jumps, no_mask, partial(_spikes_and_old_level, cycle), values, jumps, flat_run
    )
    return raw.masked_fill(flat_run | disturbed, torch.nan)


def _on_rows(wanted: Tensor, blank: Tensor, find: Callable[..., Tensor], *given: Tensor) -> Tensor:
    """Apply `find` to the `wanted` rows only, to save time; the others keep `blank`'s zeros."""
    rows = wanted.nonzero()[:, 0]
    if not len(rows):
        return blank
    return blank.index_put((rows,), find(*(part[rows] for part in given)))


def _find_jumps(seasons: Sequence[int], reach: int, steps: Tensor, limits: Tensor) -> Tensor:
    """Return the part of each step that no season explains, where it is over its limit.

    The result is (rows, 2, lookback): the sure jumps, and then those that are likely if one other
    season is an outlier too. `limits` has a column for a plain step, and one for each season.
    """
    whole = steps.nan_to_num()
    limit = limits[:, :1]
    excess = torch.stack([whole, whole])
    may_recur = torch.zeros_like(steps, dtype=torch.bool)
    age = torch.arange(steps.shape[1], 0, -1, device=steps.device)
    for index, season in enumerate(seasons, 1):
        other = _excess_over_other_seasons(steps, season)
        first = _lagged(steps, season).isnan()
        excess = other if index == 1 else torch.where(other.abs() < excess.abs(), other, excess)
        alone = first & _lagged(steps, -season).isnan()
        limit = torch.where(alone, limit, limit.minimum(limits[:, index : index + 1]))
        # What came one season before the forecast may come again, if no earlier season says not.
        may_recur = may_recur | first & (age <= season + 1) & (age >= season - reach - 1)
    limit = torch.where(may_recur, _UNSEEN_SEASON_FACTOR * limit, limit).maximum(
        _MIN_UNEXPLAINED_SHARE * whole.abs()
    )
    return (excess * (excess.abs() > limit)).transpose(0, 1)


def _spikes_and_old_level(cycle: int, values: Tensor, jumps: Tensor, flat_run: Tensor) -> Tensor:
    """Return a mask of short-lived spikes, and of everything before the latest level shift."""
    # A small jump beside a large one is noise, and no way back from it.
    nearby = max_pool1d(jumps.abs(), 4 * _LONGEST_SPIKE + 1, 1, 2 * _LONGEST_SPIKE)
    jumps = jumps * (jumps.abs() >= _LARGE_JUMP_SHARE / 2 * nearby)
    both = _find_spikes(values.unsqueeze(1).expand_as(jumps).flatten(0, 1), jumps.flatten(0, 1))
    sure, likely = both.view(jumps.shape).unbind(1)
    lasting = torch.where(sure | _lagged(sure, 1), 0.0, jumps[:, 0])
    old = _before_level_shift(values.masked_fill(sure, torch.nan), lasting, cycle)
    # After a change of level, most of the other seasons are no guide to the newest.
    return old | sure | likely & ~(old | flat_run).any(1, keepdim=True)


def _excess_over_other_seasons(steps: Tensor, season: int) -> Tensor:
    """Return how far each step lies outside those at the same phase of the four nearest seasons.

    The result is (2, rows, lookback). The second part allows that one of those is an outlier too.
    """
    # Where the window holds no more, the step beside stands in: a year is no whole number of weeks.
    further = 2 * season if 2 * season < steps.shape[1] else season + 1
    others = torch.stack([_lagged(steps, lag) for lag in (season, -season, further, -further)])
    unknown = others.isnan()
    bounds = []
    # This finds the lowest and second lowest of the four, and then the same of their negatives.
    for signed in (others, -others):
        a, b, c, d = signed.masked_fill(unknown, torch.inf)
        near, far = a.minimum(b), c.minimum(d)
        first = near.minimum(far).clamp(max=0)
        second = near.maximum(far).minimum(a.maximum(b).minimum(c.maximum(d)))
        bounds.append(torch.stack([first, torch.where(unknown.sum(0) < 2, second, first)]))
    return (steps - steps.maximum(bounds[0]).minimum(-bounds[1])).nan_to_num()


def _usual_and_largest_step(steps: Tensor, few: int) -> tuple[Tensor, Tensor]:
    """Return the sizes (rows, 1) of the largest nonzero step but a `few`, and the largest."""
    size = steps.nan_to_num().abs()
    count = (size > 0).sum(1, keepdim=True)
    rank = (count // 4).minimum(few + count // _STEPS_PER_EXTRA_TRIM)
    most = min(size.shape[1] // 4, few + size.shape[1] // _STEPS_PER_EXTRA_TRIM)
    largest = size.topk(most + 1).values
    return largest.gather(1, rank) * (count > 1), largest[:, :1]


def _find_spikes(values: Tensor, jumps: Tensor) -> Tensor:
    """Return a mask of the values between a jump and a jump back, unless they are periodic."""
    rise = jumps > 0
    fall = jumps < 0
    reach = _LONGEST_SPIKE
    spikes = _any_within(rise, 0, reach - 1) & _any_within(fall, -reach, -1)
    spikes |= _any_within(fall, 0, reach - 1) & _any_within(rise, -reach, -1)
    # At either end of the window or beside a gap, only one of the two jumps can be seen.
    known = ~values.isnan()
    lone = (jumps != 0) & ~_lagged(known, -1) | _lagged(jumps != 0, -1) & ~_lagged(known, 1)
    others = known & ~(lone | spikes)
    least = torch.where(others, values, torch.inf).amin(1, keepdim=True)
    most = torch.where(others, values, -torch.inf).amax(1, keepdim=True)
    ample = others.sum(1, keepdim=True) >= _MIN_VALUES_FOR_RANGE
    outside = (least - values).maximum(values - most)
    spikes |= lone & (outside > _EDGE_SPIKE_MARGIN * (most - least)) & ample
    starts = spikes & ~_lagged(spikes, 1)
    return spikes & ~_on_rows(starts.sum(1) >= 3, torch.zeros_like(ample), _are_periodic, starts)


def _are_periodic(starts: Tensor) -> Tensor:
    """Return whether nearly all of `starts` are one period apart, to within a step."""
    marks = starts.float()
    count = starts.sum(1, keepdim=True)
    pairs = correlate(marks, marks)
    spaced, lag = (pairs[:, 2:-1] + pairs[:, 3:]).round().max(1, keepdim=True)
    # Three that are evenly spaced by chance do not go on through the whole window.
    throughout = (lag + 3) * (count + 1) >= 0.7 * starts.shape[1]
    return (spaced >= 0.7 * (count - 1).float()) & throughout


def _before_level_shift(values: Tensor, jumps: Tensor, cycle: int) -> Tensor:
    """Return a mask of all before the newest large jump, if its level has lasted two seasons."""
    # Beside the noise of a far lower level, that of the new one can pass for small jumps.
    jumps = jumps * (jumps.abs() >= _LARGE_JUMP_SHARE * jumps.abs().amax(1, keepdim=True))
    before = _any_later(jumps != 0)
    known = ~values.isnan()
    old = before & known
    new = ~before & known
    count = new.sum(1, keepdim=True)
    level = torch.where(new, values, 0.0).sum(1, keepdim=True) / count.clamp(min=1)
    centred = (values - level).nan_to_num()
    deviation = ((centred.square() * new).sum(1, keepdim=True) / count.clamp(min=1)).sqrt()
    moved = -(centred * old).sum(1, keepdim=True) / old.sum(1, keepdim=True).clamp(min=1)
    jump = (jumps * ~before).sum(1, keepdim=True)
    large = (2 * jump.abs()).minimum(moved * jump.sign()) > _MIN_SHIFT_DEVIATIONS * deviation
    return before & large & ((~before).sum(1, keepdim=True) >= max(_MIN_LENGTH, 2 * cycle))


def _find_flat_run(steps: Tensor, cycle: int) -> Tensor:
    """Return a mask of the one ended run of equal values, in a window that seldom repeats any."""
    length = max(_MIN_FLAT_RUN, cycle)
    run = _any_within(~_any_within(steps != 0, 0, length - 2), 1 - length, 0)
    live = ~run & ~steps.isnan()
    count = live.sum(1, keepdim=True)
    lasted = run.sum(1, keepdim=True)
    single = (run & ~_lagged(run, 1)).sum(1, keepdim=True) == 1
    lively = (live & (steps == 0)).sum(1, keepdim=True) < _MAX_REPEATED_SHARE * count.float()
    earlier = (live & _any_later(run)).sum(1, keepdim=True)
    # A long pause between two live stretches may be a closed season, which will come again.
    brief = (earlier == 0) | (2 * lasted < count)
    return run & single & lively & brief & (count > earlier) & (count >= _MIN_FLAT_RUN)


def _lagged(values: Tensor, lag: int) -> Tensor:
    """Return the value `lag` steps before each, or after it if negative; NaN or False if none."""
    blank = torch.nan if values.is_floating_point() else 0
    length = values.shape[1]
    padded = pad(values, (max(lag, 0), max(-lag, 0)), value=blank)
    return padded[:, :length] if lag > 0 else padded[:, -length:]


def _any_within(marks: Tensor, first: int, last: int) -> Tensor:
    """Return whether any step from `first` to `last` steps before each is marked."""
    length = marks.shape[1]
    width = last - first + 1
    if width <= _LONGEST_SPIKE:
        return reduce(torch.logical_or, (_lagged(marks, lag) for lag in range(first, last + 1)))
    total = pad(marks.float(), (last + 1, max(-first, 0))).cumsum(1)
    return total[:, width : width + length] > total[:, :length]


def _any_later(marks: Tensor) -> Tensor:
    """Return whether any later step is marked."""
    total = marks.float().cumsum(1)
    return total < total[:, -1:]
