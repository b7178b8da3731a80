"""Models that earlier releases saved forecast as they did, through the public API alone."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.saved.make_more import FORECASTS

SAVED = Path(__file__).parents[1] / "saved"
PICKLED = ("float64", "monthly", "monthly distribution")


@pytest.mark.parametrize(
    ("version", "name"), [(version, name) for version in FORECASTS for name in FORECASTS[version]]
)
def test_an_old_model_gives_its_recorded_forecast(version, name):
    is_export = name == "dates" if version == 2 else name not in PICKLED
    if pd.__version__ < "3" and not is_export:
        pytest.skip("pandas 2 cannot read the saved series, which pandas 3 pickled")
    folder = SAVED / f"format-{version}" / "more"
    recorded = np.array(json.loads((folder / "forecasts.json").read_text())[name])
    forecast = np.asarray(FORECASTS[version][name](folder))
    assert forecast.shape == recorded.shape
    np.testing.assert_allclose(forecast, recorded, rtol=1e-4, atol=1e-3, equal_nan=False)
