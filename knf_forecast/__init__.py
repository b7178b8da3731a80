"""The Koopman Neural Forecaster for darts and sktime."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from knf_forecast.adapters.darts.model import KNFModel
    from knf_forecast.adapters.sktime.forecaster import KNFForecaster
    from knf_forecast.analysis.diagnostics import diagnose
    from knf_forecast.evaluation.comparison import compare
    from knf_forecast.forecasting.api import forecast
    from knf_forecast.forecasting.plots import plot_forecast

__version__ = "0.4.0"
__all__ = ["KNFForecaster", "KNFModel", "compare", "diagnose", "forecast", "plot_forecast"]

# Imported on first use, so that one framework's users do not load the other.
_MODULES = {
    "KNFModel": "adapters.darts.model",
    "KNFForecaster": "adapters.sktime.forecaster",
    "compare": "evaluation.comparison",
    "diagnose": "analysis.diagnostics",
    "forecast": "forecasting.api",
    "plot_forecast": "forecasting.plots",
}


def __getattr__(name: str) -> Any:
    """Import a public name when it is first asked for."""
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
