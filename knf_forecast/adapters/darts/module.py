"""The Lightning module behind `KNFModel`."""

from copy import deepcopy
from dataclasses import fields
from typing import Any

import torch
from darts.models.forecasting.pl_forecasting_module import PLForecastingModule
from darts.utils.data.torch_datasets.utils import PLModuleInput, PLModuleOutput
from darts.utils.likelihood_models.torch import GaussianLikelihood, QuantileRegression
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor

from knf_forecast import format1
from knf_forecast.adapters.darts.data import times_of, to_core
from knf_forecast.core.config import Config
from knf_forecast.core.data.batch import Batch, Forecast, to_device
from knf_forecast.core.model.inference import point_of, quantiles, run, samples
from knf_forecast.core.model.quantiles import deviation
from knf_forecast.core.storage import FORMAT_VERSION, check_version, network_class
from knf_forecast.core.training.lightning import TrainingModule
from knf_forecast.core.training.loss import losses
from knf_forecast.core.training.plan import Plan, make_optimiser

_SCHEDULE_KEYS = {
    "monitor": "val_loss", "interval": "epoch", "frequency": 1, "strict": True, "name": None,
}  # fmt: skip


def check_likelihood(likelihood: Any, point: str) -> None:
    """Refuse a likelihood that the spread head cannot stand for."""
    if likelihood is not None and type(likelihood) not in (QuantileRegression, GaussianLikelihood):
        raise ValueError(
            f"KNFModel does not support {type(likelihood).__name__} as `likelihood`; "
            "use QuantileRegression(...) or GaussianLikelihood()."
        )
    if likelihood is not None and point == "mean":
        raise ValueError(
            "With a `likelihood`, darts returns samples and no point forecast, so `point='mean'` "
            "has no effect. Leave one of them out, or call `.mean()` on the sampled forecast."
        )
    for name in ("prior_mu", "prior_sigma", "beta_nll"):
        if getattr(likelihood, name, None) != getattr(GaussianLikelihood(), name):
            if isinstance(likelihood, GaussianLikelihood):
                raise ValueError(f"KNFModel does not support `{name}` of GaussianLikelihood.")


class KNFModule(TrainingModule, PLForecastingModule):
    """The core network behind darts' module interface."""

    plan: Plan
    # Set by darts, which ships no types.
    output_chunk_shift: int
    optimizer_cls: type[torch.optim.Optimizer] | None
    optimizer_kwargs: dict[str, Any]
    lr_scheduler_kwargs: dict[str, Any]
    pred_n: int
    pred_num_samples: int
    pred_roll_size: int
    train_metrics: Any
    val_criterion: Any

    def __init__(self, config: dict[str, Any], format_version: int = FORMAT_VERSION, **kwargs: Any):
        check_version(format_version, "This checkpoint")
        super().__init__(**{"optimizer_cls": None, **kwargs})
        settings = Config.from_dict(config)
        self.network = network_class(settings)(settings)
        self.user_schedule = self.lr_scheduler_cls is not None

    def forward(self, x_in: PLModuleInput) -> PLModuleOutput:
        """One output chunk: the point forecast, or the likelihood's parameters."""
        batch = to_core(x_in, self.output_chunk_shift)
        forecast = self.network(batch, self.network.config.reach)
        values = self._parameters_of(forecast)[:, self.output_chunk_shift :]
        return PLModuleOutput(prediction=values.to(batch.past.dtype))

    def training_step(self, train_batch: Any, batch_idx: int) -> Tensor:
        batch = to_core(train_batch, self.output_chunk_shift)
        if len(self.train_metrics):
            with torch.no_grad():
                self._measure(
                    self.network(batch, self.network.config.reach), batch, self.train_metrics
                )
        return self.loss_of(batch, batch_idx)

    def validation_step(self, val_batch: Any, batch_idx: int) -> Tensor:
        batch, config = to_core(val_batch, self.output_chunk_shift), self.network.config
        forecast = self.network(batch, config.reach)
        criterion = None if self.user_criterion is None else self.val_criterion
        loss, _ = losses(forecast, batch, config.architecture.loss, criterion)
        self.log("val_loss", loss, batch_size=len(batch.past), prog_bar=True, sync_dist=True)
        self._measure(forecast, batch, self.val_metrics)
        return loss

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int | None = None) -> Any:
        """(samples, batch, n, columns). Each sample is a path around one rollout."""
        if self.pred_mc_dropout:
            raise ValueError("KNFModel has no dropout; use `likelihood=` instead of `mc_dropout`.")
        shift = self.output_chunk_shift
        bundle = None if self.pred_roll_size == self.output_chunk_length else self.pred_roll_size
        inputs = to_core(batch, shift)
        if not hasattr(batch, "extra") and self.network.reads_time:
            inputs.time = times_of(batch, self.network.config, self.pred_n)
        forecast = run(self.network, inputs, shift + self.pred_n, bundle)
        if self.likelihood is None or self.predict_likelihood_parameters:
            values = self._parameters_of(forecast).flatten(2).unsqueeze(0)
        else:
            normal = isinstance(self.likelihood, GaussianLikelihood)
            values = samples(forecast, self.pred_num_samples, normal).movedim(-1, 0)
        # Lightning searches lists for tensors, slowly, so only callbacks get lists.
        pack: Any = list if getattr(self._trainer, "callbacks", None) else iter
        labels = pack(batch.series_schema or ()), pack(batch.pred_time or ())
        return values[:, :, shift:].to(batch.past_target.dtype), *labels

    def configure_optimizers(self) -> Any:
        optimiser = make_optimiser(
            self.network, self.plan, self.optimizer_cls, self.optimizer_kwargs
        )
        if self.lr_scheduler_cls is None:
            return optimiser
        options = dict(self.lr_scheduler_kwargs)
        timing = {key: options.pop(key, default) for key, default in _SCHEDULE_KEYS.items()}
        scheduler: Any = self.lr_scheduler_cls
        return [optimiser], {"scheduler": scheduler(optimiser, **options), **timing}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        if self.run is None:
            # darts restores `criterion` alone, so a further fit would use its default loss.
            self.train_criterion: Any = deepcopy(self.criterion)
            self.val_criterion = deepcopy(self.criterion)

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        if device.type == "cpu":
            return batch
        tensors = {field.name: getattr(batch, field.name) for field in fields(batch)}
        tensors = {name: v for name, v in tensors.items() if isinstance(v, Tensor | dict)}
        return batch.replace(**apply_to_collection(tensors, Tensor, to_device, device))

    def load_state_dict(self, state_dict: Any, *args: Any, **kwargs: Any) -> Any:
        # `load_weights` builds today's design, whichever the weights are of.
        self.network = format1.network_for(self.network, state_dict)
        self.hparams["config"] = self.network.config.to_dict()
        return super().load_state_dict(state_dict, *args, **kwargs)

    def _parameters_of(self, forecast: Forecast) -> Tensor:
        """(batch, steps, channels, parameters)."""
        if isinstance(self.likelihood, QuantileRegression):
            return quantiles(forecast, self.likelihood.quantiles)
        if isinstance(self.likelihood, GaussianLikelihood):
            return torch.stack([forecast.median, deviation(forecast.spread())], -1)
        return point_of(forecast, self.network.config.point).unsqueeze(-1)

    def _measure(self, forecast: Forecast, batch: Batch, metrics: Any) -> None:
        if len(metrics) and batch.target is not None:
            point = point_of(forecast, self.network.config.point)
            point = point[:, self.output_chunk_shift :].flatten(0, 1)
            target = batch.target.flatten(0, 1)
            known = ~target.isnan().any(1)
            metrics.update(point[known].to(self.dtype), target[known].to(self.dtype))
