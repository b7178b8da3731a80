"""Forecast the last two years of the airline series, and save the plot as demo.png."""

import matplotlib.pyplot as plt
from darts import TimeSeries
from darts.metrics import smape
from darts.models import NaiveSeasonal
from darts.utils.likelihood_models import QuantileRegression
from sktime.datasets import load_airline

from knf_forecast import KNFModel

series = TimeSeries.from_series(load_airline().to_timestamp())
train, test = series[:-24], series[-24:]

deciles = QuantileRegression([0.1, 0.5, 0.9])
model = KNFModel(likelihood=deciles, random_state=0).fit(train)
low, median, high = model.predict(24, predict_likelihood_parameters=True).values().T

print(f"sMAPE of KNF:            {smape(test, test.with_values(median[:, None])):5.2f}")
print(f"sMAPE of the last value: {smape(test, NaiveSeasonal().fit(train).predict(24)):5.2f}")

figure, axes = plt.subplots(figsize=(9, 4), layout="constrained")
axes.plot(series.time_index, series.values(), color="black", label="passengers")
axes.plot(test.time_index, median, color="#0072B2", label="KNF")
axes.fill_between(test.time_index, low, high, color="#0072B2", alpha=0.2, label="80% interval")
axes.set_ylabel("thousands a month")
axes.legend(frameon=False)
figure.savefig("demo.png", dpi=120)
print("Saved demo.png")
