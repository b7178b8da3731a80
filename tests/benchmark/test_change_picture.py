"""The README's picture shows forecasts that saw nothing after their origin."""

import numpy as np
import pandas as pd

from knf_forecast.benchmark.change_picture import draw, forecasts_from


def test_each_forecast_follows_only_the_changes_before_its_origin():
    days = pd.date_range("2024-01-01", periods=140)
    level = np.where(np.arange(140) < 100, 100.0, 20.0)
    y = pd.Series(level * np.random.default_rng(0).normal(1, 0.02, 140), days)
    forecasts = forecasts_from(y, [days[100], days[120]])
    assert [one.index[0] for one in forecasts] == [days[100], days[120]]
    np.testing.assert_allclose([one.iloc[:, 1].mean() for one in forecasts], [100, 20], rtol=0.05)
    data, first, *_ = draw(y, forecasts).axes[0].lines
    np.testing.assert_array_equal(data.get_ydata(), y[86:134])
    np.testing.assert_array_equal(first.get_ydata(), forecasts[0].iloc[:, 1])
