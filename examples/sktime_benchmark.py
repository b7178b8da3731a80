"""Benchmark KNF in sktime beside VARIMA and a random forest, on US macroeconomic series."""

import numpy as np
import pandas as pd
from sktime.benchmarking.forecasting import ForecastingBenchmark
from sktime.datasets import load_macroeconomic
from sktime.performance_metrics.forecasting import MeanAbsoluteError
from sktime.split import ExpandingWindowSplitter
from sktime.transformations.series.difference import Differencer

from knf_forecast import KNFForecaster, baselines


def log_output() -> pd.DataFrame:
    return np.log(load_macroeconomic()[["realgdp", "realcons"]])


benchmark = ForecastingBenchmark()
benchmark.add_estimator(KNFForecaster(random_state=0, verbose=False), "KNF")
benchmark.add_estimator(baselines.sktime_varima(channels=2), "VARIMA")
benchmark.add_estimator(Differencer() * baselines.sktime_random_forest(8, random_state=0), "Forest")
folds = ExpandingWindowSplitter(fh=[1, 2, 3, 4], initial_window=140, step_length=20)
benchmark.add_task(log_output, folds, [MeanAbsoluteError()])
print(benchmark.run().set_index("model_id")["MeanAbsoluteError_mean"])
