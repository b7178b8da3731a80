"""Measure how time and memory grow with the data.

Each size runs in a process of its own, so that its peak memory is not that of an earlier one.
"""

import json
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np


class Size(NamedTuple):
    """The dimensions of a panel of random walks, and of its forecast."""

    series: int = 1000
    length: int = 200
    channels: int = 1
    horizon: int = 12
    future_covariates: int = 0


CASES = {
    "1,000 series of 200 points, horizon 12": Size(),
    "10 times the series": Size(series=10_000),
    "10 times the length": Size(length=2000),
    "10 times the channels": Size(channels=10),
    "10 times the horizon": Size(horizon=120),
    "3 covariates": Size(future_covariates=3),
    "30 covariates": Size(future_covariates=30),
    "100,000 series": Size(series=100_000),
}


def measure(case: str) -> dict[str, float]:
    """Return the seconds to fit for 200 steps and to predict, and the peak memory, of one case."""
    command = [sys.executable, "-m", __name__, *map(str, CASES[case])]
    return json.loads(subprocess.run(command, check=True, capture_output=True, text=True).stdout)


def _peak_memory() -> float:
    """Return this process's peak memory in GB."""
    # On Linux, `getrusage` would report the parent's peak if that is higher.
    if sys.platform == "linux":
        kibibytes = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
        return kibibytes * 1024 / 1e9
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def _fit_and_predict(size: Size) -> dict[str, float]:
    """Time a fit and a forecast in this process."""
    from knf_forecast import KNFModel
    from knf_forecast.benchmark.contenders import SILENT, to_series

    shape = (size.series, size.length, size.channels)
    series = to_series(list(np.random.default_rng(0).standard_normal(shape).cumsum(1)))
    covariates = None
    if size.future_covariates:
        shape = (size.series, size.length + size.horizon, size.future_covariates)
        covariates = to_series(list(np.random.default_rng(1).standard_normal(shape)))
    start = time.perf_counter()
    model = KNFModel(48, size.horizon, max_steps=200, pl_trainer_kwargs=SILENT)
    model.fit(series, future_covariates=covariates)
    fitted = time.perf_counter()
    model.predict(size.horizon, series, future_covariates=covariates)
    return {
        "fit (s)": fitted - start,
        "predict (s)": time.perf_counter() - fitted,
        "peak memory (GB)": _peak_memory(),
    }


if __name__ == "__main__":
    print(json.dumps(_fit_and_predict(Size(*map(int, sys.argv[1:])))))
