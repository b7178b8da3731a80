"""A date's forecast, and a set of dates' joint distribution, whatever else was asked for."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from tests.helpers import forecaster, panel_of, walk, wave

STEPS = [-2, -1, 0, 1, 2, 6]
DRAWS = 3000


@pytest.fixture(scope="module")
def whole():
    panel = panel_of([50 + walk(120, seed) for seed in range(3)])
    return forecaster(training="none").fit(panel).predict_proba(STEPS)


@pytest.mark.parametrize(
    "rows", [range(18), [5, 17], [3, 9, 4, 10, 5], [5, 3, 4], [17, 0, 16, 1, 2, 15], [4, 4]]
)
def test_any_rows_in_any_order_have_the_copula_of_the_whole(whole, rows):
    rows = np.array(rows)
    share, clock = whole.parameters[rows, 0, -2:].T
    loadings = whole.loadings[whole.series[rows], 0]
    series, is_ahead = rows // len(STEPS), np.array(STEPS)[rows % len(STEPS)] > 0
    one_path = (series[:, None] == series) & is_ahead[:, None] & is_ahead
    within_path = np.sqrt(share[:, None] * share) * np.exp(-np.abs(clock[:, None] - clock))
    # Between series, the first step is correlated exactly as the errors were.
    expected = np.where(series[:, None] == series, one_path * within_path, np.nan)
    expected[rows[:, None] == rows] = 1
    first_step = np.array(STEPS)[rows % len(STEPS)] == 1
    between = first_step[:, None] & first_step & (series[:, None] != series)
    lasting = np.sqrt(share[:, None] * share) + np.sqrt((1 - share[:, None]) * (1 - share))
    expected[between] = (loadings @ loadings.T * lasting)[between]
    np.random.seed(0)  # noqa: NPY002
    draws = whole.iloc[rows].sample(DRAWS).to_numpy().reshape(DRAWS, -1)
    scores = norm.ppf((draws.argsort(0).argsort(0) + 0.5) / DRAWS)
    known = ~np.isnan(expected)
    np.testing.assert_allclose(np.corrcoef(scores.T)[known], expected[known], atol=0.07)
    below_median = draws < whole.quantile([0.5]).to_numpy()[rows, 0]
    np.testing.assert_allclose(below_median.mean(0), 0.5, atol=0.04)


def test_only_rows_without_a_forecast_are_nan():
    fitted = forecaster(training="none").fit(panel_of([wave(30), wave(20)]))
    steps = range(-29, 4)
    point, distribution = fitted.predict(steps), fitted.predict_proba(steps)
    assert point.isna().sum().item() == 1 + 11
    known = point.fillna(10.0)
    for found in (distribution.sample(), distribution.cdf(known), distribution.pdf(known)):
        np.testing.assert_array_equal(found.isna(), point.isna())


@pytest.mark.parametrize("method", ["predict", "predict_quantiles", "predict_var"])
def test_a_forecast_does_not_depend_on_the_other_steps_asked_for(method):
    days = pd.date_range("2022-01-01", periods=300)
    X = pd.DataFrame({"price": np.random.default_rng(0).normal(size=300)}, days)
    y = pd.DataFrame({"a": wave(200), "b": walk(200)}, days[:200]) + X[:200].to_numpy()
    y.iloc[140:180, 0] = np.nan
    y.iloc[100:170, 1] = np.nan
    predict = getattr(forecaster(24, 6, max_steps=2).fit(y, X[:200]), method)
    together = predict(list(range(-199, 101)), X)
    for step in (-198, -60, -29, -19, -5, 0, 1, 7, 40):
        np.testing.assert_allclose(predict([step], X), together.iloc[[step + 199]], rtol=1e-3)
