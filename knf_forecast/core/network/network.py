"""The forward pass: read the window, estimate its modes, read their errors, and decode."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from knf_forecast.core.network.config import NetworkConfig
from knf_forecast.core.network.decoder import Decoded, Decoder
from knf_forecast.core.network.evidence import CHANGE_FEATURES
from knf_forecast.core.network.inputs import Inputs, MeasuredInputs, measure_inputs
from knf_forecast.core.network.modes import (
    ERROR_FEATURES,
    ERROR_SCALARS,
    Columns,
    Guess,
    Modes,
    error_scalars,
    estimate_modes,
    first_guess,
    gate_counts,
)
from knf_forecast.core.network.origin import Origin
from knf_forecast.core.network.reader import Gates, Hidden, Reader
from knf_forecast.core.network.weighting import squash
from knf_forecast.core.network.window import STEP_FEATURES, WINDOW_FEATURES, Window


@dataclass(frozen=True)
class NetworkForecast:
    """The quantiles `centre + unit * scaled` of one column, and all that they were made of."""

    scaled: Tensor  # (B, H, levels), before any bound is applied
    centre: Tensor  # (B, 1, 1)
    unit: Tensor  # (B, 1, 1): a typical step, and zero for a window of zeros
    window: Window
    inputs: MeasuredInputs
    modes: Modes
    origin: Origin
    decoded: Decoded


@dataclass(frozen=True)
class Encoding:
    """What the network makes of a window, before it forecasts anything."""

    window: Window
    inputs: MeasuredInputs
    columns: Columns
    hidden: Hidden
    modes: Modes


class Network(nn.Module):
    """Forecasts the quantiles of one column from its lookback and its inputs."""

    def __init__(self, config: NetworkConfig) -> None:
        super().__init__()
        self.config = config
        summary = config.summary_width
        self.start = nn.Sequential(
            nn.Linear(WINDOW_FEATURES + 3, summary), nn.GELU(), nn.Linear(summary, summary)
        )
        self.reader = Reader(config, STEP_FEATURES + 1, 0, config.layers)
        self.gates = nn.ModuleList(
            Gates(config, *gate_counts(len(config.seasons))) for _ in range(config.rounds)
        )
        self.error_features = ERROR_FEATURES * config.functions + CHANGE_FEATURES
        sizes = self.error_features, (ERROR_SCALARS + len(config.seasons)) * config.functions
        depths = [config.layers] * (config.rounds - 1) + [1]
        self.feedback = nn.ModuleList(Reader(config, *sizes, depth) for depth in depths)
        self.origin_gates = Gates(config, 2 + len(config.memories), 1)
        self.decoder = Decoder(config)

    def forward(
        self,
        past: Tensor,
        steps: int,
        periods: tuple[int, int],
        non_negative: Tensor,
        inputs: Inputs | None = None,
        ahead: Tensor | None = None,
    ) -> NetworkForecast:
        """Forecast `steps` from `past` (B, L), in the data's units and with NaN where unknown.

        `periods` are a short and a long one, each 1 if there is none. `non_negative` (B, 1) marks
        the series whose floor is zero. With `ahead`, only those steps are decoded, counted from 1.
        """
        if ahead is None:
            ahead = torch.arange(1, steps + 1, device=past.device)
        encoding = self.encode(past, periods, non_negative, inputs, ahead)
        window, measured, hidden, modes = (
            encoding.window,
            encoding.inputs,
            encoding.hidden,
            encoding.modes,
        )
        gates, interval_gate = self.origin_gates(hidden)
        origin = Origin.of(window, encoding.columns, modes, gates[:, :, 1:], self.config)
        effects = modes.gains * measured.paths[..., window.length :]
        doubt_ahead = measured.doubt[..., window.length :]
        decoder_gates = gates[:, :1, :1], interval_gate
        decoded = self.decoder(
            window, hidden, modes, origin, effects, doubt_ahead, decoder_gates, ahead, steps
        )

        scales = window.measurements
        scaled = mix_functions(window, decoded, decoded.parts.total + decoded.offsets)
        unit = scales.unit * ((scales.spread > 0) | (scales.centre != 0))
        centre, unit = scales.centre.unsqueeze(1), unit.unsqueeze(1)
        return NetworkForecast(scaled.mT, centre, unit, window, measured, modes, origin, decoded)

    def encode(
        self,
        past: Tensor,
        periods: tuple[int, int],
        non_negative: Tensor,
        inputs: Inputs | None,
        ahead: Tensor | None = None,
    ) -> Encoding:
        """Read the window and estimate its modes. The inputs reach one step on, or to `ahead`."""
        dtype = self.decoder.output.weight.dtype
        window = Window.of(past, non_negative, periods, self.config.offsets, dtype)
        ahead = torch.ones(1, dtype=torch.int64, device=past.device) if ahead is None else ahead
        measured = measure_inputs(window, inputs, ahead)
        paths, doubt = measured.paths[..., : window.length], measured.doubt[..., : window.length]
        columns = Columns(torch.cat([window.values, paths], 2), measured.fitted, doubt)
        hidden, modes = self.estimate(window, columns, self.read(window, measured, doubt))
        return Encoding(window, measured, columns, hidden, modes)

    def read(self, window: Window, inputs: MeasuredInputs, doubt: Tensor) -> Hidden:
        """Read the window itself, before any mode has been estimated."""
        summary = self.start(torch.cat([window.window_features(), inputs.features], 1))
        features = torch.cat([window.step_features(), squash(doubt[:, 0])], 1)
        nothing = Hidden(summary.new_zeros(()), summary)
        return self.reader(nothing, window, features, summary[:, :0], dilation=2)

    def estimate(self, window: Window, columns: Columns, hidden: Hidden) -> tuple[Hidden, Modes]:
        """Run the feedback loop: each round estimates the modes anew, and reads their errors."""
        guess: Guess = first_guess(window, columns)
        for gates, reader in zip(self.gates, self.feedback, strict=True):
            guess = modes = estimate_modes(
                window, columns, guess, self.config.seasons, *gates(hidden)
            )
            scalars = error_scalars(window, columns, modes)
            hidden = reader(hidden, window, modes.features, scalars, max(window.periods[0], 4))
        return hidden, modes


def mix_functions(window: Window, decoded: Decoded, values: Tensor) -> Tensor:
    """Undo each function's `values` (B, K, any, H), and mix them: (B, any, H) in typical steps."""
    undone = window.measurements.invert(values, window.values.amax(-1, keepdim=True))
    return (undone * decoded.choice).sum(1)
