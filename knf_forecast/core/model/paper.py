"""The paper's dynamics, one method for each of its equations.

Shapes use the paper's letters: k steps a segment, d channels, and n measurements in all.
"""

import math

import torch
from torch import Tensor, nn

from knf_forecast.core.config import MAX_STATE, Config
from knf_forecast.core.data.scaling import Window
from knf_forecast.core.model.layers import DynamicsOutput, distance, mlp
from knf_forecast.core.model.measurements import Measurements, grouped, paper_dictionary
from knf_forecast.core.signal import newest, powers

_ATTENTION_WIDTH = 16
_SPREAD_LAGS = (1, 2, 4, 12)


class Attention(nn.Module):
    """A single-head transformer over the measurements; its last attention matrix is K^l."""

    def __init__(self, segments: int, size: int) -> None:
        super().__init__()
        width = _ATTENTION_WIDTH
        self.embed = nn.Linear(segments, width)
        self.position = nn.Parameter(0.5 * torch.randn(size, width))
        self.layer = nn.TransformerEncoderLayer(width, 1, 2 * width, dropout=0.0, batch_first=True)
        self.query = nn.Linear(width, width)
        self.key = nn.Linear(width, width, bias=False)

    def forward(self, states: Tensor) -> Tensor:
        """(batch, segments, n) to (batch, n, n); a token is one measurement's history."""
        tokens = self.layer(self.embed(states.mT) + self.position)
        return ((self.query(tokens) / math.sqrt(_ATTENTION_WIDTH)) @ self.key(tokens).mT).softmax(
            -1
        )


class SegmentDynamics(nn.Module):
    """Encode segments, advance them with K^g + K^l + K^c, and decode them."""

    owner: Tensor
    pairs: Tensor

    def __init__(self, config: Config) -> None:
        super().__init__()
        self.switches = switches = config.architecture
        self.channels = d = config.layout.channels if switches.cross_channel else 1
        self.segment = k = config.segment
        self.segments = max(2, math.ceil(config.lookback / k))
        self.feature_size = len(_SPREAD_LAGS) + 1
        names, owners = _dictionary(config, d)
        self.size = self.context_size = n = len(names) + (
            d * (d - 1) // 2 if switches.interactions else 0
        )
        if n > MAX_STATE:
            raise ValueError(
                f"The operator over {d} channel(s) would be {n:,} by {n:,}; the limit is "
                f"{MAX_STATE:,}. Use the default preset, a shorter `segment_length`, or "
                "architecture={'cross_channel': False}."
            )
        first = torch.tensor([owners.index(channel) for channel in range(d)])
        pairs = first[torch.triu_indices(d, d, 1)][:, : n - len(names)]
        self.register_buffer("owner", torch.tensor(owners), persistent=False)
        self.register_buffer("pairs", pairs, persistent=False)

        hidden, layers = switches.hidden_size, switches.hidden_layers
        self.encoder = mlp(d * k, hidden, layers, len(names) * k) if layers else None
        if self.encoder is None:
            self.coefficients = nn.Parameter((1 + 0.1 * torch.randn(len(names), k)) / k)
        self.measure = Measurements(names, bounded=False)
        self.decoder = mlp(n, hidden, layers, d * k)
        self.local = Attention(self.segments, n) if switches.local_operator else None
        # Attention starts out near 1/n everywhere, so the sum starts near the identity.
        start = torch.eye(n) - switches.local_operator / n
        self.shared = nn.Parameter(start) if switches.global_operator else None
        errors = (self.segments - 1) * d * k
        self.feedback = mlp(errors, hidden, layers, n) if switches.feedback else None
        revin = switches.scaling == "revin"
        self.affine = nn.Parameter(torch.zeros(2, d, 1)) if revin else None

    def latent(self, segments: Tensor) -> Tensor:
        """V[i] = sum_l Psi(X)[i, l] X[channel of i, l]: (..., d, k) to (..., measurements)."""
        if self.encoder is None:
            coefficients: Tensor = self.coefficients
        else:
            coefficients = self.encoder(segments.flatten(-2)).unflatten(-1, (-1, self.segment))
        read = segments if self.channels == 1 else segments.index_select(-2, self.owner)
        return (coefficients * read).sum(-1)

    def lift(self, segments: Tensor) -> Tensor:
        """G(V), then the products of channel pairs: (..., d, k) to (..., n)."""
        latent = self.latent(segments)
        products = latent[..., self.pairs[0]] * latent[..., self.pairs[1]]
        return torch.cat([self.measure(latent), products], -1)

    def decode(self, states: Tensor) -> Tensor:
        """Phi: (..., n) to (..., d, k)."""
        return self.decoder(states).unflatten(-1, (self.channels, self.segment))

    def operator(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """K^g and K^l for lookback states (batch, segments, n); zero where switched off."""
        zero = states.new_zeros(self.size, self.size)
        shared = zero if self.shared is None else self.shared
        return shared, zero if self.local is None else self.local(states)

    @staticmethod
    def roll(state: Tensor, operator: Tensor, diagonal: Tensor | float, count: int) -> Tensor:
        """(K + diag)^i z for i from 1 to `count`: (batch, n) to (batch, count, n)."""
        if torch.is_tensor(diagonal):
            operator = operator + torch.diag_embed(diagonal)
        return powers(state, operator.expand(state.shape[0], -1, -1), count)

    def forward(self, window: Window, steps: int, context: Tensor | None = None) -> DynamicsOutput:
        """Advance scaled windows by `steps`; consecutive rows are the channels of one window."""
        seen = self._cut(window.observed)
        gain, offset = self.rescaling()
        segments = (self._cut(window.values) * gain + offset) * seen
        states = self.lift(segments)
        shared, local = self.operator(states)
        operator = shared + local
        replayed = self.roll(states[:, 0], operator, 0.0, self.segments - 1)
        decoded = self.decode(torch.cat([states, replayed], 1))
        rebuilt, explained = decoded.split([self.segments, self.segments - 1], 1)
        error = (explained - segments[:, 1:]) * seen[:, 1:]
        diagonal = torch.zeros_like(states[:, 0])
        if self.feedback is not None:
            diagonal = self.feedback(error.flatten(1))
        # Static covariates move the state that the forecast starts from.
        last = states[:, -1] if context is None else states[:, -1] + context[:: self.channels]
        ahead = self.roll(last, operator, diagonal, math.ceil(steps / self.segment))
        forecast = self.join((self.decode(ahead) - offset) / gain)[:, :steps]

        switches = self.switches
        reconstruction = distance((rebuilt - segments) * seen / gain, switches.loss).mean()
        lookback = distance(error / gain, switches.loss).mean()
        penalty = switches.reconstruction_weight * reconstruction
        penalty = penalty + switches.lookback_weight * lookback
        parts = {"global": shared, "local": local, "feedback": diagonal, "states": states}
        missed = self.join(-error / gain)
        return DynamicsOutput(forecast, self._volatility(window, missed), missed, penalty, parts)

    def rescaling(self) -> tuple[Tensor | float, Tensor | float]:
        """RevIN's learned gain and offset, each (d, 1)."""
        return (1.0, 0.0) if self.affine is None else (self.affine[0].exp(), self.affine[1])

    @staticmethod
    def join(segments: Tensor) -> Tensor:
        """(batch, segments, d, k) to (batch * d, time)."""
        return segments.transpose(1, 2).flatten(2).flatten(0, 1)

    def _cut(self, rows: Tensor) -> Tensor:
        """(batch * d, time) to (batch, segments, d, k), padded at the old end."""
        padded = newest(rows, self.segments * self.segment)
        return padded.reshape(-1, self.channels, self.segments, self.segment).transpose(1, 2)

    @staticmethod
    def _volatility(window: Window, missed: Tensor) -> Tensor:
        """Detached, so that learning the spread leaves the paper's loss as it is."""
        values = newest(window.values, max(window.values.shape[1], _SPREAD_LAGS[-1] + 1))
        changes = [values[:, lag:] - values[:, :-lag] for lag in _SPREAD_LAGS]
        sizes = torch.stack([part.abs().mean(1) for part in [*changes, missed]], 1)
        return (sizes.detach() + 1e-3).log()


def _dictionary(config: Config, channels: int) -> tuple[list[str], list[int]]:
    """Each measurement's function and the channel that it reads, grouped by function."""
    given = config.architecture.measurements or paper_dictionary(config.segment)
    lists = [given] * channels if isinstance(given[0], str) else list(given)
    if len(lists) != channels:
        raise ValueError(f"`measurements` has {len(lists)} lists for {channels} channel(s).")
    names = [str(name) for group in lists for name in group]
    owners = [channel for channel, group in enumerate(lists) for _ in group]
    order = grouped(names)
    return [names[i] for i in order], [owners[i] for i in order]
