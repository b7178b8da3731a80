"""The large pretrained rivals, which are fitted to no set. Each forecasts one target's deciles."""

from functools import cache
from typing import Any

import numpy as np

from knf_forecast.benchmark.extras import import_extra
from knf_forecast.benchmark.metrics import DECILES
from knf_forecast.benchmark.protocol import Task

# Both read this many of the newest rows, which keeps their time on a CPU within bounds.
CONTEXT = 1024


def chronos2(task: Task, seed: int = 0) -> np.ndarray:
    """Forecast with Amazon's Chronos-2, given every covariate."""

    def by_name(values: np.ndarray, first_column: int) -> dict[str, np.ndarray]:
        # These are copies, because torch warns of read-only arrays.
        return {str(n): values[:, n].copy() for n in range(first_column, values.shape[1])}

    requests = []
    for (number, row), context in zip(task.origins, task.contexts, strict=True):
        request: dict[str, Any] = {"target": context[-CONTEXT:, 0].copy()}
        # Chronos-2 calls the history of every covariate, known or not, a past covariate.
        if past := by_name(context[-CONTEXT:], task.targets):
            request["past_covariates"] = past
        if task.known:
            future = task.series[number][row : row + task.horizon]
            request["future_covariates"] = by_name(future, task.known_columns.start)
        requests.append(request)
    deciles, _ = _load_chronos2().predict_quantiles(
        requests, prediction_length=task.horizon, quantile_levels=list(DECILES), batch_size=32
    )
    return np.reshape([np.asarray(forecast) for forecast in deciles], (*task.truth.shape, -1))


def timesfm(task: Task, seed: int = 0) -> np.ndarray:
    """Forecast with Google's TimesFM-2.5, set up as on its model card. It reads no covariates."""
    library = import_extra("timesfm", extra="timesfm", needed_for="TimesFM-2.5")
    histories = [values[-CONTEXT:, 0] for values in task.contexts]
    settings = library.ForecastConfig(
        max_context=max(map(len, histories)),
        max_horizon=task.horizon,
        per_core_batch_size=8,
        normalize_inputs=True,
        use_continuous_quantile_head=True,
        force_flip_invariance=True,
        infer_is_positive=True,
        fix_quantile_crossing=True,
    )
    model = _load_timesfm(library)
    model.compile(settings)
    _, mean_and_deciles = model.forecast(task.horizon, histories)
    return mean_and_deciles[:, :, None, 1:]


@cache
def _load_chronos2() -> Any:
    """Load Chronos-2 from Hugging Face, once for all sets."""
    chronos = import_extra("chronos", extra="chronos", needed_for="Chronos-2")
    return chronos.Chronos2Pipeline.from_pretrained("amazon/chronos-2", device_map="cpu")


@cache
def _load_timesfm(library: Any) -> Any:
    """Load TimesFM-2.5 from Hugging Face, once for all sets."""
    name = "google/timesfm-2.5-200m-pytorch"
    return library.TimesFM_2p5_200M_torch.from_pretrained(name, torch_compile=False)
