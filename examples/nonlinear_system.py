"""Recover the Koopman eigenvalues of the paper's two-variable system.

    x1' = -0.1 x1,    x2' = -(x2 - x1^2)

The span of x1, x2 and x1^2 is invariant, with eigenvalues -0.1, -1 and -0.2.
"""

import numpy as np
from darts import TimeSeries

from knf_forecast import KNFModel

STEP = 0.5
POWERS = ["x", "x^2", "x^3", "x^4"]
DICTIONARIES = {"D1": [POWERS[:2], POWERS[:1]], "D2": POWERS[:2], "D3": POWERS[:3], "D4": POWERS}


def trajectories(count: int, seed: int) -> list[TimeSeries]:
    """Exact solutions from initial values in [-1, 1]^2."""
    time, found = STEP * np.arange(16), []
    for a, b in np.random.default_rng(seed).uniform(-1, 1, (count, 2)):
        x1 = a * np.exp(-0.1 * time)
        x2 = 1.25 * x1**2 + (b - 1.25 * a**2) * np.exp(-time)
        found.append(TimeSeries.from_values(np.c_[x1, x2], columns=["x1", "x2"]))
    return found


def fit(dictionary: str) -> KNFModel:
    """The global operator alone, with constant coefficients and a linear decoder."""
    architecture = {
        "measurements": DICTIONARIES[dictionary],
        "local_operator": False,
        "feedback": False,
        "interactions": False,
        "scaling": "none",
        "hidden_layers": 0,
    }
    model = KNFModel(
        input_chunk_length=2,
        output_chunk_length=4,
        segment_length=1,
        preset="paper",
        architecture=architecture,
        n_epochs=120,
        batch_size=66,
        optimizer_kwargs={"lr": 0.03, "weight_decay": 0.0},
        random_state=0,
    )
    return model.fit(trajectories(36, seed=0), verbose=False)


def score(model: KNFModel) -> tuple[float, np.ndarray]:
    """The error from unseen initial values, and the eigenvalues in continuous time."""
    unseen = trajectories(20, seed=1)
    forecasts = model.predict(14, [series[:2] for series in unseen])
    errors = [f.values() - series.values()[2:] for f, series in zip(forecasts, unseen, strict=True)]
    rates = np.log(abs(np.linalg.eigvals(model.spectrum(unseen[0]).matrix()))) / STEP
    return float(np.abs(errors).mean()), np.sort(rates)


if __name__ == "__main__":
    for name in DICTIONARIES:
        error, rates = score(fit(name))
        print(f"{name}: mean error {error:.4f}, eigenvalues {rates.round(3)}")
