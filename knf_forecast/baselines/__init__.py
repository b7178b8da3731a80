"""The paper's baselines and other rivals of KNF, configured and ready to fit.

Each function imports its framework when called. Further keywords go to the model's constructor.
"Temporal bundling" is the paper's term for forecasting several steps in one prediction.
"""

from typing import Any

__all__ = [
    "beam_search", "dlinear", "fedformer", "lem", "linear_map", "mlp", "mlp_revin", "nbeats",
    "nhits", "random_forest", "sktime_random_forest", "sktime_varima", "tide", "varima",
]  # fmt: skip

# A small forest, whose trees each see a third of the lags at a split, so that it fits quickly.
_FOREST = {"n_estimators": 50, "min_samples_leaf": 3, "max_features": 0.33}


def varima(channels: int, p: int = 2, d: int = 1, **kwargs: Any) -> Any:
    """Return darts' VARIMA without moving-average terms, or its ARIMA for one channel."""
    from darts.models import ARIMA, VARIMA

    model_class = ARIMA if channels == 1 else VARIMA
    return model_class(p=p, d=d, **{"q": 0, **kwargs})


def random_forest(input_chunk_length: int, output_chunk_length: int, **kwargs: Any) -> Any:
    """Return darts' random forest, which forecasts `output_chunk_length` steps at once."""
    from darts.models import RandomForestModel

    options = _FOREST | kwargs
    return RandomForestModel(input_chunk_length, output_chunk_length=output_chunk_length, **options)


def linear_map(input_chunk_length: int, output_chunk_length: int, **kwargs: Any) -> Any:
    """Return a least-squares regression from the lookback to every step of the output chunk."""
    from darts.models import LinearRegressionModel

    return LinearRegressionModel(
        input_chunk_length, output_chunk_length=output_chunk_length, **kwargs
    )


def sktime_varima(channels: int, p: int = 2, d: int = 1, **kwargs: Any) -> Any:
    """Return sktime's VARMAX after `d` differences, or its SARIMAX for one channel."""
    from sktime.forecasting.sarimax import SARIMAX
    from sktime.forecasting.varmax import VARMAX
    from sktime.transformations.series.difference import Differencer

    if channels == 1:
        return SARIMAX(order=(p, d, 0), **kwargs)
    model = VARMAX(order=(p, 0), **kwargs)
    return Differencer([1] * d) * model if d else model


def sktime_random_forest(input_chunk_length: int, **kwargs: Any) -> Any:
    """Return a random forest for sktime that forecasts all steps at once, so `fit` needs `fh`."""
    from sklearn.ensemble import RandomForestRegressor
    from sktime.forecasting.compose import make_reduction

    forest = RandomForestRegressor(**_FOREST | kwargs)
    return make_reduction(forest, strategy="multioutput", window_length=input_chunk_length)


def mlp(input_chunk_length: int, **kwargs: Any) -> Any:
    """Return the paper's plain MLP, which forecasts step by step and needs scaled series."""
    from knf_forecast.baselines.networks import MLPModel

    options = _with_defaults({"use_reversible_instance_norm": False} | kwargs)
    return MLPModel(input_chunk_length, 1, **options)


def mlp_revin(input_chunk_length: int, output_chunk_length: int, **kwargs: Any) -> Any:
    """Return the MLP with reversible instance normalisation (RevIN) and temporal bundling."""
    from knf_forecast.baselines.networks import MLPModel

    return MLPModel(input_chunk_length, output_chunk_length, **_with_defaults(kwargs))


def lem(input_chunk_length: int, output_chunk_length: int, **kwargs: Any) -> Any:
    """Return one layer of Long Expressive Memory (Rusch et al., 2022), with a linear head."""
    from knf_forecast.baselines.networks import LEMModel

    return LEMModel(input_chunk_length, output_chunk_length, **_with_defaults(kwargs))


def beam_search(lags: int = 4, **kwargs: Any) -> Any:
    """Return Variational Beam Search (Li et al., 2021) over a Bayesian linear autoregression."""
    from knf_forecast.baselines.online import BeamSearchModel

    return BeamSearchModel(lags, **kwargs)


def nbeats(input_chunk_length: int, output_chunk_length: int, **kwargs: Any) -> Any:
    """Return darts' generic N-BEATS with 4 stacks, since its default 30 barely train on a CPU."""
    from darts.models import NBEATSModel

    return NBEATSModel(
        input_chunk_length, output_chunk_length, **_with_defaults({"num_stacks": 4} | kwargs)
    )


def nhits(input_chunk_length: int, output_chunk_length: int, **kwargs: Any) -> Any:
    """Return darts' NHiTS at its default size."""
    from darts.models import NHiTSModel

    return NHiTSModel(input_chunk_length, output_chunk_length, **_with_defaults(kwargs))


def tide(input_chunk_length: int, output_chunk_length: int, **kwargs: Any) -> Any:
    """Return darts' TiDE at its default size."""
    from darts.models import TiDEModel

    return TiDEModel(input_chunk_length, output_chunk_length, **_with_defaults(kwargs))


def dlinear(input_chunk_length: int, output_chunk_length: int, **kwargs: Any) -> Any:
    """Return darts' DLinear."""
    from darts.models import DLinearModel

    return DLinearModel(input_chunk_length, output_chunk_length, **_with_defaults(kwargs))


def fedformer(
    input_chunk_length: int, output_chunk_length: int, hidden_size: int = 32, **kwargs: Any
) -> Any:
    """Return a small FEDformer from neuralforecast, which forecasts each channel separately.

    It needs the `fedformer` extra.
    """
    try:
        import neuralforecast  # noqa: F401
    except ImportError as error:
        raise ImportError(
            "FEDformer needs the `fedformer` extra: pip install neuralforecast"
        ) from error
    from darts.models import NeuralForecastModel

    size = {
        "hidden_size": hidden_size,
        "conv_hidden_size": hidden_size,
        "modes": 16,
        "encoder_layers": 1,
    }
    options = _with_defaults({"model_kwargs": size, "batch_size": 64} | kwargs)
    return NeuralForecastModel(
        input_chunk_length, output_chunk_length, model="FEDformer", **options
    )


def _with_defaults(given: dict[str, Any]) -> dict[str, Any]:
    """Fill in the options that the networks share: L1 loss, RevIN, the paper preset's batches."""
    from torch.nn import L1Loss

    from knf_forecast.core.training.plan import BATCH_ROWS

    shared = {"loss_fn": L1Loss(), "use_reversible_instance_norm": True, "batch_size": BATCH_ROWS}
    return shared | given
