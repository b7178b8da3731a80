"""The paper's neural baselines that darts lacks: an MLP and LEM."""

from typing import Any

import torch
from darts.models.forecasting.pl_forecasting_module import PLForecastingModule, io_processor
from darts.models.forecasting.torch_forecasting_model import PastCovariatesTorchModel
from darts.utils.data.torch_datasets.utils import PLModuleInput, PLModuleOutput
from darts.utils.serialization import add_safe_globals
from torch import Tensor, nn

from knf_forecast.core.paper.layers import mlp


class LEM(nn.Module):
    """A layer of Long Expressive Memory (Rusch et al., 2022).

    It has two coupled hidden states, y and z. At each step, each moves towards a tanh target by a
    learned fraction of `step`, so that the layer can follow both fast and slow changes.
    """

    def __init__(self, inputs: int, size: int, step: float = 1.0) -> None:
        super().__init__()
        self.step = step
        # The four blocks are the rate of z, the rate of y, the target of z and the target of y.
        self.from_input = nn.Linear(inputs, 4 * size)
        self.from_y = nn.Linear(size, 3 * size, bias=False)
        self.from_z = nn.Linear(size, size, bias=False)

    def forward(self, sequence: Tensor) -> Tensor:
        """Map a sequence (batch, time, inputs) to the last state y (batch, size)."""
        size = self.from_z.in_features
        y = sequence.new_zeros(len(sequence), size)
        z = torch.zeros_like(y)
        for projected in self.from_input(sequence).unbind(1):
            rate_z, rate_y, target_z = (projected[:, :-size] + self.from_y(y)).chunk(3, 1)
            z = torch.lerp(z, target_z.tanh(), self.step * rate_z.sigmoid())
            target_y = projected[:, -size:] + self.from_z(z)
            y = torch.lerp(y, target_y.tanh(), self.step * rate_y.sigmoid())
        return y


class ChunkModule(PLForecastingModule):
    """A network that maps the lookback, past covariates included, to the whole output chunk.

    `body` is "mlp" or "lem", `columns` counts the input's columns, and `size` is the hidden size.
    """

    def __init__(self, body: str, columns: int, size: int, layers: int = 3, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        assert self.output_chunk_length is not None
        self.outputs = 1 if self.likelihood is None else self.likelihood.num_parameters
        output_size = self.output_chunk_length * self.n_targets * self.outputs
        if body == "lem":
            self.body = nn.Sequential(LEM(columns, size), nn.Linear(size, output_size))
        else:
            input_size = self.input_chunk_length * columns
            self.body = nn.Sequential(nn.Flatten(), mlp(input_size, size, layers, output_size))

    @io_processor
    def forward(self, x_in: PLModuleInput) -> PLModuleOutput:
        """Return the forecast (batch, steps, targets, parameters of the likelihood)."""
        chunk = self.body(x_in.concatenate_past_features())
        return PLModuleOutput(chunk.view(len(chunk), -1, self.n_targets, self.outputs))


class MLPModel(PastCovariatesTorchModel):
    """A darts model with an MLP over the flattened lookback: by default, three layers of 256."""

    _body = "mlp"
    _size = 256
    _layers = 3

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
        self._size = hidden_size or self._size
        self._layers = hidden_layers or self._layers
        super().__init__(**self._extract_torch_model_params(**self.model_params))
        self.pl_module_params: dict[str, Any] = self._extract_pl_module_params(**self.model_params)

    def _create_model(self, train_sample: Any) -> ChunkModule:
        """Build the network, with as many inputs as a training sample has columns."""
        inputs = train_sample.past_target, train_sample.past_covariates
        columns = sum(part.shape[1] for part in inputs if part is not None)
        return ChunkModule(self._body, columns, self._size, self._layers, **self.pl_module_params)


class LEMModel(MLPModel):
    """A darts model with one layer of Long Expressive Memory over the lookback."""

    _body = "lem"
    _size = 32


# This lets darts load these models from a file without unpickling arbitrary classes.
add_safe_globals([MLPModel, LEMModel])
