"""The state and the helpers that the parts of `KNFModel` share."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import wraps
from typing import Any

from darts.models.forecasting.torch_forecasting_model import MixedCovariatesTorchModel

from knf_forecast.adapters.darts.module import KNFModule
from knf_forecast.adapters.darts.series import Many, columns_of, to_records
from knf_forecast.adapters.darts.static import static_columns
from knf_forecast.core.config import Config, Layout
from knf_forecast.core.data.columns import check_columns
from knf_forecast.core.data.panel import Panel
from knf_forecast.core.data.record import Record
from knf_forecast.core.model.model import Model
from knf_forecast.core.randomness import private_generator
from knf_forecast.fitting.trainer import for_one_device, quiet
from knf_forecast.persistence import formats, models
from knf_forecast.tables import categories


def isolated(method: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap one of darts' methods so that other threads wait for it, and Lightning keeps quiet."""

    @wraps(method)
    def call(self: "KNFBase", *args: Any, **kwargs: Any) -> Any:
        with private_generator(), quiet(not self.model_params.get("show_warnings")):
            return method(self, *args, **kwargs)

    return call


def by_name(method: Callable[..., Any], *args: Any, **kwargs: Any) -> dict[str, Any]:
    """Return every argument of a call of `method` by its name, with the defaults filled in."""
    call = inspect.signature(method).bind(*args, **kwargs)
    call.apply_defaults()
    return dict(call.arguments)


class KNFBase(MixedCovariatesTorchModel):
    """A darts model that holds a Koopman network."""

    # Set by darts, which ships no types.
    model: Any
    trainer: Any
    train_sample: Any
    pl_module_params: dict[str, Any]
    trainer_params: dict[str, Any]
    # After distributed training: this process's device, and whether it is the one to write files.
    _device: str | None = None
    _writes = True
    _settings: dict[str, Any]  # the configuration as plain data, which darts' safe loader accepts
    _columns: dict[str, list[str]]  # the column names that the model was fitted on
    # How the static covariates that are text are encoded, as plain data. Old models have none.
    _static_categories: Sequence[dict[str, Any]] = ()

    def _verify_static_covariates(self, static_covariates: Any) -> None:
        """Accept text, which darts would refuse, since `_records` encodes it."""

    def _records(self, series: Many, ahead: int = 0, **aligned: Many | None) -> list[Record]:
        """Return `to_records` of the series, with any static covariates that the model reads."""
        encodings = categories.from_state(self._static_categories)
        return to_records(series, self.uses_static_covariates, ahead, encodings, **aligned)

    def _to_panel(self, series: Many, past: Many | None, future: Many | None, steps: int) -> Panel:
        """Return series to forecast `steps` from as a panel, if they have the fitted columns."""
        check_columns(self._columns, columns_of(series, past, future))
        if self._network().config.layout.static:
            check_columns(self._columns, static_columns(series), renaming=True)
        ahead = self.output_chunk_shift + steps
        return Panel(self._records(series, ahead, past=past, future=future), least=1)

    def _local_trainer(self, verbose: bool | None = None) -> Any:
        """Return a trainer with which this process forecasts or saves on its own."""
        options = for_one_device(self.trainer_params, self._device)
        options["enable_progress_bar"] |= bool(verbose)
        with quiet():
            return self._init_trainer(options, 1)

    @property
    def _picks_lengths(self) -> bool:
        """Return whether the lookback is still to be picked from the data."""
        return self.model is None and self.model_params["input_chunk_length"] is None

    def _set_lengths(self, config: Config) -> None:
        """Adopt the chunk lengths of `config`, which were picked or were loaded."""
        chunks = {"input_chunk_length": config.lookback, "output_chunk_length": config.horizon}
        lengths = {
            name: getattr(config, name) for name in ("lookback", "horizon", "memory", "segment")
        }
        self._settings = replace(models.read_config(self._settings), **lengths).to_dict()
        self.pl_module_params = self.pl_module_params | chunks

    def _config(self, layout: Layout) -> Config:
        """Return the network's configuration, for data with the columns of `layout`."""
        config = (
            models.read_config(self._settings) if self.model is None else self.model.network.config
        )
        return replace(config, layout=layout)

    def _module(self, saved_config: dict[str, Any]) -> KNFModule:
        """Return a new Lightning module, with a network of random weights."""
        return KNFModule(saved_config, formats.FORMAT_VERSION, **self.pl_module_params)

    def _hold(self, network: Model) -> None:
        """Make a loaded network this model's, inside a new Lightning module."""
        with private_generator():
            self.model = self._module(network.saved_config()).to(network.dtype)
        self.model.network = network

    def _network(self) -> Model:
        """Return the fitted network, or raise an error if there is none."""
        if self.model is None or not self._fit_called:
            raise ValueError("The model must be fitted first.")
        return self.model.network
