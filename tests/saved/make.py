"""Write the folder for the current format version: `python -m tests.saved.make`.

Run it once, when a format version is introduced. It refuses to overwrite a released one.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from knf_forecast.core.storage import FORMAT_VERSION
from tests.helpers import forecaster, model, ts, walk, wave

folder = Path(__file__).parent / f"format-{FORMAT_VERSION}"
folder.mkdir()
values = np.c_[wave(40), walk(40)]
values[33, 0] = np.nan
frame = pd.DataFrame(values, pd.period_range("2020-01", periods=40, freq="M"), ["0", "1"])
tiny = {"training": "scratch", "max_steps": 40, "architecture": {"hidden_size": 4}}

darts = model(12, 4, ensemble_size=2, work_dir="darts_logs", model_name="saved", **tiny)
darts.fit(ts(values), past_covariates=ts(walk(40, 1)), future_covariates=ts(walk(60, 2)))
recorded = {"series": values.tolist(), "darts": darts.predict(15).values().tolist()}
darts.save(folder / "darts.pt")
for name, preset in (("sktime", "default"), ("sktime-paper", "paper")):
    fitted = forecaster(12, 4, preset=preset, **tiny).fit(frame)
    fitted.save(folder / name)
    recorded[name] = fitted.predict_quantiles(range(1, 16), alpha=[0.1, 0.5]).to_numpy().tolist()
    if preset == "default":
        fitted.export(folder / "export.json")
(folder / "forecasts.json").write_text(json.dumps(recorded) + "\n")
