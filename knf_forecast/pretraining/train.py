"""Pretrain the network on synthetic series: `python -m knf_forecast.pretraining.train DIRECTORY`.

The run starts from random weights, checkpoints into DIRECTORY and resumes from there. It ends by
writing `pretrained.json` and `pretrained.safetensors`, which replace the files of the same names in
`knf_forecast/persistence`.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from knf_forecast.core.data.batch import Forecast
from knf_forecast.core.model.distribution import observed_scores
from knf_forecast.core.model.paths import totals_loss
from knf_forecast.core.network.config import NetworkConfig
from knf_forecast.core.network.loss import quantile_loss
from knf_forecast.core.network.network import Network, NetworkForecast
from knf_forecast.core.randomness import seeded
from knf_forecast.persistence.pretrained import write_pretrained
from knf_forecast.pretraining.examples import Example, draw_examples
from knf_forecast.pretraining.muon import Muon

_ROUND = 200  # steps between checkpoints, all drawn from one seed
_BATCHES_IN_STEP = 3
_BATCHES_IN_DRAW = 6  # drawing several batches of one shape at once is faster
_WARM_UP_STEPS = 100
_PEAK_RATE = 3e-3
_LATE_FROM = 0.8  # the share of the run after which more of the effects change


def train(directory: Path, rounds: int, seed: int) -> Network:
    """Run or resume `rounds` rounds of training, and write the weights into `directory`."""
    directory.mkdir(parents=True, exist_ok=True)
    checkpoint = directory / "checkpoint.pt"
    with seeded(seed):
        network = Network(NetworkConfig())
    optimisers = _optimisers(network)
    parts: list[Any] = [network, *optimisers]
    done = 0
    if checkpoint.exists():
        saved = torch.load(checkpoint, weights_only=True)
        if saved["run"] != [rounds, seed]:
            raise ValueError(f"{checkpoint} is of a run with the rounds and seed {saved['run']}.")
        for part, state in zip(parts, saved["states"], strict=True):
            part.load_state_dict(state)
        done = saved["done"]

    bar = tqdm(range(done, rounds), initial=done, total=rounds, unit="round")
    for index in bar:
        steps = index * _ROUND + np.arange(_ROUND)
        # The rate rises briefly, and then falls linearly to zero.
        shares = np.minimum((steps + 1) / _WARM_UP_STEPS, 1 - steps / (rounds * _ROUND))
        examples = draw_round(seed, index, late=index >= _LATE_FROM * rounds)
        loss = _train_round(network, optimisers, examples, _PEAK_RATE * shares)
        bar.set_postfix(loss=loss)
        states = [part.state_dict() for part in parts]
        torch.save(
            {"states": states, "done": index + 1, "run": [rounds, seed]}, directory / "new.pt"
        )
        (directory / "new.pt").replace(checkpoint)

    write_pretrained(directory, network, {"steps": rounds * _ROUND, "seed": seed})
    return network


def draw_round(seed: int, index: int, late: bool = False) -> list[Example]:
    """Return the batches of one round, which are the same whether or not the run was resumed."""
    rng = np.random.default_rng([seed, index])
    draws = _ROUND * _BATCHES_IN_STEP // _BATCHES_IN_DRAW
    examples = [one for _ in range(draws) for one in draw_examples(rng, _BATCHES_IN_DRAW, late)]
    return [examples[position] for position in rng.permutation(len(examples))]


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
        Muon(matrices, weight_decay=0.02),
        torch.optim.AdamW(others, betas=(0.9, 0.99), weight_decay=0.01, fused=True),
    ]


def _train_round(
    network: Network,
    optimisers: list[torch.optim.Optimizer],
    examples: list[Example],
    rates: np.ndarray,
) -> float:
    """Take one step at each of the learning `rates`, and return the mean loss."""
    losses = []
    for step, rate in enumerate(rates):
        for example in examples[step :: len(rates)]:
            loss = pretraining_loss(network, example)
            # A batch of few long windows is noisier than one of many short ones.
            (loss * (len(example.past) / 30) ** 0.25).backward()
            losses.append(loss.item())
        if torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0).isfinite():
            for optimiser, share in zip(optimisers, (1.0, 0.7), strict=True):
                optimiser.param_groups[0]["lr"] = share * float(rate)
                optimiser.step()
        network.zero_grad()
    return float(np.mean(losses))


def main() -> None:
    """Run the command."""
    parser = argparse.ArgumentParser(description="Pretrain the network on synthetic series.")
    parser.add_argument("directory", type=Path, help="where to checkpoint and write the weights")
    parser.add_argument("--rounds", type=int, default=50, help=f"of {_ROUND} steps each")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    torch.set_flush_denormal(True)
    train(arguments.directory, arguments.rounds, arguments.seed)


if __name__ == "__main__":
    main()
