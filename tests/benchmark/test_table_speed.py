"""The benchmark of `forecast` scores each row against its own series, whatever their order."""

import numpy as np
import pandas as pd

from knf_forecast.benchmark import table_speed


def test_the_scores_are_those_of_a_seasonal_naive_forecast_worked_out_by_hand(monkeypatch):
    def seasonal_naive(table):
        last = table[table["ds"] > table["ds"].max() - pd.Timedelta(days=14)]
        ahead = last.assign(ds=last["ds"] + pd.Timedelta(days=14), lo=last["y"] - 2, hi=np.inf)
        return ahead.sample(frac=1, random_state=0)

    monkeypatch.setattr(table_speed, "_knf", lambda: seasonal_naive)
    monkeypatch.setattr(table_speed, "_BATCH_SERIES", 20)
    counts = np.concatenate([table_speed._draw_counts(first, 30) for first in (0, 20)])
    changes = counts[:, 200:] - counts[:, 186:200]
    scores = table_speed.measure("KNF", 30)
    assert np.isclose(scores["MAE"], abs(changes).mean())
    assert np.isclose(scores["80% cover"], (changes >= -2).mean())
