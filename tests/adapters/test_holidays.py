"""Holidays, the year and effects that follow an `update`, through both estimators."""

import pickle

import numpy as np
import pandas as pd
import pytest
from darts import TimeSeries

from knf_forecast import KNFForecaster, KNFModel
from knf_forecast.adapters.sktime import data
from tests.helpers import forecaster, model, wave
from tests.shortfalls import expect_miss

DAYS = pd.date_range("2023-01-01", "2023-11-14")
MADRID = ["01-06", "03-20", "04-06", "04-07", "05-01", "05-02", "08-15", "10-12", "11-01"]
WEEK = np.array([100.0, 90, 95, 100, 120, 80, 40])
TRUTH = pd.Series(np.where(DAYS.strftime("%m-%d").isin(MADRID), 30, WEEK[DAYS.dayofweek]), DAYS)
RIDERS = TRUTH + np.random.default_rng(0).normal(0, 2, len(DAYS))


@pytest.fixture(scope="module")
def madrid():
    return model(56, 21, holidays="ES-MD").fit(TimeSeries.from_series(RIDERS[:-21]))


def test_a_named_holiday_is_forecast_before_it_has_been_seen(madrid):
    np.testing.assert_allclose(madrid.predict(21).values()[:, 0], TRUTH[-21:], atol=7)


def test_the_calendar_is_saved_and_exported_with_the_model(madrid):
    expected = madrid.predict(21).values()[:, 0]
    madrid.save("model.pt")
    np.testing.assert_allclose(KNFModel.load("model.pt").predict(21).values()[:, 0], expected)
    madrid.export("model.json")
    exported = KNFForecaster.from_export("model.json").fit(RIDERS[:-21])
    assert exported.holidays == "ES-MD"
    np.testing.assert_allclose(exported.predict(range(1, 22)), expected, rtol=1e-4)


@pytest.mark.parametrize("make", [model, forecaster])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"holidays": "Spain"}, "ISO code.*'Spain'"),
        ({"holidays": ["ES"]}, "ISO code"),
        ({"holidays": "XQ"}, "'XQ'.*no country"),
        ({"holidays": "ES-XX"}, "no subdivision of ES.*MD"),
        ({"holidays": "ES", "preset": "paper"}, "without a calendar"),
    ],
)
def test_a_calendar_that_cannot_be_used_is_refused_at_once(make, options, message):
    with pytest.raises(ValueError, match=message):
        make(**options)


@pytest.mark.parametrize(
    ("y", "training", "message"),
    [
        (pd.Series(wave()), "auto", "no dates"),
        (pd.Series(wave(40), pd.period_range("1980", periods=40, freq="Y")), "auto", "a quarter"),
        (RIDERS, "none", "set not to learn"),
    ],
)
def test_a_fit_that_would_ignore_the_calendar_is_refused(y, training, message):
    with pytest.raises(ValueError, match=f"holidays='ES'.*{message}"):
        forecaster(holidays="ES", training=training).fit(y)


def test_a_holiday_whose_second_sighting_was_held_out_is_kept():
    days = pd.date_range("2021-09-01", "2023-09-20")
    truth = pd.Series(WEEK[days.dayofweek] + 80 * (days.strftime("%m-%d") == "09-14"), days)
    y = truth + np.random.default_rng(0).normal(0, 2, len(days))
    fitted = forecaster(56, 14).fit(y[:"2022-11-30"])
    assert fitted.predict(range(1, 300))["2023-09-14"] == pytest.approx(180, abs=20)


def test_a_horizon_too_long_to_hold_out_does_not_cost_the_year():
    weeks = pd.date_range("2019-01-06", periods=312, freq="W")
    truth = pd.Series(100 + 30 * np.sin(2 * np.pi * weeks.dayofyear / 365.25), weeks)
    y = truth + np.random.default_rng(0).normal(0, 1, 312)
    forecast = forecaster(16).fit(y[:156], fh=range(1, 157)).predict()
    assert np.corrcoef(forecast[-52:], truth[-52:])[0, 1] > 0.95


def test_a_new_item_gets_the_season_of_the_panel_at_its_own_level():
    months = pd.period_range("2020-01", periods=42, freq="M")
    shape = np.array([0.6, 0.6, 0.8, 0.9, 1, 1.1, 1.1, 1, 0.9, 1, 1.5, 2.2])
    season, rng = pd.Series(shape[months.month - 1], months), np.random.default_rng(0)
    sold = {f"old{i}": (50 + 9 * i) * season[:36] * rng.normal(1, 0.03, 36) for i in range(8)}
    y = pd.concat(sold | {"new": 500 * season[33:36]}).to_frame("units")
    forecast = forecaster(None).fit(y, fh=range(1, 7)).predict().units
    np.testing.assert_allclose(forecast["new"], 500 * season[36:], rtol=0.1)


def test_an_update_follows_an_effect_that_changed_and_a_failed_one_does_not(monkeypatch, request):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"offer": 1.0 * (rng.random(500) < 0.3)})
    y = 100 + np.where(np.arange(500) < 300, 10, 25) * X.offer + rng.normal(0, 1, 500)
    fitted = forecaster(24, 6, non_negative=False).fit(y[:300], X[:300])

    def lift(estimator):
        ahead = [estimator.cutoff[0] + 1]
        on, off = (estimator.predict([1], pd.DataFrame({"offer": x}, ahead)) for x in (1.0, 0.0))
        return (on - off).item()

    before = lift(fitted)
    with monkeypatch.context() as patch:
        patch.setattr(data, "latest_cutoff", None)
        with pytest.raises(TypeError):
            fitted.update(y[300:450], X[300:450])
    assert lift(fitted) == before
    fitted.update(y[300:450], X[300:450])
    fitted = pickle.loads(pickle.dumps(fitted)).update(y[450:], X[450:])
    assert lift(fitted) == pytest.approx(25, abs=1.5)
    expect_miss(request, "10.7: the gain follows the few offers in a lookback of 24")
    assert before == pytest.approx(10, abs=0.5)
