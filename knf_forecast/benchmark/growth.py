"""How time and memory grow with the data. Each size runs in a process of its own."""

import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

# Series, length, channels, horizon, and any future covariates.
_BASE = (1000, 200, 1, 12)
CASES = {
    "1,000 series of 200 points, horizon 12": _BASE,
    "10 times the series": (10_000, 200, 1, 12),
    "10 times the length": (1000, 2000, 1, 12),
    "10 times the channels": (1000, 200, 10, 12),
    "10 times the horizon": (1000, 200, 1, 120),
    "3 covariates": (1000, 200, 1, 12, 3),
    "30 covariates": (1000, 200, 1, 12, 30),
    "100,000 series": (100_000, 200, 1, 12),
}


def measure(case: str) -> dict[str, float]:
    """Seconds to fit for 200 steps and to predict, and the process's peak memory."""
    command = [sys.executable, "-m", __name__, *map(str, CASES[case])]
    return json.loads(subprocess.run(command, check=True, capture_output=True, text=True).stdout)


def _peak_memory() -> float:
    """In GB. On Linux `getrusage` would report the parent's peak if that is higher."""
    if sys.platform == "linux":
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def _work(
    count: int, length: int, channels: int, horizon: int, columns: int = 0
) -> dict[str, float]:
    from knf_forecast import KNFModel
    from knf_forecast.benchmark.contenders import SILENT, to_series

    series = to_series(
        list(np.random.default_rng(0).standard_normal((count, length, channels)).cumsum(1))
    )
    inputs = np.random.default_rng(1).standard_normal(
        (count * bool(columns), length + horizon, columns)
    )
    known = to_series(list(inputs)) or None
    start = time.perf_counter()
    model = KNFModel(48, horizon, max_steps=200, pl_trainer_kwargs=SILENT).fit(
        series, future_covariates=known
    )
    fitted = time.perf_counter()
    model.predict(horizon, series, future_covariates=known)
    return {
        "fit (s)": fitted - start,
        "predict (s)": time.perf_counter() - fitted,
        "peak memory (GB)": _peak_memory(),
    }


if __name__ == "__main__":
    print(json.dumps(_work(*map(int, sys.argv[1:]))))
