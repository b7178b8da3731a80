"""The Koopman Neural Forecaster for darts and sktime."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from knf_forecast.adapters.darts.model import KNFModel
    from knf_forecast.adapters.sktime.forecaster import KNFForecaster
    from knf_forecast.analysis.diagnostics import diagnose
    from knf_forecast.baselines.comparison import compare

__version__ = "0.1.0"
__all__ = ["KNFForecaster", "KNFModel", "compare", "diagnose"]

# Imported on first use, so that one framework's users do not load the other.
_MODULES = {
    "KNFModel": "adapters.darts.model",
    "KNFForecaster": "adapters.sktime.forecaster",
    "compare": "baselines.comparison",
    "diagnose": "analysis.diagnostics",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
