import numpy as np
import pandas as pd
import pytest
from darts.models import NaiveSeasonal
from sktime.datasets import load_airline
from sktime.forecasting.naive import NaiveForecaster

from knf_forecast import compare
from tests.helpers import mae, ts, walk, wave


def test_all_models_share_the_folds_and_a_failure_stops_nothing():
    series = load_airline()
    own = {
        "darts": NaiveSeasonal(12),
        "sktime": NaiveForecaster(sp=12),
        "broken": NaiveSeasonal(500),
    }
    table = compare(series, horizon=12, models=own, folds=2, verbose=False)
    usual = {"KNF", "Last value", "Seasonal naive", "Theta", "ARIMA", "Random forest"}
    assert set(table.index) == usual | set(own)
    by_hand = np.abs(series.diff(12)[-24:]).mean()
    np.testing.assert_allclose(table.loc[["Seasonal naive", "darts", "sktime"], "mae"], by_hand)
    assert table.loc["KNF", "mae"] < by_hand and table.loc["KNF", "fit_time"] > 0
    assert list(table.index[table["error"] != ""]) == ["broken"] == list(table.index[-1:])


def test_several_channels_get_varima_and_the_forest_follows_a_trend():
    values = np.c_[wave(90, slope=0.5), walk(90) + 50]
    table = compare(ts(values), horizon=4, folds=1, verbose=False)
    assert (table["error"] == "").all() and "VARIMA" in table.index
    assert table.loc["Last value", "mae"] == pytest.approx(np.abs(values[-4:] - values[-5]).mean())
    assert table.loc["Random forest", "mae"] < table.loc["Last value", "mae"]


def test_one_model_needs_no_list_and_a_class_is_refused():
    values = wave(40)
    table = compare(ts(values), horizon=3, models=NaiveSeasonal(3), folds=1, verbose=False)
    assert table.loc["NaiveSeasonal", "mae"] == pytest.approx(mae(values[-3:], values[-6:-3]))
    with pytest.raises(TypeError, match="instances"):
        compare(ts(values), horizon=3, models=[NaiveForecaster])


def test_too_short_a_series_is_refused_with_the_length_needed():
    with pytest.raises(ValueError, match="need 44"):
        compare(pd.Series(wave(30)), horizon=12)
