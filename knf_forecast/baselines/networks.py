"""The paper's neural baselines that darts lacks: an MLP and LEM."""

from typing import Any

import torch
from darts.models.forecasting.pl_forecasting_module import PLForecastingModule, io_processor
from darts.models.forecasting.torch_forecasting_model import PastCovariatesTorchModel
from darts.utils.data.torch_datasets.utils import PLModuleInput, PLModuleOutput
from darts.utils.serialization import add_safe_globals
from torch import Tensor, nn

from knf_forecast.core.model.layers import mlp


class LEM(nn.Module):
    """Two coupled states, each relaxing to a tanh target at its own learned time step."""

    def __init__(self, inputs: int, size: int, step: float = 1.0) -> None:
        super().__init__()
        self.step = step
        self.from_input = nn.Linear(inputs, 4 * size)
        self.from_y = nn.Linear(size, 3 * size, bias=False)
        self.from_z = nn.Linear(size, size, bias=False)

    def forward(self, sequence: Tensor) -> Tensor:
        """(batch, time, inputs) to the last state y, (batch, size)."""
        size = self.from_z.in_features
        y = z = sequence.new_zeros(len(sequence), size)
        for drive in self.from_input(sequence).unbind(1):
            rate_z, rate_y, target_z = (drive[:, :-size] + self.from_y(y)).chunk(3, 1)
            z = torch.lerp(z, target_z.tanh(), self.step * rate_z.sigmoid())
            y = torch.lerp(
                y, (drive[:, -size:] + self.from_z(z)).tanh(), self.step * rate_y.sigmoid()
            )
        return y


class ChunkModule(PLForecastingModule):
    """A body that maps the lookback, covariates included, to the whole output chunk."""

    def __init__(self, body: str, columns: int, size: int, layers: int = 3, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        assert self.output_chunk_length is not None
        self.outputs = 1 if self.likelihood is None else self.likelihood.num_parameters
        outputs = self.output_chunk_length * self.n_targets * self.outputs
        if body == "lem":
            self.body = nn.Sequential(LEM(columns, size), nn.Linear(size, outputs))
        else:
            self.body = nn.Sequential(
                nn.Flatten(), mlp(self.input_chunk_length * columns, size, layers, outputs)
            )

    @io_processor
    def forward(self, x_in: PLModuleInput) -> PLModuleOutput:
        chunk = self.body(x_in.concatenate_past_features())
        return PLModuleOutput(chunk.view(len(chunk), -1, self.n_targets, self.outputs))


class MLPModel(PastCovariatesTorchModel):
    """Hidden layers, three by default, over the flattened lookback."""

    _body, _size, _layers = "mlp", 256, 3

    def __init__(
        self,
        input_chunk_length: int,
        output_chunk_length: int,
        output_chunk_shift: int = 0,
        hidden_size: int | None = None,
        hidden_layers: int | None = None,
        **kwargs: Any,
    ) -> None:
        if hidden_layers is not None and self._body == "lem":
            raise ValueError("LEM has one layer, so `hidden_layers` does not apply.")
        self._size, self._layers = hidden_size or self._size, hidden_layers or self._layers
        super().__init__(**self._extract_torch_model_params(**self.model_params))
        self.pl_module_params: dict[str, Any] = self._extract_pl_module_params(**self.model_params)

    def _create_model(self, train_sample: Any) -> ChunkModule:
        inputs = train_sample.past_target, train_sample.past_covariates
        columns = sum(part.shape[1] for part in inputs if part is not None)
        return ChunkModule(self._body, columns, self._size, self._layers, **self.pl_module_params)


class LEMModel(MLPModel):
    """One LEM layer over the lookback."""

    _body, _size = "lem", 32


add_safe_globals([MLPModel, LEMModel])
