import numpy as np
import pandas as pd
import polars as pl
import pytest

from knf_forecast import forecast, plot_forecast
from tests.helpers import forecaster, wave

DAYS = pd.date_range("2024-01-01", periods=40)
SHOP = r"$5 \off_ $10"
TABLE = pd.DataFrame({"shop": np.repeat(["a", SHOP], 40), "date": np.tile(DAYS, 2)})
TABLE["$ in, ^^ $ out"] = wave(80)


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas])
def test_the_lines_are_the_table_and_the_result_and_names_stay_text(convert):
    table = convert(TABLE.drop(index=75))
    result = forecast(table, 3, level=[50, 90], model=forecaster(training="none"), verbose=False)
    figure = plot_forecast(table, result, SHOP, history=10)
    figure.canvas.draw()
    (axis,) = figure.axes
    assert (axis.get_title("left"), axis.get_ylabel()) == (SHOP, "$ in, ^^ $ out")
    history, ahead = axis.lines
    np.testing.assert_array_equal(history.get_xdata(), DAYS[-10:])
    np.testing.assert_array_equal(
        history.get_ydata(), TABLE.iloc[70:, 2].mask(TABLE.index[70:] == 75)
    )
    values = result.to_numpy()[:3, 2:].astype(float)
    np.testing.assert_array_equal(ahead.get_ydata(), values[:, 0])
    assert set(axis.collections[1].get_paths()[0].vertices[:, 1]) == set(values[:, 3:].ravel())
    with pytest.raises(ValueError, match=r"lacks .*'b'"):
        plot_forecast(table, result, ["a", "b"])


def test_a_series_without_ids_or_dates_is_drawn():
    table = pd.Series(wave(30), name="y")
    result = forecast(table, 2, model=forecaster(training="none"), verbose=False)
    history, ahead = plot_forecast(table, result).axes[0].lines
    assert [*history.get_xdata(), *ahead.get_xdata()] == list(range(2, 32))
