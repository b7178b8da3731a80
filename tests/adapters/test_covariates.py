"""Covariates and other channels."""

import numpy as np
import pandas as pd
import pytest
from darts import TimeSeries
from darts.metrics import mae as darts_mae
from darts.utils.data import SequentialTorchTrainingDataset

from tests.helpers import forecaster, mae, model, ts, walk, wave
from tests.shortfalls import expect_miss, missed

RNG = np.random.default_rng(0)
PROMOTIONS = (RNG.random(1200) < 0.15).astype(float)
NOISE = RNG.standard_normal(1200)
SALES = wave(1200, period=7, noise=0.2, slope=0.002) + 5 * PROMOTIONS
# What regression finds does not depend on the gradient steps, which take most of the time.
QUICK = {"max_steps": 1}


def backtest(values, lookback=28, horizon=7, column=0, options=None, **covariates):
    """The error over the last 200 steps of a model fitted on those before."""
    series = ts(values)
    fitted = model(lookback, horizon, **QUICK | (options or {})).fit(series[:-200], **covariates)
    forecasts = fitted.historical_forecasts(
        series,
        start=len(series) - 200,
        forecast_horizon=horizon,
        retrain=False,
        last_points_only=False,
        **covariates,
    )
    return np.mean(
        [mae(series[f.time_index].values()[:, column], f.values()[:, column]) for f in forecasts]
    )


def test_a_known_input_halves_the_error_and_a_noise_input_costs_little():
    without = backtest(SALES)
    assert backtest(SALES, future_covariates=ts(PROMOTIONS)) < 0.5 * without
    base = SALES - 5 * PROMOTIONS
    plain = backtest(base)
    assert backtest(base, past_covariates=ts(NOISE)) < 1.05 * plain
    assert backtest(base, future_covariates=ts(NOISE)) < 1.05 * plain


def test_sktime_x_halves_the_error_and_is_matched_by_name():
    y, inputs = pd.Series(SALES), pd.DataFrame({"promotion": PROMOTIONS, "noise": NOISE})
    fitted, steps = forecaster(28, 7, **QUICK).fit(y[:1000], inputs[:1000]), range(1, 41)
    forecast = fitted.predict(steps, inputs[1000:1040])
    assert mae(y[1000:1040], forecast) < 0.5 * mae(
        y[1000:1040], forecaster(28, 7, **QUICK).fit(y[:1000]).predict(steps)
    )
    pd.testing.assert_series_equal(fitted.predict(steps, inputs[["noise", "promotion"]]), forecast)
    with pytest.raises(ValueError, match="needs it for the series up to 1039"):
        fitted.predict(steps, inputs[:1020])
    with pytest.raises(ValueError, match="fitted on"):
        fitted.predict(steps, inputs.rename(columns={"noise": "price"}))


def test_a_known_input_is_sized_to_each_series_of_a_mixed_panel():
    sizes = [1, 30, 1000]
    series, inputs = [ts(size * SALES[:400]) for size in sizes], [ts(PROMOTIONS)] * 3
    forecasts = (
        model(42, 14, **QUICK)
        .fit(series, future_covariates=inputs)
        .predict(14, series, future_covariates=inputs)
    )
    assert PROMOTIONS[400:414].any()
    for size, forecast in zip(sizes, forecasts, strict=True):
        assert mae(SALES[400:414], forecast.values() / size) < 0.45


@pytest.mark.parametrize("leader", [np.r_[NOISE, NOISE[:5]], walk(1205)], ids=["noise", "walk"])
def test_a_follower_is_read_from_its_leader(leader):
    pair = np.c_[leader[5:], leader[:-5]]
    alone = backtest(pair, 24, 5, 1, {"architecture": {"cross_channel": False}})
    assert backtest(pair, 24, 5, 1) < 0.5 * alone
    assert backtest(pair[:, 1], 24, 5, past_covariates=ts(pair[:, 0])) < 0.5 * alone


@pytest.mark.parametrize("size", [2, 4, 12])
def test_a_covariates_wild_spell_is_not_amplified(size):
    fitted = model(24, 5, **QUICK).fit(ts(NOISE[:400]), past_covariates=ts(NOISE[5:405]))
    series, lead = ts(size * NOISE[400:600]), ts(size * NOISE[405:605])
    options = {"forecast_horizon": 5, "stride": 5, "retrain": False, "metric": darts_mae}
    untrained = model(24, 5, training="none").fit(series).backtest(series, **options)
    assert fitted.backtest(series, past_covariates=lead, **options) < 1.02 * untrained


def test_a_covariates_effect_grows_in_proportion_during_a_wild_spell():
    fitted = model(24, 5).fit(ts(NOISE[:400]), past_covariates=ts(NOISE[5:405]))
    wild, wilder = (
        fitted.predict(5, ts(size * NOISE[400:440]), past_covariates=ts(size * NOISE[405:445]))
        for size in (4, 12)
    )
    assert mae(wild.values() / 4, wilder.values() / 12) < 0.05


@pytest.mark.slow
def test_hundreds_of_channels_are_forecast_well_and_learn_from_each_other():
    values = np.array([wave(104, period=6 + i % 7, seed=i) for i in range(321)]).T
    forecast = model(36, 4, **QUICK).fit(ts(values[:100])).predict(4)
    assert mae(values[100:], forecast.values()) < 0.15
    # Twenty noisy copies of a leader, and twenty of what it was four steps before.
    shocks = 0.1 * np.random.default_rng(1).standard_normal((600, 40))
    values = np.repeat(np.c_[NOISE[4:604], NOISE[:600]], 20, axis=1) + shocks
    assert backtest(values, 12, 4, 39) < 0.5 * mae(NOISE, 0)


def test_nothing_after_the_origin_is_read_from_the_target_or_a_past_covariate():
    target, covariate = NOISE[:200].copy(), NOISE[4:204].copy()
    fitted = model(24, 4, n_epochs=1).fit(ts(target[:150]), past_covariates=ts(covariate))

    def from_150():
        options = {
            "start": 150,
            "forecast_horizon": 11,
            "retrain": False,
            "last_points_only": False,
        }
        return fitted.historical_forecasts(ts(target), ts(covariate), **options)[0].values()

    before = from_150()
    target[150:], covariate[150:] = 1e3, -1e3
    np.testing.assert_array_equal(from_150(), before)
    covariate[149] += 3
    assert not np.array_equal(from_150(), before)


@missed("1.46: the network reads no static covariate, so the two forecasts are equal")
def test_a_static_covariate_tells_apart_series_with_the_same_past():
    def series(sign, length):
        values = np.r_[NOISE[:12], 2.0 * sign * np.ones(4)][:length]
        return ts(values, static_covariates=pd.Series({"sign": float(sign)}))

    fitted = model(12, 4).fit([series(sign, 16) for sign in (1, -1)] * 60, max_samples_per_ts=1)
    up, down = fitted.predict(4, [series(1, 12), series(-1, 12)])
    assert mae(up.values(), 2) < 0.5 and mae(down.values(), -2) < 0.5


def saturday(index):
    return index.dayofweek == 5


def test_add_encoders_supplies_a_cycle_longer_than_the_lookback():
    days = pd.date_range("2020-01-06", periods=420)
    series = TimeSeries.from_series(
        pd.Series(4.0 * (days.dayofweek == 5) + 0.2 * NOISE[:420], days)
    )
    encoders = {"custom": {"future": [saturday]}, "cyclic": {"past": ["month"]}}
    forecast = model(4, 7, add_encoders=encoders).fit(series[:-7]).predict(7)
    assert mae(series.values()[-7:], forecast.values()) < 0.4


def test_covariates_that_stop_short_are_refused_with_the_range_needed():
    fitted = model(max_steps=1).fit(ts(SALES[:100]), future_covariates=ts(PROMOTIONS[:105]))
    with pytest.raises(ValueError, match="`future_covariates` of series 0 must cover 97 to 111"):
        fitted.predict(12)


@pytest.mark.slow
def test_a_closure_that_was_flagged_three_times_is_forecast():
    days, week = pd.date_range("2020-01-01", "2023-12-31"), np.array([10, 9, 9, 10, 12, 15, 7])
    inputs = pd.DataFrame({"closed": 1.0 * ((days.month == 12) & (days.day == 25))}, days)
    y = (10 * week[days.weekday] + 5 * np.resize(NOISE, len(days))) * (1 - inputs["closed"])
    # Without dates, so that only the flag can tell.
    y, inputs = y.reset_index(drop=True), inputs.reset_index(drop=True)
    forecast = forecaster(None, **QUICK).fit(y[:-28], inputs, fh=range(1, 29)).predict(X=inputs)
    assert forecast.iloc[-7] < 8 and mae(y[-28:], forecast) < 6


def test_a_curved_effect_that_multiplies_and_depends_on_the_hour_is_learned():
    hours = pd.date_range("2023-01-01", periods=1200, freq="h")
    heat = np.convolve(np.r_[NOISE, NOISE[:3]], np.full(4, 0.5), "valid")
    awake = 1 - np.cos(2 * np.pi * hours.hour.to_numpy() / 24)
    clean = 100 * np.exp(0.3 * awake + 0.1 * awake * abs(heat) + 0.0005 * np.arange(1200))
    y, inputs = pd.Series(clean + NOISE[::-1], hours), pd.DataFrame({"heat": heat}, hours)
    with_heat, without = (
        forecaster(72, 24, **QUICK).fit(y[:-48], x).predict(range(1, 49), x) for x in (inputs, None)
    )
    assert mae(clean[-48:], with_heat) < 0.35 * mae(clean[-48:], without)


@pytest.mark.parametrize("options", [{"preset": "paper", "max_steps": 24}, {"n_epochs": 1}])
def test_the_paper_preset_and_counted_epochs_learn_a_known_input_too(options):
    fitted = model(28, 7, **options).fit(ts(SALES[:400]), future_covariates=ts(PROMOTIONS))
    on, off = (
        fitted.predict(7, future_covariates=ts(np.r_[PROMOTIONS[:400], np.full(7, flag)]))
        for flag in (1, 0)
    )
    np.testing.assert_allclose((on - off).values(), 5, rtol=0.15)


def test_darts_own_dataset_teaches_both_kinds_of_covariate():
    target = NOISE[:600] + 5 * PROMOTIONS[:600]
    given = {"past_covariates": ts(NOISE[4:604]), "future_covariates": ts(PROMOTIONS)}
    lengths = {"input_chunk_length": 12, "output_chunk_length": 4}
    dataset = SequentialTorchTrainingDataset(ts(target[:500]), **given, **lengths)
    fitted = model(12, 4, n_epochs=1).fit_from_dataset(dataset)
    assert mae(target[550:554], fitted.predict(4, ts(target[:550]), **given).values()) < 0.5 * mae(
        NOISE, 0
    )


def test_a_negative_value_in_the_newest_rows_does_not_switch_a_promotion_off():
    sales = 40 * (1 + PROMOTIONS[:600]) * np.exp(0.1 * NOISE[:600]) * np.linspace(0.5, 1, 600)
    sales[595] = -1
    X = pd.DataFrame({"promotion": np.r_[PROMOTIONS[:600], 0, 1]})
    fitted = forecaster(96, 2).fit(pd.Series(sales), X[:600], fh=[1, 2])
    usual, promoted = fitted.predict(X=X[600:])
    assert promoted - usual == pytest.approx(40, rel=0.35)


def test_validation_and_static_covariates_in_another_order_are_refused():
    def with_static(names):
        return ts(wave(60)).with_static_covariates(pd.DataFrame([[1.0, 2.0]], columns=names))

    series = with_static(["size", "age"])
    with pytest.raises(ValueError, match=r"`static_covariates` has the columns \['age', 'size'\]"):
        model(training="none").fit(series).predict(3, with_static(["age", "size"]))
    known = ts(np.c_[NOISE, PROMOTIONS], columns=["a", "b"])
    swapped = {"val_series": series, "val_future_covariates": known[["b", "a"]]}
    with pytest.raises(ValueError, match=r"has the columns \['b', 'a'\]"):
        model(max_steps=1).fit(series, future_covariates=known, **swapped)


def test_a_change_is_put_down_to_the_right_one_of_two_unnamed_covariates(request):
    past, future, noise = np.random.default_rng(3).normal(size=(3, 420))
    time = np.arange(420)
    values = 5 * np.sin(2 * np.pi * time / 7) + 2 * future + np.where(time < 250, 1, 6) * past
    fitted = model(28, 7, training="none").fit(ts((values + noise)[:400]), ts(past), ts(future))
    *others, event = fitted.changes().to_dict("records")
    assert (event["kind"], event["size"]) == ("effect: 0 (past)", pytest.approx(5, abs=0.5))
    expect_miss(request, "There is a false alarm of size 0.45 at step 68")
    assert not others


def test_the_spectrum_explains_the_forecast_when_a_covariate_is_missing_within_the_shift():
    price = np.repeat(NOISE[:64], 5)
    price[296:] = 2.5
    series = ts((wave(320) + 6 * price + 4 * np.roll(price, 1))[:300])
    fitted = model(28, 7, output_chunk_shift=3)
    fitted.fit(series, future_covariates=ts(price))
    price[298:303] = np.nan
    gappy = {"future_covariates": ts(price)}
    explained = fitted.spectrum(component=np.int64(0), **gappy).forecast.total
    np.testing.assert_allclose(explained.values(), fitted.predict(7, **gappy).values(), 1e-5)


@pytest.mark.parametrize("effect", [20, -20])
def test_a_rare_effect_on_a_signed_series_goes_far_beyond_the_lookbacks_range(effect):
    flag = 1.0 * (np.arange(506) % 60 == 22)
    values = np.random.default_rng(0).standard_normal(506) + effect * flag
    fitted = model(24, 6).fit(ts(values[:500]), future_covariates=ts(flag))
    np.testing.assert_allclose(fitted.predict(6).values()[:, 0], effect * flag[500:], atol=3)
