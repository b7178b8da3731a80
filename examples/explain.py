"""Draw the airline series' components and modes, and a changing cycle's shift score."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sktime.datasets import load_airline

from knf_forecast import KNFForecaster, diagnose

airline = KNFForecaster(random_state=0).fit(load_airline())
spectrum = airline.spectrum()
print(spectrum.to_frame().head(4).round(3))
spectrum.plot_components().savefig("components.png", dpi=100)
spectrum.plot(n_modes=2).savefig("spectrum.png", dpi=100)
print(diagnose(load_airline()).round(3).to_string())

# The period falls from 20 to 12 at step 250, and the noise triples at step 450.
time = np.arange(600)
phase = 2 * np.pi * np.where(time < 250, 1 / 20, 1 / 12).cumsum()
noise = np.where(time < 450, 0.1, 0.3) * np.random.default_rng(0).normal(size=600)
signal = pd.Series(np.sin(phase) + noise)
score = KNFForecaster(60, random_state=0).fit(signal[:200]).shift_score(signal)
for first, last in [(59, 249), (250, 449), (450, 599)]:
    print(f"The highest shift score from {first} to {last} is {score.loc[first:last].max():.1f}")

figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(9, 4.5), layout="constrained")
top.plot(signal, color="black")
top.set(title="A cycle that speeds up, and later grows noisy", ylabel="signal")
bottom.plot(score, color="#D55E00")
bottom.set(xlabel="step", ylabel="shift score")
for axes in (top, bottom):
    for change in (250, 450):
        axes.axvline(change, color="0.5", linestyle=":")
figure.savefig("shift.png", dpi=100)
