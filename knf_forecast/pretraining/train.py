"""Pretrain the network on synthetic series: `python -m knf_forecast.pretraining.train DIRECTORY`.

The run starts from random weights, checkpoints into DIRECTORY and resumes from there. It ends by
writing `pretrained.json` and `pretrained.safetensors`, which replace the files of the same names in
`knf_forecast/persistence`. It uses a GPU if there is one. Under `torchrun`, two or four processes
share the batches of each step, and train the same weights as one does.
"""

import argparse
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributed
from torch.utils.data import DataLoader, Dataset
from tqdm.auto import tqdm

from knf_forecast.core.data.batch import Forecast, map_tensors
from knf_forecast.core.model.distribution import observed_scores
from knf_forecast.core.model.paths import totals_loss
from knf_forecast.core.network.config import NetworkConfig
from knf_forecast.core.network.loss import quantile_loss
from knf_forecast.core.network.network import Network, NetworkForecast
from knf_forecast.core.randomness import seeded
from knf_forecast.persistence.pretrained import write_pretrained
from knf_forecast.pretraining.examples import Example, draw_example
from knf_forecast.pretraining.muon import Muon

_BATCHES_IN_STEP = 4
_STEPS_BETWEEN_CHECKPOINTS = 100


@dataclass(frozen=True)
class Run(Dataset[Example]):
    """A run's settings, and its batches, each of which has a seed of its own."""

    steps: int = 10_000
    size: int = 6000  # the time steps in a batch
    seed: int = 0

    def __getitem__(self, index: int) -> Example:
        return draw_example(np.random.default_rng([self.seed, index]), self.size)

    def rate(self, step: int) -> float:
        """Return the learning rate, which rises briefly and then falls linearly to zero."""
        return 4e-3 * min((step + 1) / 100, 1 - step / self.steps)


def train(directory: Path, run: Run, workers: int = 0) -> Network:
    """Carry out or resume a run, with so many `workers` to draw each process's batches."""
    device = "cuda" if torch.cuda.is_available() else "cpu"
    rank, processes = 0, 1
    if distributed.is_initialized():
        rank, processes = distributed.get_rank(), distributed.get_world_size()
    if _BATCHES_IN_STEP % processes:
        raise ValueError(f"{processes} processes cannot share {_BATCHES_IN_STEP} batches evenly.")
    with seeded(run.seed):
        network = Network(NetworkConfig()).to(device)
    optimisers = _optimisers(network)
    parts: list[Any] = [network, *optimisers]
    directory.mkdir(parents=True, exist_ok=True)
    checkpoint = directory / "checkpoint.pt"
    done = _resume(checkpoint, run, parts) if checkpoint.exists() else 0

    indices = range(done * _BATCHES_IN_STEP + rank, run.steps * _BATCHES_IN_STEP, processes)
    batches = iter(DataLoader(run, batch_size=None, sampler=indices, num_workers=workers))
    losses = []
    bar = tqdm(range(done, run.steps), initial=done, total=run.steps, disable=rank > 0)
    for step in bar:
        gradients = []
        for _ in range(_BATCHES_IN_STEP // processes):
            loss = pretraining_loss(network, map_tensors(lambda one: one.to(device), next(batches)))
            gradients.append(_clipped_gradient(network, loss))
            losses.append(loss.detach())
        _take_step(network, optimisers, torch.stack(gradients).sum(0), run.rate(step))
        if rank == 0 and (step + 1) % _STEPS_BETWEEN_CHECKPOINTS == 0:
            bar.set_postfix(loss=float(torch.stack(losses).mean()))
            losses.clear()
            states = [part.state_dict() for part in parts]
            torch.save({"states": states, "done": step + 1, "run": asdict(run)}, directory / "new")
            (directory / "new").replace(checkpoint)
    if rank == 0:
        write_pretrained(directory, network.cpu(), asdict(run))
    return network


def _resume(checkpoint: Path, run: Run, parts: list[Any]) -> int:
    """Load the network and the optimisers, and return the steps that are done."""
    saved = torch.load(checkpoint, map_location="cpu", weights_only=True)
    if saved["run"] != asdict(run):
        raise ValueError(f"{checkpoint} is of a run with other settings: {saved['run']}.")
    for part, state in zip(parts, saved["states"], strict=True):
        part.load_state_dict(state)
    return saved["done"]


def pretraining_loss(network: Network, example: Example) -> Tensor:
    """Return the quantile loss, plus that of the errors' correlation over the steps."""
    steps = int(example.ahead[-1])
    forecast = network(
        example.past, steps, example.periods, example.non_negative, example.inputs, example.ahead
    )
    loss = quantile_loss(forecast, example.target, network.config.levels).mean()
    if steps > len(example.ahead):
        return loss
    return loss + 0.3 * _paths_loss(forecast, example, network.config.levels)


def _paths_loss(forecast: NetworkForecast, example: Example, levels: tuple[float, ...]) -> Tensor:
    """Return the loss of the running totals of the steps. It trains the head for paths alone."""
    quantiles = (forecast.centre + forecast.unit * forecast.scaled.detach()).unsqueeze(2)
    floor = torch.where(example.non_negative, 0.0, -torch.inf).unsqueeze(1).to(quantiles)
    whole = Forecast.of_quantiles(quantiles, forecast.unit, levels, floor=floor)
    scores = observed_scores(whole, example.target.unsqueeze(-1))
    known = (forecast.unit > 0).expand_as(scores)
    return totals_loss(forecast.decoded.autocorrelation.unsqueeze(1), scores, known)


def _optimisers(network: Network) -> list[torch.optim.Optimizer]:
    """Return Muon for the hidden matrices, and AdamW for the gates and all other weights."""
    matrices: list[Tensor] = []
    others: list[Tensor] = []
    for name, weight in network.named_parameters():
        is_output = "gates" in name or "output" in name
        is_hidden = weight.ndim == 2 and min(weight.shape) >= 32 and not is_output
        (matrices if is_hidden else others).append(weight)
    return [
        Muon(matrices, weight_decay=0.04),
        torch.optim.AdamW(others, betas=(0.9, 0.99), weight_decay=0.01, fused=True),
    ]


def _clipped_gradient(network: Network, loss: Tensor) -> Tensor:
    """Return a batch's gradient as one vector, short enough that no wild batch decides a step."""
    weights = list(network.parameters())
    gradient = torch.cat(
        [one.flatten() for one in torch.autograd.grad(loss, weights, materialize_grads=True)]
    )
    return (gradient / (gradient.norm() / 0.3).clamp(min=1)).nan_to_num()


def _take_step(
    network: Network, optimisers: list[torch.optim.Optimizer], gradient: Tensor, rate: float
) -> None:
    """Move the weights by the `gradient`, summed over the processes."""
    if distributed.is_initialized():
        distributed.all_reduce(gradient)
    weights = list(network.parameters())
    for weight, part in zip(weights, gradient.split([one.numel() for one in weights]), strict=True):
        weight.grad = part.view_as(weight)
    for optimiser, share in zip(optimisers, (1.0, 0.7), strict=True):
        optimiser.param_groups[0]["lr"] = share * rate
        optimiser.step()


def main() -> None:
    """Run the command."""
    parser = argparse.ArgumentParser(description="Pretrain the network on synthetic series.")
    parser.add_argument("directory", type=Path, help="where to checkpoint and write the weights")
    parser.add_argument("--steps", type=int, default=Run.steps)
    parser.add_argument("--size", type=int, default=Run.size, help="the time steps in a batch")
    parser.add_argument("--seed", type=int, default=Run.seed)
    parser.add_argument("--workers", type=int, default=0, help="that draw each process's batches")
    arguments = parser.parse_args()
    torch.set_flush_denormal(True)
    if distributed.is_torchelastic_launched():
        distributed.init_process_group("gloo")
    run = Run(arguments.steps, arguments.size, arguments.seed)
    train(arguments.directory, run, arguments.workers)


if __name__ == "__main__":
    main()
