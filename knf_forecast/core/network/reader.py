"""The layers that read a window, and the gates that turn what they have read into weights."""

from typing import NamedTuple, cast

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, rms_norm

from knf_forecast.core.network.config import NetworkConfig
from knf_forecast.core.network.window import NEWEST_STEPS, Window

# The summary attends to the steps with one head for each of these powers of their age.
_AGE_POWERS = (0.0, 0.5, 1.0, 1.7)


class Hidden(NamedTuple):
    """All that the layers have read so far."""

    steps: Tensor  # (B, L, step width), zero in the padding
    summary: Tensor  # (B, summary width)

    @property
    def normalised_summary(self) -> Tensor:
        """Return the summary with a root mean square of one."""
        return rms_norm(self.summary, self.summary.shape[-1:], eps=1e-7)


class Reader(nn.Module):
    """Dilated convolutions over the steps, and attention from them into the summary."""

    def __init__(self, config: NetworkConfig, features: int, scalars: int, layers: int) -> None:
        super().__init__()
        width, summary = config.step_width, config.summary_width
        self.embed = nn.Linear(features, width)
        self.biases = nn.Linear(summary, 2 * width * layers)
        self.mix = nn.ModuleList(nn.Linear(3 * width, 2 * width, False) for _ in range(layers))
        self.project = nn.ModuleList(nn.Linear(2 * width, width) for _ in range(layers))
        self.score = nn.Linear(width, len(_AGE_POWERS))
        seen = (len(_AGE_POWERS) + NEWEST_STEPS) * width + scalars + summary
        self.summarise = nn.Sequential(
            nn.Linear(seen, summary), nn.GELU(), nn.Linear(summary, summary)
        )

    def forward(
        self, hidden: Hidden, window: Window, features: Tensor, scalars: Tensor, dilation: int
    ) -> Hidden:
        """Read `features` (B, any, L) of each step and `scalars` (B, any) of the whole window.

        The first layer compares a step with its neighbours, and the others with the steps that lie
        `dilation` away.
        """
        inside = window.inside[:, 0].mT
        steps = (hidden.steps + self.embed(features.mT.contiguous())) * inside
        summary = hidden.normalised_summary
        biases = self.biases(summary).unsqueeze(1).chunk(len(self.mix), -1)
        for layer, (mix, project) in enumerate(zip(self.mix, self.project, strict=True)):
            lag = min(dilation if layer else 1, window.length)
            # As a convolution, the product with three steps side by side takes half the time.
            kernel = torch.unflatten(cast(Tensor, mix.weight), 1, (1, 3, -1)).permute(0, 3, 1, 2)
            image = steps.unsqueeze(1).permute(0, 3, 1, 2)
            mixed = conv2d(image, kernel, padding=(0, lag), dilation=(1, lag))[:, :, 0].mT
            steps = torch.addcmul(steps, project((mixed + biases[layer]).relu_()), inside)

        age = window.age.log() * steps.new_tensor(_AGE_POWERS).unsqueeze(1)
        attention = (self.score(steps).mT - age + 30 * (window.observed[:, 0] - 1)).softmax(-1)
        seen = [(attention @ steps).flatten(1), steps[:, -NEWEST_STEPS:].flatten(1)]
        change = self.summarise(torch.cat([*seen, scalars, summary], 1))
        return Hidden(steps, hidden.summary + change)


class Gates(nn.Module):
    """Numbers for each measurement function, which are near zero before training."""

    def __init__(self, config: NetworkConfig, for_steps: int, for_window: int) -> None:
        super().__init__()
        self.functions = config.functions
        self.counts = [for_steps, for_window]
        self.steps = nn.Linear(config.step_width, self.functions * for_steps, bias=False)
        self.window = nn.Linear(config.summary_width, self.functions * sum(self.counts))
        for weight in self.parameters():
            weight.data *= 0.05

    def forward(self, hidden: Hidden) -> tuple[Tensor, Tensor]:
        """Return those of each step (B, K, any, L), and those of the window (B, K, any, 1)."""
        of_window = self.window(hidden.normalised_summary).unflatten(1, (self.functions, -1, 1))
        bias, of_window = of_window.split(self.counts, 2)
        of_steps = self.steps(hidden.steps).mT.contiguous().unflatten(1, (self.functions, -1))
        return of_steps + bias, of_window
