"""The dynamics of the Koopman Neural Forecaster paper, with one method for each of its equations.

The lookback is cut into segments X_1 ... X_S. Each is lifted to a state z of measurements, a linear
operator advances the state by one segment, and the decoder Phi maps a state back to a segment. The
operator is the sum of a global matrix K^g, a local one K^l and a diagonal feedback K^c.

Shapes use the paper's letters: k steps in a segment, d channels, and n measurements in all.
"""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from knf_forecast.core.config import MAX_STATE, Config, Dictionary
from knf_forecast.core.data.scaling import Window
from knf_forecast.core.dictionary import Measurement, formula, measure, order_by_function
from knf_forecast.core.model.loss import distance
from knf_forecast.core.paper.layers import mlp
from knf_forecast.core.signal import newest, powers

_ATTENTION_WIDTH = 16
# The quantile head reads the mean absolute change of the window over each of these lags.
_VOLATILITY_LAGS = (1, 2, 4, 12)


@dataclass(frozen=True, kw_only=True)
class SegmentOutput:
    """The forecast of scaled windows, and the operators and states that it came from."""

    # These three have a row for each channel of each window.
    forecast: Tensor  # (rows, steps)
    hidden: Tensor  # (rows, features): the input of the head that predicts the quantiles
    lookback_error: Tensor  # (rows, newest steps): the lookback minus the replay of it
    penalty: Tensor  # L_rec + L_back
    global_operator: Tensor  # (n, n)
    local_operator: Tensor  # (batch, n, n), or zeros (n, n) if it is switched off
    feedback_diagonal: Tensor  # (batch, n)
    states: Tensor  # (batch, segments, n): the lookback's segments, lifted
    start: Tensor  # (batch, n): the state that the forecast goes on from


class Attention(nn.Module):
    """A single-head transformer over the measurements, whose last attention matrix is K^l."""

    def __init__(self, segments: int, size: int) -> None:
        super().__init__()
        width = _ATTENTION_WIDTH
        self.embed = nn.Linear(segments, width)
        self.position = nn.Parameter(0.5 * torch.randn(size, width))
        self.layer = nn.TransformerEncoderLayer(width, 1, 2 * width, dropout=0.0, batch_first=True)
        self.query = nn.Linear(width, width)
        self.key = nn.Linear(width, width, bias=False)

    def forward(self, states: Tensor) -> Tensor:
        """Return K^l (batch, n, n) for states (batch, segments, n).

        A token is the history of one measurement, so the matrix has the operator's shape.
        """
        tokens = self.layer(self.embed(states.mT) + self.position)
        scores = (self.query(tokens) / math.sqrt(_ATTENTION_WIDTH)) @ self.key(tokens).mT
        return scores.softmax(-1)


class SegmentDynamics(nn.Module):
    """Lifts segments to states, advances them with K^g + K^l + K^c, and decodes them."""

    owner: Tensor  # (measurements,): the channel that each measurement function reads
    pairs: Tensor  # (2, products): the two latent values that each product of channels multiplies

    def __init__(self, config: Config) -> None:
        super().__init__()
        self.switches = switches = config.architecture
        self.channels = d = config.layout.channels if switches.cross_channel else 1
        assert config.segment is not None
        self.segment = k = config.segment
        self.segments = max(2, math.ceil(config.lookback / k))
        self.feature_size = len(_VOLATILITY_LAGS) + 1
        usual = ("x", "x^2", "x^3", "x^4", "exp") + ("sin",) * k + ("cos",) * k
        names, owners = _measurements_by_channel(switches.measurements or usual, d)
        products = d * (d - 1) // 2 if switches.interactions else 0
        self.size = n = len(names) + products
        if n > MAX_STATE:
            raise ValueError(
                f"The operator over {d} channel(s) would be {n:,} by {n:,}; the limit is "
                f"{MAX_STATE:,}. Use the default preset, a shorter `segment_length`, or "
                "architecture={'cross_channel': False}."
            )
        first_of_channel = torch.tensor([owners.index(channel) for channel in range(d)])
        pairs = first_of_channel[torch.triu_indices(d, d, 1)][:, :products]
        self.register_buffer("owner", torch.tensor(owners), persistent=False)
        self.register_buffer("pairs", pairs, persistent=False)

        hidden = switches.hidden_size
        layers = switches.hidden_layers
        self.encoder = mlp(d * k, hidden, layers, len(names) * k) if layers else None
        if self.encoder is None:
            self.coefficients = nn.Parameter((1 + 0.1 * torch.randn(len(names), k)) / k)
        self.functions = tuple(names)
        self.decoder = mlp(n, hidden, layers, d * k)
        self.local = Attention(self.segments, n) if switches.local_operator else None
        # Attention starts near 1/n everywhere, so with this K^g the sum starts near the identity.
        initial_global = torch.eye(n) - switches.local_operator / n
        self.shared = nn.Parameter(initial_global) if switches.global_operator else None
        replayed_values = (self.segments - 1) * d * k
        self.feedback = mlp(replayed_values, hidden, layers, n) if switches.feedback else None
        # The log gain and the offset of reversible instance normalisation (RevIN).
        self.affine = nn.Parameter(torch.zeros(2, d, 1)) if switches.scaling == "revin" else None

    def forward(self, window: Window, steps: int, context: Tensor | None = None) -> SegmentOutput:
        """Forecast `steps` of scaled windows, whose consecutive rows are one window's channels.

        `context` (rows, n) comes from static covariates, and moves the forecast's initial state.
        """
        observed = self._cut_into_segments(window.observed)
        gain, offset = self.revin_affine()
        segments = (self._cut_into_segments(window.values) * gain + offset) * observed
        states = self.lift(segments)
        global_operator, local_operator = self.operators(states)
        operator = global_operator + local_operator

        reconstructed, replayed = self.replay(states, operator)
        replay_error = (replayed - segments[:, 1:]) * observed[:, 1:]
        diagonal = self.feedback_diagonal(replay_error)

        last = states[:, -1] if context is None else states[:, -1] + context[:: self.channels]
        ahead = self.predict(last, operator, diagonal, steps)
        forecast = self._join_segments((ahead - offset) / gain)[:, :steps]

        reconstruction_error = (reconstructed - segments) * observed
        penalty = self.auxiliary_loss(reconstruction_error / gain, replay_error / gain)
        lookback_error = self._join_segments(-replay_error / gain)
        return SegmentOutput(
            forecast=forecast,
            hidden=_volatility_features(window.values, lookback_error),
            lookback_error=lookback_error,
            penalty=penalty,
            global_operator=global_operator,
            local_operator=local_operator,
            feedback_diagonal=diagonal,
            states=states,
            start=last,
        )

    def latent(self, segments: Tensor) -> Tensor:
        """Return V[i] = sum_l Psi(X)[i, l] X[channel of i, l], for segments X (..., d, k)."""
        if self.encoder is None:
            coefficients: Tensor = self.coefficients
        else:
            coefficients = self.encoder(segments.flatten(-2)).unflatten(-1, (-1, self.segment))
        values = segments if self.channels == 1 else segments.index_select(-2, self.owner)
        return (coefficients * values).sum(-1)

    def lift(self, segments: Tensor) -> Tensor:
        """Return the states z (..., n): G(V), followed by the products of pairs of channels."""
        latent = self.latent(segments)
        products = latent[..., self.pairs[0]] * latent[..., self.pairs[1]]
        # The entries are grouped by function, so that each function is called once.
        counts = Counter(self.functions)
        groups = zip(counts, latent.split(list(counts.values()), -1), strict=True)
        return torch.cat([*(measure(*group) for group in groups), products], -1)

    def state_names(self, first_channel: int) -> list[str]:
        """Return the name of each entry of z, with "{0}" for the first channel's, and so on."""
        latent = [f"v{at}({{{first_channel + one}}})" for at, one in enumerate(self.owner.tolist())]
        names = [formula(*pair) for pair in zip(self.functions, latent, strict=True)]
        return names + [
            f"{latent[left]} * {latent[right]}" for left, right in self.pairs.T.tolist()
        ]

    def decode(self, states: Tensor) -> Tensor:
        """Return the segments Phi(z), as (..., d, k), for states (..., n)."""
        return self.decoder(states).unflatten(-1, (self.channels, self.segment))

    def operators(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """Return K^g and K^l for states (batch, segments, n); one that is switched off is zero."""
        zero = states.new_zeros(self.size, self.size)
        global_operator = zero if self.shared is None else self.shared
        local_operator = zero if self.local is None else self.local(states)
        return global_operator, local_operator

    def replay(self, states: Tensor, operator: Tensor) -> tuple[Tensor, Tensor]:
        """Return the reconstruction Phi(z_i) of each segment, and the replay Phi(K^i z_1).

        The replay predicts all of the lookback's later segments from its first one.
        """
        advanced = _advance(states[:, 0], operator, self.segments - 1)
        # One call decodes both, which is faster than two.
        decoded = self.decode(torch.cat([states, advanced], 1))
        reconstructed, replayed = decoded.split([self.segments, self.segments - 1], 1)
        return reconstructed, replayed

    def feedback_diagonal(self, replay_error: Tensor) -> Tensor:
        """Return the diagonal (batch, n) of K^c = diag Gamma(the replay minus the lookback)."""
        if self.feedback is None:
            return replay_error.new_zeros(replay_error.shape[0], self.size)
        return self.feedback(replay_error.flatten(1))

    def predict(self, last: Tensor, operator: Tensor, diagonal: Tensor, steps: int) -> Tensor:
        """Return the segments Phi((K + K^c)^i z_S) that cover `steps`, as (batch, count, d, k)."""
        count = math.ceil(steps / self.segment)
        return self.decode(_advance(last, operator + torch.diag_embed(diagonal), count))

    def auxiliary_loss(self, reconstruction_error: Tensor, replay_error: Tensor) -> Tensor:
        """Return L_rec + L_back, the weighted losses of the reconstruction and of the replay."""
        switches = self.switches
        reconstruction = distance(reconstruction_error, switches.loss).mean()
        lookback = distance(replay_error, switches.loss).mean()
        return switches.reconstruction_weight * reconstruction + switches.lookback_weight * lookback

    def revin_affine(self) -> tuple[Tensor | float, Tensor | float]:
        """Return RevIN's learned gain and offset, each (d, 1), or 1 and 0 without RevIN."""
        if self.affine is None:
            return 1.0, 0.0
        return self.affine[0].exp(), self.affine[1]

    def _cut_into_segments(self, rows: Tensor) -> Tensor:
        """Reshape (batch * d, time) to (batch, segments, d, k), padding the old end with zeros."""
        padded = newest(rows, self.segments * self.segment)
        return padded.reshape(-1, self.channels, self.segments, self.segment).transpose(1, 2)

    @staticmethod
    def _join_segments(segments: Tensor) -> Tensor:
        """Reshape (batch, segments, d, k) to (batch * d, time)."""
        return segments.transpose(1, 2).flatten(2).flatten(0, 1)


def _advance(state: Tensor, operator: Tensor, count: int) -> Tensor:
    """Return K^i z for i from 1 to `count`, as (batch, count, n), from states z (batch, n)."""
    return powers(state, operator.expand(state.shape[0], -1, -1), count)


def _volatility_features(values: Tensor, lookback_error: Tensor) -> Tensor:
    """Return the log sizes (rows, features) of the window's changes and of the replay's errors.

    They are detached, so that training the quantiles adds nothing to the paper's gradients.
    """
    values = newest(values, max(values.shape[1], _VOLATILITY_LAGS[-1] + 1))
    changes = [values[:, lag:] - values[:, :-lag] for lag in _VOLATILITY_LAGS]
    sizes = torch.stack([part.abs().mean(1) for part in [*changes, lookback_error]], 1)
    return (sizes.detach() + 1e-3).log()


def _measurements_by_channel(
    given: Dictionary, channels: int
) -> tuple[list[Measurement], list[int]]:
    """Return each measurement's function and the channel that it reads, grouped by function."""
    lists: list[Any] = list(given) if isinstance(given[0], tuple) else [given] * channels
    if len(lists) != channels:
        raise ValueError(f"`measurements` has {len(lists)} lists for {channels} channel(s).")
    names = [name for group in lists for name in group]
    owners = [channel for channel, group in enumerate(lists) for _ in group]
    order = order_by_function(names)
    return [names[i] for i in order], [owners[i] for i in order]
