"""Backtest KNF beside VARIMA and a random forest, on five columns of US macroeconomic data.

Each model is fitted again every two years from 1989, and forecasts the next four quarters.
"""

import numpy as np
import pandas as pd
from darts import TimeSeries
from statsmodels.datasets import macrodata

from knf_forecast import KNFModel, baselines

table = macrodata.load_pandas().data
columns = 100 * np.log(table[["realgdp", "realcons", "realinv", "realdpi"]])
columns = columns.assign(unemp=table["unemp"])
series = TimeSeries.from_dataframe(columns.set_axis(pd.date_range("1959", periods=203, freq="QS")))


def knf(past: TimeSeries) -> np.ndarray:
    return KNFModel(random_state=0).fit(past, verbose=False).predict(4, verbose=False).values()


def varima(past: TimeSeries) -> np.ndarray:
    return baselines.varima(past.n_components, p=1).fit(past).predict(4).values()


def forest(past: TimeSeries) -> np.ndarray:
    """A tree cannot follow a trend, so the forest forecasts the steps."""
    steps = baselines.random_forest(4, 4, random_state=0).fit(past.diff()).predict(4)
    return past.values()[-1] + steps.values().cumsum(0)


errors = {
    name: np.mean(
        [abs(model(series[:o]) - series.values()[o : o + 4]) for o in range(120, 200, 8)], (0, 1)
    )
    for name, model in {"KNF": knf, "VARIMA": varima, "Forest": forest}.items()
}
print(pd.DataFrame(errors, series.components).round(2))
print(KNFModel(random_state=0).fit(series, verbose=False).spectrum(component="realinv"))
