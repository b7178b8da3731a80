import numpy as np
import pytest

from knf_forecast.core.config import resolve
from knf_forecast.core.data.panel import Panel
from knf_forecast.core.data.record import Record
from knf_forecast.core.data.windows import Windows
from knf_forecast.core.training.holdout import hold_out_newest
from knf_forecast.core.training.plan import make_plan


def ramps(*lengths):
    """Series i holds 1000 i + its position."""
    return Panel(
        [Record(str(i), 1000.0 * i + np.arange(n)[:, None]) for i, n in enumerate(lengths)]
    )


def everything(windows):
    return windows.at(np.arange(len(windows)))


def test_stride_and_cap_keep_the_most_recent_windows():
    batch = everything(Windows.of(ramps(50, 30), resolve(8, 2, output_chunk_shift=1), 5, 2))
    assert batch.past[:, -1, 0].tolist() == [41, 46, 1021, 1026]
    assert batch.target[:, :, 0].tolist() == [[43, 44], [48, 49], [1023, 1024], [1028, 1029]]


def test_a_short_series_is_padded_and_never_reads_its_neighbour():
    batch = everything(Windows.of(ramps(30, 4, 30), resolve(6, 3), most=1))
    np.testing.assert_array_equal(batch.past[1, :, 0], [np.nan] * 4 + [1000, 1001])
    np.testing.assert_array_equal(batch.target[1, :, 0], [1002, 1003, np.nan])


@pytest.mark.parametrize("stride", [1, 4])
def test_held_out_targets_come_after_everything_that_the_trial_sees(stride):
    holdout = hold_out_newest(Windows.of(ramps(400), resolve(24, 6), stride))
    early, late = everything(holdout.training), everything(holdout.held_out)
    assert early.target.max() < late.target.min()
    assert late.target.max() == 399


def test_thirty_points_are_too_few_to_hold_any_out():
    assert hold_out_newest(Windows.of(ramps(30), resolve(12, 6))) is None


def test_effort_follows_the_windows_that_exist_and_is_bounded():
    config = resolve(24, 12)
    alone, mixed = (len(Windows.of(ramps(*sizes), config)) for sizes in ([5000], [5000, 40]))
    assert (alone, mixed) == (5000 - 36 + 1, 5000 - 36 + 1 + 9)
    steps = [make_plan(config, windows, warm=True).steps for windows in (10, 5000, 10**7, 10**9)]
    assert steps[0] < steps[1] < steps[2] == steps[3]


def test_little_data_moves_trained_weights_less_and_a_given_effort_is_kept():
    config = resolve(24, 12)
    small, large = (make_plan(config, windows, warm=True) for windows in (100, 100_000))
    assert small.rate < large.rate / 10 and small.batch_size < 100
    given = make_plan(config, 300, warm=True, steps=100, batch_size=7)
    assert (given.steps, given.batch_size) == (100, 7)
    assert make_plan(config, 300, warm=False).steps == 374
