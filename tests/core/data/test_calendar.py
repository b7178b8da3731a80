import numpy as np
import pandas as pd
import pytest
import torch

from knf_forecast.core.data import calendar

# Across 1900 and 2100, which are no leap years, and 2000, which is one.
TIMES = pd.date_range("1896-01-01", "2104-12-31", freq="7h")
DAYS = torch.tensor(((TIMES - pd.Timestamp(0)) / pd.Timedelta(days=1)).to_numpy())


@pytest.mark.parametrize(
    ("name", "expected"),
    [("weekday", TIMES.weekday), ("monthday", TIMES.day - 1), ("monthend", TIMES.is_month_end)],
)
def test_a_field_is_that_of_pandas(name, expected):
    np.testing.assert_array_equal(calendar.field(name, DAYS), expected)


def test_a_date_is_the_same_in_every_year():
    found = pd.Series(calendar.field("date", DAYS).numpy()).groupby([TIMES.month, TIMES.day])
    assert found.nunique().eq(1).all() and found.first().nunique() == 366
