"""The Lightning module behind `KNFModel`: the core's network with darts' module interface."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any

import torch
from darts.models.forecasting.pl_forecasting_module import PLForecastingModule
from darts.utils.data.torch_datasets.utils import PLModuleInput, PLModuleOutput
from darts.utils.likelihood_models.torch import GaussianLikelihood, QuantileRegression
from torch import Tensor

from knf_forecast.adapters.darts.batches import move_batch, to_core, windows_to_forecast
from knf_forecast.core.data.batch import Batch, Forecast
from knf_forecast.core.model.inference import checked_forecast, point_of, quantiles, samples
from knf_forecast.core.model.loss import losses
from knf_forecast.core.model.quantiles import deviation
from knf_forecast.core.training.plan import Plan, make_optimiser
from knf_forecast.fitting.lightning import TrainingModule
from knf_forecast.persistence.formats import FORMAT_VERSION, check_version
from knf_forecast.persistence.models import blank_model

# The entries of darts' `lr_scheduler_kwargs` that are meant for Lightning, with their defaults.
_SCHEDULER_TIMING = {
    "monitor": "val_loss",
    "interval": "epoch",
    "frequency": 1,
    "strict": True,
    "name": None,
}


def check_likelihood(likelihood: Any, point: str) -> None:
    """Refuse a `likelihood` whose parameters cannot be read from the network's quantiles."""
    if likelihood is None:
        return
    if type(likelihood) not in (QuantileRegression, GaussianLikelihood):
        raise ValueError(
            f"KNFModel does not support {type(likelihood).__name__} as `likelihood`; "
            "use QuantileRegression(...) or GaussianLikelihood()."
        )
    if point == "mean":
        raise ValueError(
            "With a `likelihood`, darts returns samples and no point forecast, so `point='mean'` "
            "has no effect. Leave one of them out, or call `.mean()` on the sampled forecast."
        )
    if isinstance(likelihood, GaussianLikelihood):
        for name in ("prior_mu", "prior_sigma", "beta_nll"):
            if getattr(likelihood, name) != getattr(GaussianLikelihood(), name):
                raise ValueError(f"KNFModel does not support `{name}` of GaussianLikelihood.")


class KNFModule(TrainingModule, PLForecastingModule):
    """A Koopman network that darts can train and forecast with.

    Lightning builds it anew from a checkpoint with the same arguments, so they are plain values:
    `config` is from `Model.saved_config`, and `kwargs` are those of darts' `PLForecastingModule`.
    """

    # The learning rates and batch sizes of the current fit, which the estimator sets.
    plan: Plan
    # Seeds the draws that the batches of one forecast share.
    _shared_seed = 0
    # Set by darts, which ships no types.
    output_chunk_shift: int
    optimizer_cls: type[torch.optim.Optimizer] | None
    optimizer_kwargs: dict[str, Any]
    lr_scheduler_kwargs: dict[str, Any]
    pred_n: int
    pred_num_samples: int
    pred_roll_size: int
    train_metrics: Any
    train_criterion: Any
    val_criterion: Any
    _onnx_wrapper: Callable[[PLModuleInput], Any]

    def __init__(self, config: dict[str, Any], format_version: int = FORMAT_VERSION, **kwargs: Any):
        check_version(format_version, "This checkpoint")
        super().__init__(**{"optimizer_cls": None, **kwargs})
        self.network = blank_model(config)
        self.user_schedule = self.lr_scheduler_cls is not None

    def forward(self, x_in: PLModuleInput) -> PLModuleOutput:
        """Return the forecast of one output chunk from darts' inputs, which have no times."""
        return PLModuleOutput(prediction=self.output_chunk(to_core(x_in, self.output_chunk_shift)))

    def output_chunk(self, windows: Batch) -> Tensor:
        """Return the forecast (batch, output chunk, channels, parameters) in the windows' dtype."""
        forecast = self.network(windows, self.network.config.steps_ahead)
        parameters = self._likelihood_parameters(forecast)
        return parameters[:, self.output_chunk_shift :].to(windows.past.dtype)

    def training_step(self, train_batch: Any, batch_idx: int) -> Tensor:
        """Return the training loss of a batch, and update the user's `torch_metrics`."""
        windows = to_core(train_batch, self.output_chunk_shift)
        if len(self.train_metrics):
            with torch.no_grad():
                forecast = self.network(windows, self.network.config.steps_ahead)
                self._record_metrics(self.train_metrics, forecast, windows)
        return self.loss_of(windows, batch_idx)

    def validation_step(self, val_batch: Any, batch_idx: int) -> Tensor:
        """Log and return `val_loss`: the weighted error of the ensemble's point forecast."""
        config = self.network.config
        windows = to_core(val_batch, self.output_chunk_shift)
        forecast = self.network(windows, config.steps_ahead)
        # darts keeps a second copy of `loss_fn`, which does not reduce under `val_sample_weight`.
        criterion = None if self.user_criterion is None else self.val_criterion
        loss, _ = losses(forecast, windows, config.architecture.loss, criterion)
        self.log("val_loss", loss, batch_size=len(windows.past), prog_bar=True, sync_dist=True)
        self._record_metrics(self.val_metrics, forecast, windows)
        return loss

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int | None = None) -> Any:
        """Return forecasts (samples, batch, n, columns), and each one's schema and first time.

        The network forecasts all `n` steps itself, in place of darts' autoregression. Each sample
        is a whole path around that one forecast.
        """
        if self.pred_mc_dropout:
            raise ValueError("KNFModel has no dropout; use `likelihood=` instead of `mc_dropout`.")
        shift = self.output_chunk_shift
        windows = windows_to_forecast(batch, self.network, self.pred_n)
        # A `roll_size` below the output chunk makes the paper's network encode that often.
        steps_per_encoding = None
        if self.pred_roll_size < self.network.config.horizon:
            steps_per_encoding = self.pred_roll_size
        forecast = checked_forecast(self.network, windows, shift + self.pred_n, steps_per_encoding)
        if self.likelihood is None or self.predict_likelihood_parameters:
            values = self._likelihood_parameters(forecast).flatten(2).unsqueeze(0)
        else:
            normal = isinstance(self.likelihood, GaussianLikelihood)
            if not batch_idx and forecast.residuals is not None:
                self._shared_seed = int(torch.randint(2**62, ()))
            values = samples(forecast, self.pred_num_samples, normal, self._shared_seed).movedim(
                -1, 0
            )
        values = values[:, :, shift:].to(batch.past_target.dtype)
        # Lightning searches lists for tensors, which is slow, and leaves iterators alone. But a
        # callback that read an iterator would use it up, so with callbacks these are lists.
        collect: Any = list if getattr(self._trainer, "callbacks", None) else iter
        return values, collect(batch.series_schema or ()), collect(batch.pred_time or ())

    def configure_optimizers(self) -> Any:
        """Return the optimiser, with the user's `lr_scheduler_cls` if there is one."""
        optimiser = make_optimiser(
            self.network, self.plan, self.optimizer_cls, self.optimizer_kwargs
        )
        if self.lr_scheduler_cls is None:
            return optimiser
        options = dict(self.lr_scheduler_kwargs)
        timing = {key: options.pop(key, default) for key, default in _SCHEDULER_TIMING.items()}
        scheduler_class: Any = self.lr_scheduler_cls
        return [optimiser], {"scheduler": scheduler_class(optimiser, **options), **timing}

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        """Return the batch on `device`. Lightning's own move would send float64 to Apple's GPU."""
        return batch if device.type == "cpu" else move_batch(batch, device)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Restore the user's `loss_fn` for training and validation, unless a fit is resuming."""
        super().on_load_checkpoint(checkpoint)
        if self.fit_setup is None:
            # darts restores `criterion` alone, so a further fit would use its default loss.
            self.train_criterion = deepcopy(self.criterion)
            self.val_criterion = deepcopy(self.criterion)

    def load_state_dict(self, state_dict: Any, *args: Any, **kwargs: Any) -> Any:
        """Load weights of any saved format, and note their configuration for later checkpoints."""
        result = super().load_state_dict(state_dict, *args, **kwargs)
        self.hparams["config"] = self.network.saved_config()
        return result

    def _likelihood_parameters(self, forecast: Forecast) -> Tensor:
        """Return (batch, steps, channels, parameters); without a likelihood, the point forecast."""
        if isinstance(self.likelihood, QuantileRegression):
            return quantiles(forecast, self.likelihood.quantiles)
        if isinstance(self.likelihood, GaussianLikelihood):
            return torch.stack([forecast.median, deviation(forecast.spread(), forecast.levels)], -1)
        return point_of(forecast, self.network.config.point).unsqueeze(-1)

    def _record_metrics(self, metrics: Any, forecast: Forecast, windows: Batch) -> None:
        """Update torch metrics with the point forecast and the target, each (steps, channels).

        Metrics take neither NaN nor weights, so a step is left out if one of its values is missing
        or if all of its sample weights are zero.
        """
        if not len(metrics) or windows.target is None:
            return
        point = point_of(forecast, self.network.config.point)[:, self.output_chunk_shift :]
        counted = ~windows.target.isnan().any(-1)
        if windows.weight is not None:
            counted &= (windows.weight > 0).any(-1)
        if counted.any():
            metrics.update(point[counted].to(self.dtype), windows.target[counted].to(self.dtype))
