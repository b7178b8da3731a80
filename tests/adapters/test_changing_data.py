"""A model that was fitted once follows data that changes afterwards, without another fit."""

from copy import deepcopy

import numpy as np
import pandas as pd
import pytest

from tests.helpers import forecaster, mae, panel_of
from tests.shortfalls import expect_miss

FITTED = 500
DAYS = pd.date_range("2021-01-04", periods=FITTED + 84)
WEEK = np.array([10, 12, 12, 10, 5, -25, -30])[DAYS.dayofweek]
RNG = np.random.default_rng(0)
NOISE = RNG.normal(0, 3, len(DAYS))
X = pd.DataFrame({"offer": RNG.random(len(DAYS)) < 0.2, "sun": RNG.random(len(DAYS))}, DAYS) * 1.0
STEADY = 100 + WEEK + 60 * X["offer"]


@pytest.fixture(scope="module")
def fitted():
    return forecaster(96, 14).fit((STEADY + NOISE)[:FITTED], X[:FITTED], fh=range(1, 15))


def after(fitted, y):
    """Return a copy of the forecaster that has been given ten more weeks of `y`."""
    new = slice(FITTED, -14)
    return deepcopy(fitted).update(y[new], X[new], update_params=False)


def effect_of(column, forecaster):
    on, off = (forecaster.predict(X=X[-14:].assign(**{column: value})) for value in (1.0, 0.0))
    return (on - off).mean()


@pytest.mark.parametrize("lift", [0, 15, 60, 120])
def test_an_offers_effect_fades_holds_or_grows_as_the_lookback_shows(fitted, lift):
    y = 100 + WEEK + lift * X["offer"] + NOISE
    assert effect_of("offer", after(fitted, y)) == pytest.approx(lift, abs=4 + 0.1 * lift)


def test_a_covariate_that_begins_to_matter_gets_an_effect(fitted):
    assert abs(effect_of("sun", after(fitted, STEADY + NOISE))) < 4
    changed = after(fitted, STEADY - 30 * X["sun"] + NOISE)
    assert effect_of("sun", changed) == pytest.approx(-30, abs=6)


@pytest.mark.parametrize("lookback", [168, None])
def test_a_week_of_hours_is_enough_to_find_an_effect_that_is_new(lookback, request):
    hours, rng = pd.date_range("2022-05-02", periods=24 * 68, freq="h"), np.random.default_rng(1)
    daylight = np.clip(-np.cos(2 * np.pi * hours.hour / 24), 0, None)
    sun = pd.DataFrame({"sun": daylight * rng.uniform(0.1, 1, 68).repeat(24)}, hours)
    y = 80 + 12 * np.sin(2 * np.pi * hours.hour / 24) + pd.Series(rng.normal(size=24 * 68), hours)
    change = 24 * 60
    y[change:] -= 25 * sun["sun"][change:]
    subject = forecaster(lookback, 24).fit(y[:change], sun[:change], fh=range(1, 25))
    subject.update(y[change:-24], sun[change:-24], update_params=False)
    clear, dark = (subject.predict(X=sun[-24:].assign(sun=v * daylight[-24:])) for v in (1, 0))
    at_noon = (clear - dark).iloc[12]
    assert at_noon < 0
    if lookback is None:
        expect_miss(request, "-3.7: most of the lookback is from before the change")
    assert at_noon == pytest.approx(-25, rel=0.2)


def test_an_offer_that_is_long_dead_has_no_effect_after_an_update():
    y = 100 + WEEK + 60 * X["offer"] * (np.arange(len(DAYS)) < 150) + NOISE
    updated = forecaster(24, 7).fit(y[:150], X[:150], fh=range(1, 15))
    assert abs(effect_of("offer", updated.update(y[150:-14], X[150:-14]))) < 10


@pytest.mark.parametrize("factor", [0.2, 3])
def test_every_effect_follows_a_collapse_or_a_boom(fitted, factor):
    forecast = after(fitted, factor * (STEADY + NOISE)).predict(X=X[-14:])
    assert mae(factor * STEADY[-14:], forecast) < 0.04 * factor * 100


def test_a_new_week_replaces_the_one_that_was_fitted(fitted):
    truth = STEADY - WEEK + np.roll(WEEK, 3)
    assert mae(truth[-14:], after(fitted, truth + NOISE).predict(X=X[-14:])) < 4


def test_intervals_widen_while_forecasts_miss_and_then_narrow_again(fitted):
    def width(noisy_days):
        noise = NOISE.copy()
        noise[noisy_days] *= 4
        band = after(fitted, STEADY + noise).predict_interval(X=X[-14:], coverage=0.8)
        return (band.iloc[:, 1] - band.iloc[:, 0]).mean()

    # The noise alone needs 2 * 1.28 * 3.
    assert 6 < width(slice(0)) < 12
    assert width(slice(-28, -14)) > 2 * width(slice(0))
    assert width(slice(FITTED, FITTED + 14)) < 0.7 * width(slice(-28, -14))


def test_each_item_of_a_panel_answers_a_price_cut_in_its_own_way():
    rng = np.random.default_rng(1)
    lifts = np.array([1.0, 1.9, 1.0])
    cuts = rng.random((3, 307)) < 0.1
    cuts[:, 300:] = np.arange(7) == 3
    units = 100 * lifts[:, None] ** cuts * rng.normal(1, 0.04, cuts.shape)
    prices = panel_of(10.0 - 2 * cuts).add_prefix("price")
    past = prices.index.get_level_values("time") < 300
    model = forecaster(96, 7).fit(panel_of(units[:, :300]), prices[past], fh=range(1, 8))
    forecast = model.predict(X=prices[~past]).to_numpy().reshape(3, 7)
    np.testing.assert_allclose(forecast[:, 3] / forecast[:, 1], lifts, rtol=0.12)


def test_a_forecast_after_a_change_is_the_start_of_a_longer_one(fitted):
    changed = after(fitted, STEADY - WEEK + np.roll(WEEK, 3) + NOISE)
    long = changed.predict_quantiles(range(1, 15), X[-14:], alpha=[0.1, 0.5])
    short = changed.predict_quantiles([1, 2], X[-14:-12], alpha=[0.1, 0.5])
    np.testing.assert_allclose(short, long[:2], rtol=1e-4)
