"""The inputs of the shock gate's two networks, none of which has units.

Features of each step are (features, rows, time), and those of a whole row are (rows, features).
Most come in pairs, for the plain values and for their logarithms. The numbers that have no name
only bring a feature to about unit size.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from knf_forecast.persistence.retired.gate.steps import Steps
from knf_forecast.persistence.retired.moving import moving_sum, sum_of_later
from knf_forecast.persistence.retired.scaling import signed_log

STEP_FEATURES = 12
WINDOW_FEATURES = 10
SHIFT_FEATURES = 8
# The local size of surprises, and the local share of flat steps, are taken within these reaches.
_SURPRISE_REACH = 12
_FLAT_REACH = 6
# A step or a surprise counts as large by as much as its signed logarithm exceeds this.
_LARGE = 1.5
# The sizes of so many steps on either side are compared, in full once each side has the second.
_SWING_REACH = 14
_AMPLE_SWING_STEPS = 6
# This share of the typical step is added to each size, so that a flat step has a logarithm.
_LEAST_SWING = 0.05


def step_and_window_features(
    steps: Steps, non_negative: Tensor, is_coarse: bool
) -> tuple[Tensor, Tensor]:
    """Return the features of each step and of each whole row, which both networks read."""
    sizes = signed_log(steps.sizes)
    surprise = signed_log(steps.surprise / steps.noise)
    surprise_size = surprise.abs()
    known = steps.known.to(sizes.dtype)
    flat = known * (sizes[0] == 0)
    moving = known - flat

    moving_nearby = moving_sum(moving, _SURPRISE_REACH).clamp(min=1)
    local_surprise = moving_sum(surprise_size[0], _SURPRISE_REACH) / moving_nearby
    log_age = (1 + sum_of_later(moving)).log()
    of_each_step = [
        *sizes,
        *surprise,
        *surprise_size,
        known,
        flat,
        steps.other_cycles / 2,
        local_surprise,
        log_age / 2,
        moving_sum(flat, _FLAT_REACH) / _FLAT_REACH,
    ]

    observed = ~steps.adjusted[0].isnan()
    count = observed.to(sizes.dtype).sum(1, keepdim=True).clamp(min=1)
    flat_runs = (flat[:, 1:] > flat[:, :-1]).to(sizes.dtype).sum(1, keepdim=True)
    of_whole_row = [
        count.log() - 4,
        (1 + flat_runs).log(),
        3 * flat.sum(1, keepdim=True) / count,
        _log_total_excess(surprise_size[0]),
        _log_total_excess(sizes[0].abs()),
        *steps.noise.log(),
        2 * steps.autocorrelation,
        torch.full_like(count, float(is_coarse)),
        non_negative.to(sizes.dtype),
    ]
    return torch.stack(of_each_step), torch.cat(of_whole_row, 1)


def shift_features(surprise: Tensor, swings: Tensor) -> Tensor:
    """Return the further features by which a level shift is found: whether a change has lasted.

    `surprise` (2, rows, time) is in units of its typical size, and `swings` is `swing_change`.
    """
    lasting = [surprise, _level_change(surprise, 1), _level_change(surprise, 4)]
    return torch.cat([*map(signed_log, lasting), swings])


def swing_change(sizes: Tensor, known: Tensor) -> Tensor:
    """Return the log ratio (2, rows, time) of the steps' size after each step to that before it.

    A shock that multiplies a series changes the size of its plain steps, and not that of its
    logarithm's. One that adds does the opposite.
    """
    length = sizes.shape[-1]
    weight = known.to(sizes.dtype).unsqueeze(0)
    log_sizes = (sizes.abs() + _LEAST_SWING).log() * weight
    # The last of the three layers counts the known steps.
    totals = pad(torch.cat([log_sizes, weight]), (_SWING_REACH + 1, _SWING_REACH)).cumsum(-1)
    before = totals[..., _SWING_REACH:][..., :length] - totals[..., :length]
    after = totals[..., -length:] - totals[..., _SWING_REACH + 1 :][..., :length]
    change = after[:2] / after[2].clamp(min=1) - before[:2] / before[2].clamp(min=1)
    return change * (before[2].minimum(after[2]) / _AMPLE_SWING_STEPS).clamp(max=1)


def _level_change(steps: Tensor, reach: int) -> Tensor:
    """Return the mean of the 2 `reach` + 1 values from each step on, minus that of those before."""
    return moving_sum(moving_sum(steps, reach), reach) / (2 * reach + 1)


def _log_total_excess(sizes: Tensor) -> Tensor:
    """Return how common large `sizes` are in each row (rows, 1), on a logarithmic scale."""
    return (1 + (sizes - _LARGE).relu().sum(1, keepdim=True)).log()
