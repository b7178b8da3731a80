"""Covariates that are text, and covariates that are missing in the forecast period."""

import copy
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from darts import TimeSeries
from darts.utils.data import SequentialTorchInferenceDataset

from knf_forecast import KNFForecaster, KNFModel, forecast
from tests.helpers import SILENT, forecaster, mae, model, ts, wave

RNG, DAYS = np.random.default_rng(0), pd.date_range("2024-01-01", periods=214)
WEATHER = pd.Series(RNG.choice(["sun", "cloud", "rain"], 214), DAYS)
# The heat is far above its mean by the end, so reading a missing value as the mean costs 50.
HEAT = pd.Series(20 * np.tanh(np.arange(214) / 60) ** 4 + RNG.normal(0, 1, 214), DAYS)
X = pd.DataFrame({"weather": WEATHER, "heat": HEAT})
EFFECT = WEATHER.map({"sun": 30, "cloud": 0, "rain": -30})
SALES = (100 + EFFECT + 6 * HEAT + RNG.normal(0, 1, 214)).rename("sales")
STEPS = range(1, 15)


@pytest.fixture(scope="module")
def fitted():
    return forecaster(28, 14).fit(SALES[:200], X[:200], fh=STEPS)


def test_text_has_its_effect_in_any_dtype_and_order_and_is_named_in_the_spectrum(fitted):
    expected = fitted.predict(X=X[200:])
    assert mae(SALES[200:], expected) < 3
    for dtype in ("category", "string"):
        other = X[200:].astype({"weather": dtype})[["heat", "weather"]]
        pd.testing.assert_series_equal(fitted.predict(X=other), expected)
    assert {"weather_rain", "weather_sun", "heat"} <= set(fitted.spectrum(X=X).to_frame()["name"])


def test_the_encoding_survives_saving_exporting_updating_and_tables(fitted):
    # These rows lack two of the three values, so an encoding learned from them would differ.
    sunny = X.assign(weather="sun")
    expected = fitted.predict(X=sunny[200:])
    pd.testing.assert_series_equal(
        pickle.loads(pickle.dumps(fitted)).predict(X=sunny[200:]), expected
    )
    fitted.export("model.json")
    exported = KNFForecaster.from_export("model.json")
    np.testing.assert_allclose(
        exported.fit(SALES[:200], X[:200]).predict(STEPS, sunny[200:]), expected
    )
    assert exported.fit(SALES[:200], sunny).predict(STEPS).notna().all()
    updated = copy.deepcopy(fitted).update(
        SALES[200:207], X[200:207].astype({"weather": "category"})
    )
    assert mae(SALES[207:], updated.predict(range(1, 8), X[207:])) < 3
    table, future = (
        one.rename_axis("day").reset_index() for one in (X[:200].join(SALES), sunny[200:])
    )
    from_table = forecast(table, 14, future=future, model=fitted, verbose=False)
    np.testing.assert_allclose(from_table["sales"], expected)


def test_a_new_value_has_an_effect_between_those_of_the_known_ones(fitted):
    with pytest.warns(UserWarning, match=r"'weather' of `X` has \['fog'\]"):
        foggy = fitted.predict(X=X[200:].assign(weather="fog"))
    assert mae((SALES - EFFECT)[200:], foggy) < 10


def test_a_panel_may_have_text():
    y, inputs = (pd.concat({"a": one[:40], "b": one[:30]}) for one in (SALES.to_frame(), X))
    with warnings.catch_warnings(action="ignore"):
        untrained = forecaster(12, 2, training="none").fit(y, inputs)
    assert len(untrained.predict([1], pd.concat({"a": X, "b": X}))) == 2


def test_text_among_numbers_is_still_refused(fitted):
    typo = X.astype({"heat": object})
    typo.loc["2024-01-03", "heat"] = "n/a"
    for call in (lambda: fitted.clone().fit(SALES, typo), lambda: fitted.predict(X=typo)):
        with pytest.raises(TypeError, match=r"Column 'heat' of `X`.*2024-01-03.*'n/a'"):
            call()


def test_a_missing_value_ahead_is_named_and_filled_with_the_recent_level(fitted):
    ahead = X[200:].assign(heat=HEAT[200:207])
    with pytest.warns(UserWarning, match="column 'heat' at 7 steps from 2024-07-26 to 2024-08-01"):
        result = fitted.predict(X=ahead)
    assert mae(SALES[207:], result[7:]) < 8
    with warnings.catch_warnings(action="error", category=UserWarning):
        np.testing.assert_allclose(fitted.predict(range(1, 8), ahead), result[:7], rtol=1e-6)
    with pytest.warns(UserWarning, match="'weather_sun' at 2024-07-19"):
        fitted.predict(STEPS, X[200:].assign(weather=WEATHER[201:]))


def test_darts_fills_a_gap_alike_in_any_batch_for_any_n_and_in_a_backtest(fitted):
    fitted.export("model.json")
    in_darts = KNFModel.from_export("model.json", pl_trainer_kwargs=SILENT)
    numbers = pd.get_dummies(X[["weather"]], dtype=float).assign(heat=HEAT[:195])
    future, series = TimeSeries.from_dataframe(numbers), TimeSeries.from_series(SALES)
    with pytest.warns(UserWarning, match="series 1 .* 'heat' at 14 steps from 2024-07-19"):
        _, in_batch = in_darts.predict(14, [series[:150], series[:200]], None, [future] * 2)
    assert mae(SALES[200:], in_batch.values()) < 10
    with pytest.warns(UserWarning, match="'heat' at 3 steps"):
        alone = in_darts.predict(3, series[:200], None, future)
    np.testing.assert_allclose(alone.values(), in_batch.values()[:3], rtol=1e-5)
    with pytest.warns(UserWarning, match="'heat'"):
        backtest = in_darts.historical_forecasts(series, None, future, start=200, retrain=False)
    np.testing.assert_allclose(backtest.values()[0], alone.values()[0], rtol=1e-5)
    lengths = {"input_chunk_length": 28, "output_chunk_length": 14}
    dataset = SequentialTorchInferenceDataset(series[:200], None, future, 3, **lengths)
    with pytest.warns(
        UserWarning, match="column 3 at step 1 of the forecast that starts at 2024-07-19"
    ):
        (from_dataset,) = in_darts.predict_from_dataset(3, dataset)
    np.testing.assert_allclose(from_dataset.values(), alone.values(), rtol=1e-5)


OFFER = 1.0 * (np.arange(124) % 5 == 1)


def shops(*static):
    """Series of which the first loses by an offer, and the others gain."""
    return [
        ts(wave(120, seed=seed) + (2 if seed else -2) * OFFER[:120]).with_static_covariates(
            pd.DataFrame([one])
        )
        for seed, one in enumerate(static)
    ]


def test_text_as_static_covariates_is_read_as_its_indicators_and_is_saved():
    offers = [ts(OFFER)] * 3

    def forecasts(fitted, series):
        return [one.values() for one in fitted.predict(4, series, None, offers[: len(series)])]

    text = shops(
        {"size": 1, "shop": "south"}, {"size": 2, "shop": "north"}, {"size": 2, "shop": "east"}
    )
    numbers = shops(
        {"size": 1, "north": 0, "south": 1},
        {"size": 2, "north": 1, "south": 0},
        {"size": 2, "north": np.nan, "south": np.nan},
    )
    by_text, by_numbers = (
        model(12, 4).fit(one[:2], future_covariates=offers[:2]) for one in (text, numbers)
    )
    expected = forecasts(by_numbers, numbers)
    renamed = text[0].with_static_covariates(pd.DataFrame([{"size": 1, "shop": "north"}]))
    assert mae(forecasts(by_text, [renamed]), expected[0]) > 1e-3
    by_text.save("model.pt")
    by_text.export("model.json")
    with_weights = model(12, 4)
    with_weights.load_weights("model.pt")
    for one in (
        by_text,
        KNFModel.load("model.pt"),
        KNFModel.from_export("model.json"),
        with_weights,
    ):
        with pytest.warns(UserWarning, match=r"'shop' of the static covariates has \['east'\]"):
            np.testing.assert_allclose(forecasts(one, text), expected, rtol=1e-6)
    with pytest.raises(TypeError, match=r"series 0 have text .* 'large'"):
        forecasts(by_text, shops({"size": "large", "shop": "north"}))


def test_a_new_word_has_the_mean_effect_of_the_known_ones():
    known = X[:200].replace("cloud", "rain")
    sales = SALES - 30 * (WEATHER == "cloud")
    fitted = forecaster(28, 14).fit(sales[:200], known, fh=STEPS)
    with pytest.warns(UserWarning, match="never saw"):
        snow = fitted.predict(X=X[200:].assign(weather="snow"))
    # The sun adds 30 and the rain takes 30 away.
    assert mae(100 + 6 * HEAT[200:], snow) < 3
