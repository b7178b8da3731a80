"""Draw the airline series' Koopman modes and the Nile's shift score, as two PNG files."""

import matplotlib.pyplot as plt
import pandas as pd
from sktime.datasets import load_airline
from statsmodels.datasets import nile

from knf_forecast import KNFForecaster, diagnose

airline = KNFForecaster(random_state=0).fit(load_airline())
spectrum = airline.spectrum()
print(spectrum.to_frame().head(4).round(3))
spectrum.plot().savefig("spectrum.png", dpi=100)

table = nile.load_pandas().data
flow = pd.Series(table["volume"].to_numpy(), table["year"].astype(int), name="flow")
print(diagnose(flow).round(3).to_string())
# The first fifth of the record shows what is normal, and sets the lookback.
score = KNFForecaster(random_state=0).fit(flow.iloc[:20]).shift_score(flow)
for first, last in [(1890, 1898), (1899, 1908), (1909, 1970)]:
    print(f"The highest shift score from {first} to {last} is {score.loc[first:last].max():.1f}")

figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(9, 4.5), layout="constrained")
top.plot(flow, color="black")
top.set(title="The Nile at Aswan; the dotted line marks the fall after 1898", ylabel="annual flow")
bottom.plot(score, color="#D55E00")
bottom.set(xlabel="year", ylabel="shift score")
for axes in (top, bottom):
    axes.axvline(1898.5, color="0.5", linestyle=":")
figure.savefig("shift.png", dpi=100)
