"""Save, load and export a `KNFForecaster`."""

import pickle
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self
from zipfile import ZipFile

import knf_forecast
from knf_forecast.adapters.sktime.archives import read_archive, write_archive
from knf_forecast.adapters.sktime.base import KNFBase
from knf_forecast.adapters.sktime.training import UNUSED_WITHOUT_TRAINING
from knf_forecast.core.data.columns import expected_columns
from knf_forecast.core.data.history import History
from knf_forecast.fitting.start import warn_of_unused
from knf_forecast.persistence import formats, models
from knf_forecast.persistence.estimators import current_sktime_state
from knf_forecast.tables.roles import listed
from knf_forecast.tables.time_grid import TimeGrid


class SavingHooks(KNFBase):
    """The part of `KNFForecaster` that writes and reads files and pickles."""

    def export(self, path: str | Path) -> None:
        """Write the network as `path` (.json) and a .safetensors file, for either estimator."""
        self.check_is_fitted()
        if self._writes:
            columns = expected_columns(self._history.column_names())
            notes = {"columns": columns, "categories": self._categories}
            models.write_export(path, self._network, notes)

    @classmethod
    def from_export(cls, path: str | Path, **kwargs: Any) -> Self:
        """Return a pretrained forecaster with the network that either estimator's `export` wrote.

        `kwargs` go to the constructor, which gets the lengths and the architecture from the export.
        `fit` then only takes in the series to forecast, unless `training="auto"` is among them.
        """
        network, notes = models.read_export(path)
        config = network.config
        if config.shift or config.layout.static:
            raise ValueError(
                f"{path} uses `output_chunk_shift` or static covariates, which sktime cannot "
                "supply. Load it with `KNFModel.from_export`."
            )
        if len(listed(kwargs.get("past_covariates"))) != config.layout.past:
            raise ValueError(
                f"{path} has {config.layout.past} past covariate(s). Name those columns of `X` "
                "in `past_covariates`, in the order of the fit."
            )
        forecaster: Any = cls(**config.arguments(kwargs), **{"training": "none", **kwargs})
        if forecaster.training == "none":
            warn_of_unused(**{name: kwargs.get(name) for name in UNUSED_WITHOUT_TRAINING})
        # This is the state that `pretrain` would have left.
        pretrained = {
            "pretrained_": models.to_state(network),
            "pretrained_columns_": notes.get("columns", {}),
            "pretrained_categories_": notes.get("categories", ()),
        }
        vars(forecaster).update(pretrained, _pretrained_attrs=list(pretrained))
        forecaster._state = "pretrained"
        return forecaster

    def save(self, path: str | Path | None = None, serialization_format: str = "pickle") -> Any:
        """Save to `path` + ".zip", or to memory without one. A failure keeps an earlier file."""
        if serialization_format == "pickle" and self.architecture:
            _check_functions_pickle(self.architecture)
        serial = super().save(None, serialization_format)
        if path is None:
            return serial
        if not self._writes:
            return None
        target = Path(f"{path}.zip")
        # A subclass may be one that only cloudpickle can name.
        write_archive(target, serial[1], knf_forecast.KNFForecaster.load_from_path)
        return ZipFile(target)

    @classmethod
    def load_from_path(cls, serial: str | Path, trusted: bool = False) -> Any:
        """Return the forecaster in the .zip file `serial`, or name the file if it is damaged.

        Only with `trusted=True` does it unpickle classes or functions of your own, such as
        callbacks, and so run whatever code the file names.
        """
        return read_archive(Path(serial), trusted)

    def __getstate__(self) -> dict[str, Any]:
        """Return the attributes to pickle, with the network and the history as plain data."""
        state = {name: value for name, value in vars(self).items() if name != "_writes"}
        if "_history" in state:
            state["_network"] = models.to_state(self._network)
            state["_history"] = self._history.to_state()
        return state | formats.version_stamp()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore the attributes that this release or an earlier one pickled."""
        state = current_sktime_state(state)
        self.__dict__.update(state)
        if "_history" in state:
            self._network = models.from_state(state["_network"])
            self._history = History.from_state(state["_history"], TimeGrid)


def _check_functions_pickle(architecture: Mapping[str, Any]) -> None:
    """Raise an error if pickle cannot hold one of the user's measurement functions."""
    try:
        pickle.dumps(architecture)
    except (pickle.PicklingError, AttributeError) as error:
        raise ValueError(
            f"The file cannot hold one of your own `measurements`: {error}. Define it in a "
            "module, or pass serialization_format='cloudpickle'."
        ) from error
