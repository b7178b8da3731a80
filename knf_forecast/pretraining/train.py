"""Pretrain the network on synthetic series: `python -m knf_forecast.pretraining.train DIRECTORY`.

The shock gate is trained first, then the forecasting network behind it, and last the head for the
errors' autocorrelation. The run checkpoints into DIRECTORY and resumes from there. It ends by
writing `pretrained.json` and `pretrained.safetensors`, which replace the files of the same names in
`knf_forecast/persistence`.
"""

import argparse
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import safetensors.torch
import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from knf_forecast.core.config import Config
from knf_forecast.core.data.batch import Forecast
from knf_forecast.core.data.statistics import TimeStructure
from knf_forecast.core.model.distribution import observed_scores
from knf_forecast.core.model.network import KoopmanNetwork
from knf_forecast.core.model.paths import totals_loss
from knf_forecast.core.model.quantiles import deviation
from knf_forecast.core.training.loss import censor_at_floor, quantile_loss, scaled_error
from knf_forecast.persistence.formats import rename_weights
from knf_forecast.persistence.networks import write_network
from knf_forecast.pretraining.examples import (
    LONGEST_HORIZON,
    LONGEST_LOOKBACK,
    Example,
    draw_examples,
)
from knf_forecast.pretraining.gate import train_gate

_CONFIG = Config(LONGEST_LOOKBACK, LONGEST_HORIZON, segment=16)
_ROUND = 256  # steps between checkpoints, all drawn from one seed
# A run from earlier weights keeps their local and feedback operators. It can then compute each
# batch's features once, which is most of the work, and go through a round this many times.
_CONTINUED_PASSES = 4
_STEPS_PER_GATE_STEP = 6  # by default, the gate is trained for one step in this many
# The learning rate rises for this many steps, and then falls linearly to zero. Its peak is lower
# when the run starts from earlier weights.
_WARM_UP_STEPS = 200
_PEAK_RATE = 2e-3
_CONTINUED_PEAK_RATE = 1e-3
# The autocorrelation head's learning rate, and its rounds as a share of the network's.
_AUTOCORRELATION_RATE = 1e-2
_AUTOCORRELATION_SHARE = 1 / 20
# This is added to each predicted deviation, so that no window gets a vast weight.
_LEAST_WIDTH = 0.15
_ERROR_LIMIT = 20  # errors are clipped at this many predicted deviations


def train(
    directory: Path,
    rounds: int,
    seed: int,
    start: Path | None = None,
    gate_steps: int | None = None,
) -> KoopmanNetwork:
    """Run or resume `rounds` rounds of training, and write the weights into `directory`.

    They begin at those in the safetensors file `start`, as far as it has them, or else at random.
    The shock gate is trained first, for `gate_steps`, and then stays as it is.
    """
    directory.mkdir(parents=True, exist_ok=True)
    checkpoint = directory / "checkpoint.pt"
    network = _initial_network(seed, start)
    # A fit starts these heads anew, so the pretrained weights must not come to lean on them.
    member = network.member(0)
    heads = member.control
    member.control = nn.ModuleDict()
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=0.01, fused=True)

    run = [rounds, seed, start is not None]
    done = 0
    if checkpoint.exists():
        done = _resume(checkpoint, network, optimiser, run=run)
    else:
        assert network.gate is not None
        default_steps = rounds * _ROUND // _STEPS_PER_GATE_STEP
        train_gate(network.gate, default_steps if gate_steps is None else gate_steps, seed)

    peak_rate = _PEAK_RATE if start is None else _CONTINUED_PEAK_RATE
    round_steps = _ROUND if start is None else _ROUND * _CONTINUED_PASSES
    bar = tqdm(range(done, rounds), initial=done, total=rounds, unit="round")
    for index in bar:
        steps = index * round_steps + np.arange(1, round_steps + 1)
        rate_shares = np.minimum(steps / _WARM_UP_STEPS, 1 - steps / (rounds * round_steps))
        examples = draw_round(seed, index)
        if start is not None:
            examples = [_with_features(network, one) for one in examples] * _CONTINUED_PASSES
        loss = _train_round(network, optimiser, examples, peak_rate * rate_shares)
        bar.set_postfix(loss=loss)
        state = {"network": network.state_dict(), "optimiser": optimiser.state_dict()}
        torch.save({**state, "done": index + 1, "run": run}, directory / "partial.pt")
        (directory / "partial.pt").replace(checkpoint)

    further_rounds = math.ceil(rounds * _AUTOCORRELATION_SHARE)
    _fit_autocorrelation(network, range(rounds, rounds + further_rounds), seed)
    member.control = heads
    network.times = TimeStructure()
    notes = {"steps": rounds * round_steps, "seed": seed}
    write_network(directory / "pretrained.json", network, notes)
    return network


def draw_round(seed: int, index: int) -> list[Example]:
    """Return the batches of one round, which are the same whether or not the run was resumed."""
    return draw_examples(np.random.default_rng([seed, index]), _ROUND)


def pretraining_loss(network: KoopmanNetwork, example: Example) -> Tensor:
    """Return the absolute and the quantile loss, in units of the deviation that was predicted.

    In the window's own units, the unpredictable series would take all the gradient and the clean
    ones none. The error after a shock would also be clipped, however wide its interval was.
    """
    batch = example.batch
    forecast = _forecast(network, example)
    width = deviation(forecast.offsets.detach()) + _LEAST_WIDTH
    error, weight = scaled_error(forecast, batch, limit=_ERROR_LIMIT * width)
    weight = weight / width
    absolute_error = censor_at_floor(error.unsqueeze(-1), forecast, batch).squeeze(-1).abs()
    quantiles = quantile_loss(error, weight, forecast, batch)
    return (absolute_error * weight).mean() + quantiles + forecast.penalty


def _initial_network(seed: int, start: Path | None) -> KoopmanNetwork:
    """Return a network with the weights that the file `start` has, and random ones for the rest."""
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        network = KoopmanNetwork(_CONFIG)
    if start is not None:
        given = rename_weights(safetensors.torch.load_file(start))
        weights = {name: v for name, v in given.items() if name.startswith(("members.", "gate."))}
        network.load_state_dict(weights, strict=False)
    return network


def _resume(
    checkpoint: Path, network: KoopmanNetwork, optimiser: torch.optim.Optimizer, run: list[int]
) -> int:
    """Load a checkpoint of the `run` with these settings; return the rounds it has done."""
    saved = torch.load(checkpoint, weights_only=True)
    if saved["run"] != run:
        raise ValueError(
            f"{checkpoint} is of a run with [rounds, seed, has a start] = {saved['run']}."
        )
    network.load_state_dict(saved["network"])
    optimiser.load_state_dict(saved["optimiser"])
    return int(saved["done"])


def _train_round(
    network: KoopmanNetwork,
    optimiser: torch.optim.Optimizer,
    examples: list[Example],
    learning_rates: np.ndarray,
) -> float:
    """Take one gradient step on each example, and return the mean loss."""
    weights = list(network.parameters())
    total = 0.0
    for example, rate in zip(examples, learning_rates.tolist(), strict=True):
        optimiser.param_groups[0]["lr"] = rate
        optimiser.zero_grad()
        loss = pretraining_loss(network, example)
        loss.backward()
        torch.nn.utils.clip_grad_norm_(weights, 1.0, error_if_nonfinite=True, foreach=True)
        optimiser.step()
        total += loss.item()
    return total / len(examples)


def _fit_autocorrelation(network: KoopmanNetwork, rounds: range, seed: int) -> None:
    """Fit the head for the errors' autocorrelation to the errors of the finished network."""
    head = network.requires_grad_(False).member(0).autocorrelation
    assert head is not None
    optimiser = torch.optim.Adam([weight.requires_grad_() for weight in head.buffers()])
    for done, index in enumerate(rounds):
        for step, example in enumerate(draw_round(seed, index)):
            forecast = _forecast(network, example)
            assert example.batch.target is not None and forecast.autocorrelation is not None
            scores = observed_scores(forecast, example.batch.target)
            _, weight = scaled_error(forecast, example.batch)
            progress = (done + step / _ROUND) / len(rounds)
            optimiser.param_groups[0]["lr"] = _AUTOCORRELATION_RATE * (1 - progress)
            optimiser.zero_grad()
            totals_loss(forecast.autocorrelation, scores, weight > 0).backward()
            optimiser.step()
    network.requires_grad_(True)


def _forecast(network: KoopmanNetwork, example: Example) -> Forecast:
    """Forecast the example's batch."""
    assert example.batch.target is not None
    _configure(network, example)
    return network(example.batch, example.batch.target.shape[1], member=0)


def _with_features(network: KoopmanNetwork, example: Example) -> Example:
    """Return the example with all that comes before the encoder computed."""
    assert example.batch.target is not None
    _configure(network, example)
    features = network.compute_features(example.batch, example.batch.target.shape[1])
    return example._replace(batch=replace(example.batch, features=features))


def _configure(network: KoopmanNetwork, example: Example) -> None:
    """Give the network the example's segment length and seasons."""
    feedback = network.get_submodule("members.0.dynamics.feedback")
    feedback.segment = example.segment  # type: ignore[assignment]
    network.times = TimeStructure(seasons=example.seasons)


def main() -> None:
    """Run the command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("directory", type=Path, help="for the checkpoint and the weights")
    parser.add_argument("--rounds", type=int, default=360, help=f"of {_ROUND} steps each")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--start", type=Path, help="an earlier .safetensors file to begin at")
    parser.add_argument(
        "--gate-steps",
        type=int,
        help=f"for the shock gate; by default one for every {_STEPS_PER_GATE_STEP} of the network",
    )
    arguments = parser.parse_args()
    train(
        arguments.directory, arguments.rounds, arguments.seed, arguments.start, arguments.gate_steps
    )


if __name__ == "__main__":
    main()
