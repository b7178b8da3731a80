"""Backtest KNF in darts on monthly CO2 at Mauna Loa, gaps and all."""

from darts import TimeSeries
from darts.metrics import mae
from darts.models import NaiveSeasonal
from statsmodels.datasets import co2

from knf_forecast import KNFModel

series = TimeSeries.from_dataframe(co2.load_pandas().data.resample("MS").mean())
start = len(series) - 120
folds = {"start": start, "forecast_horizon": 12, "stride": 12, "metric": mae}

model = KNFModel(output_chunk_length=12, random_state=0)
model.fit(series[:start])
print(f"MAE of KNF:            {model.backtest(series, retrain=False, **folds):.2f} ppm")
print(f"MAE of seasonal naive: {NaiveSeasonal(12).backtest(series, **folds):.2f} ppm")
