"""`spectrum` and `shift_score` explain each series of a panel as they would explain it alone."""

import numpy as np
import pandas as pd
import pytest

from tests.helpers import forecaster, model, ts, wave

DAYS = pd.date_range("2024-01-01", periods=60, name="day")
SHOPS = {
    "north": pd.DataFrame({"sales": wave(60, 7)}, DAYS),
    "south": pd.DataFrame({"sales": wave(50, 5)}, DAYS[:50]),
}


@pytest.fixture(scope="module")
def fitted():
    return forecaster(training="none").fit(pd.concat(SHOPS, names=["shop"]))


def test_a_panel_has_a_spectrum_for_each_name(fitted):
    spectra = fitted.spectrum()
    assert list(spectra) == list(SHOPS)
    for name, period in (("north", 7), ("south", 5)):
        frame = spectra[name].to_frame()
        assert frame["period"][np.isfinite(frame["period"])].iloc[0] == pytest.approx(period, 0.05)
        pd.testing.assert_frame_equal(frame, fitted.spectrum(name).to_frame())
        assert spectra[name].lookback.total.index[-1] == SHOPS[name].index[-1]


def test_a_panels_scores_are_indexed_as_the_panel_is(fitted):
    scores = fitted.shift_score()
    assert scores.index.names == ["shop", "day"]
    for name, shop in SHOPS.items():
        pd.testing.assert_series_equal(scores[name], fitted.shift_score(shop), check_freq=False)


def test_a_series_shorter_than_the_lookback_does_not_stop_the_others(fitted):
    panel = pd.concat(SHOPS | {"new": SHOPS["north"][-5:]}, names=["shop"])
    with pytest.warns(UserWarning, match="series 'new' has only 5"):
        scores = fitted.shift_score(panel)
    assert scores["new"].isna().all() and scores["north"].notna().all()
    with pytest.raises(ValueError, match="full lookback of 24 steps"):
        fitted.shift_score(SHOPS["north"][-5:])


def test_an_unknown_name_is_refused_with_the_known_ones(fitted):
    with pytest.raises(ValueError, match=r"no series 'east'.*'north', 'south'"):
        fitted.spectrum("east")


def test_darts_gives_a_list_for_a_list():
    series = [ts(shop) for shop in SHOPS.values()]
    fitted = model(training="none").fit(series)
    assert fitted.shift_score(series) == [fitted.shift_score(one) for one in series]
    totals = [spectrum.forecast.total.values() for spectrum in fitted.spectrum(series)]
    forecasts = [forecast.values() for forecast in fitted.predict(12, series)]
    np.testing.assert_allclose(totals, forecasts, atol=1e-4)
