"""A month, a quarter or a year is the same one however it is stamped."""

import numpy as np
import pandas as pd
import pytest
import torch
from darts import TimeSeries

from knf_forecast.core.data import calendar
from tests.helpers import mae, model


def days(index):
    return torch.tensor(((index - pd.Timestamp(0)) / pd.Timedelta(days=1)).to_numpy())


@pytest.mark.parametrize(
    ("stamps", "starts"),
    [
        *((freq, "MS") for freq in ("MS", "ME", "BMS", "BME")),
        *((freq, "QS") for freq in ("QS", "QE", "BQE")),
        *((freq, "YS") for freq in ("YS", "YE", "BYE")),
    ],
)
def test_every_stamp_of_a_period_is_read_as_its_first_day(stamps, starts):
    time = days(pd.date_range("1950-01-01", periods=120, freq=stamps))
    months = calendar.months_in(float(time[:41].diff().mean()))
    expected = days(pd.date_range("1950-01-01", periods=120, freq=starts))
    assert torch.equal(calendar.period_start(time, months), expected)


def test_steps_of_whole_days_or_weeks_are_no_months():
    assert not any(map(calendar.months_in, (-30.44, 0, 1, 7, 28, 30, 31, 91)))


@pytest.mark.parametrize(("trained_on", "other"), [("MS", "ME"), ("BME", "MS")])
def test_a_model_forecasts_alike_from_other_stamps_of_the_same_months(trained_on, other):
    rng = np.random.default_rng(0)
    values = 100 + np.tile(10 * rng.standard_normal(12), 20) + 0.3 * rng.standard_normal(240)
    series = [
        TimeSeries(pd.date_range("2000-01-01", periods=228, freq=freq), values[:228])
        for freq in (trained_on, other)
    ]
    fitted = model(12, 6).fit(series[0])
    first, second = (fitted.predict(12, one).values() for one in series)
    np.testing.assert_array_equal(first, second)
    assert mae(values[228:], first) < 1
