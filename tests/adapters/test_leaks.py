"""Nothing that a window may not read changes a weight, a statistic or a forecast.

Each test does the same thing twice, the second time with the forbidden rows spoilt.
"""

import numpy as np
import pandas as pd
import pytest
from darts import TimeSeries
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

from tests.helpers import fingerprint, forecaster, model, ts, wave, weights

LENGTH, LOOKBACK, HORIZON = 190, 12, 4
KINDS = st.sets(st.sampled_from(["past", "future", "static"]))
CASES = {"seed": st.integers(0, 999), "cut": st.integers(120, 160), "dated": st.booleans()}


def twins(seed, dated, **spoilt_from):
    """A table, and its copy with each named column spoilt from a row on."""
    rng = np.random.default_rng(seed)
    lead, flag = rng.standard_normal(LENGTH + 3), (rng.random(LENGTH) < 0.2) * 1.0
    target = wave(LENGTH, 7, seed=seed) + lead[:-3] + 3 * flag
    index = pd.date_range("2021-03-01", periods=LENGTH) if dated else pd.RangeIndex(LENGTH)
    clean = pd.DataFrame({"y": target, "past": lead[3:], "future": flag}, index)
    spoilt = clean.copy()
    for name, row in spoilt_from.items():
        spoilt.loc[index[row:], name] = rng.normal(-100, 30, LENGTH - row)
    return clean, spoilt


def in_darts(table, kinds):
    series = {name: TimeSeries.from_series(table[name]) for name in table}
    static = pd.Series({"size": 2.0}) if "static" in kinds else None
    covariates = {f"{kind}_covariates": series[kind] for kind in kinds - {"static"}}
    return series["y"].with_static_covariates(static), covariates


@settings(max_examples=4, phases=[Phase.explicit, Phase.generate])
@example(kinds={"past"}, shift=2, seed=0, cut=120, dated=False)
@given(kinds=KINDS, shift=st.sampled_from([0, 2]), **CASES)
def test_a_darts_fit_reads_no_covariate_beyond_its_windows(seed, cut, dated, kinds, shift):
    def fit(table):
        series, covariates = in_darts(table, kinds)
        new = model(LOOKBACK, HORIZON, output_chunk_shift=shift, max_steps=2, batch_size=8)
        return new.fit(series[:cut], **covariates)

    clean, beyond_series = map(fit, twins(seed, dated, past=cut, future=cut))
    assert fingerprint(clean) == fingerprint(beyond_series)
    # The operator is fitted on single steps, and so up to the series' end. The network's newest
    # window has its origin a horizon before that, and past covariates stop there.
    if "past" in kinds:
        beyond_origin = fit(twins(seed, dated, past=cut - HORIZON - shift)[1])
        np.testing.assert_array_equal(weights(clean), weights(beyond_origin))


@settings(max_examples=6)
@given(kinds=KINDS, retrain=st.booleans(), steps=st.integers(1, 9), **CASES)
def test_a_backtest_reads_nothing_after_its_origin(seed, cut, dated, kinds, retrain, steps):
    forecasts = []
    for table in twins(seed, dated, y=cut, past=cut, future=cut + steps):
        series, covariates = in_darts(table, kinds)
        fitted = model(LOOKBACK, HORIZON, max_steps=2, batch_size=8)
        if not retrain:
            fitted.fit(series[:100], **covariates)
        options = {"start_format": "position", "stride": LENGTH, "last_points_only": False}
        (forecast,) = fitted.historical_forecasts(
            series, **covariates, start=cut, forecast_horizon=steps, retrain=retrain, **options
        )
        forecasts.append(forecast.values())
    np.testing.assert_array_equal(*forecasts)


@settings(max_examples=4)
@given(new=st.integers(1, 9), **CASES)
@pytest.mark.slow
def test_an_sktime_fit_and_update_read_no_input_beyond_their_rows(seed, cut, dated, new):
    def results(table):
        y, inputs = table["y"], table[["future"]]
        fitted = forecaster(None, HORIZON, max_steps=2, batch_size=8)
        fitted.fit(y.iloc[: cut - new], inputs).update(y.iloc[cut - new : cut], inputs)
        return fingerprint(fitted), fitted.predict_interval([1, 2]).to_numpy().tolist()

    clean, later = map(results, twins(seed, dated, y=cut, future=cut + 2))
    assert clean == later
    assert clean[0] == results(twins(seed, dated, future=cut)[1])[0]


def test_rows_before_the_oldest_window_are_not_read():
    clean, spoilt = twins(0, True)
    spoilt.iloc[:50] = 1e3
    saved = []
    for table in (clean, spoilt):
        series, covariates = in_darts(table, {"past", "future"})
        fitted = model(LOOKBACK, HORIZON, max_steps=8)
        saved.append(fingerprint(fitted.fit(series, **covariates, max_samples_per_ts=120)))
    assert saved[0] == saved[1]


@pytest.mark.parametrize("framework", ["darts", "sktime"])
def test_a_covariate_that_never_varied_in_training_has_no_effect(framework):
    flag = np.r_[np.zeros(200), np.ones(6)]
    if framework == "darts":
        fitted = model(max_steps=16).fit(ts(wave(200)), future_covariates=ts(flag))
        both = [fitted.predict(6, future_covariates=ts(x)).values() for x in (flag, 0 * flag)]
    else:
        fitted = forecaster(max_steps=16).fit(pd.Series(wave(200)), pd.DataFrame(flag))
        both = [fitted.predict(range(1, 7), pd.DataFrame(x)) for x in (flag, 0 * flag)]
    np.testing.assert_array_equal(*both)
