"""How `KNFModel` is saved, copied and exported."""

import os
import tempfile
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from darts.models.forecasting.torch_forecasting_model import (
    MixedCovariatesTorchModel,
    TorchForecastingModel,
)
from darts.utils.data.torch_datasets.utils import TorchTrainingSample

from knf_forecast.adapters.darts_module import KNFModule
from knf_forecast.adapters.lightning import is_main_process, quiet
from knf_forecast.core.config import Config
from knf_forecast.core.network import KoopmanNetwork
from knf_forecast.core.storage import FORMAT_VERSION, check_version, write_together

_SINGLE_DEVICE = {"strategy": "auto", "num_nodes": 1, "devices": 1}


class SavedKNF(MixedCovariatesTorchModel):
    """darts' persistence, with the weights kept through pickle and through a second save."""

    model: Any
    trainer: Any
    train_sample: Any
    pl_module_params: dict[str, Any]

    def _module(self, config: Config) -> KNFModule:
        return KNFModule(
            config=config.to_dict(), format_version=FORMAT_VERSION, **self.pl_module_params
        )

    def _network(self) -> KoopmanNetwork:
        if self.model is None or not self._fit_called:
            raise ValueError("The model must be fitted first.")
        return self.model.network

    def _local_trainer(self) -> Any:
        """A silent trainer on one device: after distributed training, each rank works alone."""
        options = {**self.trainer_params, **_SINGLE_DEVICE}
        if isinstance(devices := self.trainer_params.get("devices"), list):
            options["devices"] = devices[:1]
        options |= {"callbacks": [], "logger": False, "enable_checkpointing": False}
        options |= {"enable_progress_bar": False, "enable_model_summary": False}
        with quiet():
            return self._init_trainer(options, 1)

    def _adopt(self, network: KoopmanNetwork) -> None:
        """Become a fitted model around `network`."""
        config, layout = network.config, network.config.layout
        shapes = {
            "past_target": (config.lookback, layout.channels),
            "future_target": (config.horizon, layout.channels),
            "past_covariates": (config.lookback, layout.past),
            "historic_future_covariates": (config.lookback, layout.future),
            "future_covariates": (config.horizon, layout.future),
            "static_covariates": (1, layout.static),
        }
        self.train_sample = TorchTrainingSample(
            **{n: np.zeros(s) for n, s in shapes.items() if s[1]}
        )
        self.pl_module_params["train_sample_shape"] = self.train_sample.sample_shapes()
        self._rebuild(config, network.state_dict())
        self._module_path, self._module_name = KNFModule.__module__, KNFModule.__name__
        self.output_dim, self._fit_called = layout.channels, True
        self.encoders = self.initialize_encoders()
        self._update_covariates_use()

    def _rebuild(self, config: Config, weights: dict[str, Any]) -> None:
        with torch.random.fork_rng(devices=[]):
            self.model = self._module(config).to(weights["calibration"].dtype)
        self.model.network.load_state_dict(weights)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__() | {"format_version": FORMAT_VERSION}
        if self.model is not None:
            network = self.model.network
            state["network"] = network.config.to_dict(), dict(network.state_dict())
        return state

    def __setstate__(self, d: dict[str, Any]) -> None:
        check_version(d.pop("format_version", None), "This saved KNFModel")
        network = d.pop("network", None)
        super().__setstate__(d)
        if network is not None:
            self._rebuild(Config.from_dict(network[0]), network[1])

    def save(self, path: str | Path | None = None, clean: bool = False) -> None:
        """Write `path` and `path + ".ckpt"`, from the main process alone.

        A failure loses nothing.
        """
        if not is_main_process():
            return
        path = Path(self._default_save_path() + ".pt" if path is None else path)
        if self.model is not None and self.trainer is None and not self.load_ckpt_path:
            self.trainer = self._local_trainer()
        if self.trainer is not None and self.trainer.model is None:
            self.trainer.strategy.connect(self.model)
        with tempfile.TemporaryDirectory() as folder, quiet():
            super().save(os.path.join(folder, path.name), clean)
            write_together({path.with_name(p.name): p.read_bytes() for p in Path(folder).iterdir()})

    @staticmethod
    def load(
        path: str | Path,
        pl_trainer_kwargs: dict[str, Any] | None = None,
        trusted: bool = False,
        **kwargs: Any,
    ) -> TorchForecastingModel:
        """Load what `save` wrote; the arguments are those of darts' own models."""
        for file in (Path(path), Path(f"{path}.ckpt")):
            if file.exists() and not zipfile.is_zipfile(file):
                raise ValueError(f"{file} is truncated, or was not written by `save`.")
        return TorchForecastingModel.load(str(path), pl_trainer_kwargs, trusted, **kwargs)

    def to_onnx(self, path: str | None = None, **kwargs: Any) -> None:
        """Export one output chunk with a free batch size.

        Inputs have the training series' dtype.
        """
        from darts.utils.onnx.export import _onnx_dummy_input, _save_onnx_export

        self._network()
        bundle = self.model._onnx_wrapper(_onnx_dummy_input(self.model))
        dtype = torch.from_numpy(self.train_sample.past_target).dtype
        # An example batch of one would be taken for a constant.
        inputs = tuple(torch.cat([example] * 3).to(dtype) for example in bundle.example_inputs)
        bundle.example_inputs = inputs
        shapes = (tuple({0: torch.export.Dim.DYNAMIC} for _ in inputs),)
        options = {"dynamic_shapes": shapes, "verbose": False, **kwargs}
        _save_onnx_export(bundle, str(path or self._default_save_path() + ".onnx"), **options)
