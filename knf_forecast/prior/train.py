"""Train the prior: `python -m knf_forecast.prior.train DIRECTORY`.

The run checkpoints into DIRECTORY and resumes from there. It ends by writing `prior.json` and
`prior.safetensors`, which replace the files of the same names in this package.
"""

import argparse
import math
from pathlib import Path

import numpy as np
import safetensors.torch
import torch
from torch import nn
from tqdm.auto import tqdm

from knf_forecast.core.config import PRIOR_HORIZON, Config
from knf_forecast.core.data.batch import Batch, Forecast
from knf_forecast.core.data.statistics import Times
from knf_forecast.core.model.distribution import observed_scores
from knf_forecast.core.model.network import KoopmanNetwork
from knf_forecast.core.model.paths import totals_loss
from knf_forecast.core.model.quantiles import deviation
from knf_forecast.core.storage import write_network
from knf_forecast.core.training.loss import censored, scaled_error, spread_loss
from knf_forecast.prior.synthetic import generate

LOOKBACK = 512
_LONGEST_HORIZON = 192  # with long lookbacks only
_CONFIG = Config(LOOKBACK, _LONGEST_HORIZON, segment=16)
_BATCH = 192
_ROUND = 256  # steps between checkpoints, all drawn from one seed
_REUSE = 8  # batches cut from one draw of series
_PEAK_RATE = 2e-3
_PERSISTENCE_RATE, _PERSISTENCE_SHARE = 1e-2, 1 / 20  # and its rounds, as a share of the others
# A fit knows its data's seasons. The commonest ones stand in, for short and for long lookbacks.
_SEASONS, _LONG_LOOKBACK = ((7, 12), (7, 24)), 128


def draw_round(seed: int, index: int) -> list[tuple[Batch, int]]:
    """Shuffled batches of mixed lookbacks and horizons, each with its segment length."""
    rng = np.random.default_rng([seed, index])
    batches = []
    for _ in range(_ROUND // _REUSE):
        lookback = int(np.clip(np.exp(rng.normal(3.8, 0.95)), 4, LOOKBACK))
        horizon = int(np.clip(lookback * rng.uniform(0.15, 0.7), 6, PRIOR_HORIZON))
        if (kind := rng.random()) < 0.06:
            horizon = min(2 * lookback, PRIOR_HORIZON)
        elif kind < 0.26:  # as the lookbacks that are picked for long series are
            lookback = int(rng.uniform(90, LOOKBACK))
            horizon = int(np.clip(lookback * 0.4 * rng.random() ** 1.5, 8, _LONGEST_HORIZON))
        length, rows = lookback + horizon, _BATCH if lookback < 160 else _BATCH // 2
        series = generate(rng, 3 * rows, length + length // 3)
        for _ in range(_REUSE):
            start = rng.integers(length // 3 + 1, size=(rows, 1))
            cut = series[rng.permutation(len(series))[:rows, None], start + np.arange(length)]
            windows = torch.from_numpy(cut).unsqueeze(-1)
            batch = Batch(windows[:, :lookback], target=windows[:, lookback:])
            batch.negative = (windows < 0).any(1)
            segment = min(rng.choice([8, 16, 16, 16, 16, 24, 24]), lookback // 2)
            batches.append((batch, int(segment)))
    return [batches[i] for i in rng.permutation(len(batches))]


def _forecast(network: KoopmanNetwork, batch: Batch, segment: int) -> Forecast:
    assert batch.target is not None
    network.get_submodule("members.0.dynamics.feedback").segment = segment  # type: ignore[assignment]
    network.times = Times(seasons=_SEASONS[batch.past.shape[1] >= _LONG_LOOKBACK])
    return network(batch, batch.target.shape[1], member=0)


def prior_loss(network: KoopmanNetwork, batch: Batch, segment: int) -> torch.Tensor:
    """L1 and quantile loss, weighted up where the network expects a small error.

    Unweighted, the unpredictable series would take all the gradient and the clean ones none.
    """
    forecast = _forecast(network, batch, segment)
    error, weight = scaled_error(forecast, batch)
    weight = weight / (deviation(forecast.offsets.detach()) + 0.15)
    point = censored(error.unsqueeze(-1), forecast, batch).squeeze(-1).abs()
    spread = spread_loss(error, weight, forecast, batch)
    return (point * weight).mean() + spread + forecast.penalty


def fit_persistence(network: KoopmanNetwork, rounds: range, seed: int) -> None:
    """Fit the head that says how errors last, to the errors that the finished network makes."""
    head = network.requires_grad_(False).member(0).persistence
    assert head is not None
    optimiser = torch.optim.Adam([weight.requires_grad_() for weight in head.buffers()])
    for done, index in enumerate(rounds):
        for step, (batch, segment) in enumerate(draw_round(seed, index)):
            forecast = _forecast(network, batch, segment)
            assert batch.target is not None and forecast.persistence is not None
            scores, weight = (
                observed_scores(forecast, batch.target),
                scaled_error(forecast, batch)[1],
            )
            progress = (done + step / _ROUND) / len(rounds)
            optimiser.param_groups[0]["lr"] = _PERSISTENCE_RATE * (1 - progress)
            optimiser.zero_grad()
            totals_loss(forecast.persistence, scores, weight > 0).backward()
            optimiser.step()
    network.requires_grad_(True)


def train(directory: Path, rounds: int, seed: int, start: Path | None = None) -> KoopmanNetwork:
    """Run or resume `rounds` rounds of training and write the weights.

    They begin at those in the safetensors file `start`, as far as it has them, or else at random.
    """
    directory.mkdir(parents=True, exist_ok=True)
    checkpoint = directory / "checkpoint.pt"
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        network = KoopmanNetwork(_CONFIG)
    if start is not None:
        given = safetensors.torch.load_file(start)
        network.load_state_dict({n: v for n, v in given.items() if "members" in n}, strict=False)
    # A fit starts these anew, so the prior must not come to lean on them.
    member = network.member(0)
    control, member.control = member.control, nn.ModuleDict()
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=0.01, fused=True)
    done = 0
    if checkpoint.exists():
        saved = torch.load(checkpoint, weights_only=True)
        if saved["run"] != [rounds, seed]:
            raise ValueError(f"{checkpoint} is of a run with [rounds, seed] = {saved['run']}.")
        network.load_state_dict(saved["network"])
        optimiser.load_state_dict(saved["optimiser"])
        done = saved["done"]
    bar = tqdm(range(done, rounds), initial=done, total=rounds, unit="round")
    for index in bar:
        total = 0.0
        for step, (batch, segment) in enumerate(draw_round(seed, index)):
            progress = (index + (step + 1) / _ROUND) / rounds
            rate = _PEAK_RATE * min(progress / 0.01, (1 + math.cos(math.pi * progress)) / 2)
            optimiser.param_groups[0]["lr"] = rate
            optimiser.zero_grad()
            loss = prior_loss(network, batch, segment)
            loss.backward()
            torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0, error_if_nonfinite=True)
            optimiser.step()
            total += loss.item()
        bar.set_postfix(loss=total / _ROUND)
        state = {"network": network.state_dict(), "optimiser": optimiser.state_dict()}
        torch.save({**state, "done": index + 1, "run": [rounds, seed]}, directory / "partial.pt")
        (directory / "partial.pt").replace(checkpoint)
    fit_persistence(network, range(rounds, rounds + math.ceil(rounds * _PERSISTENCE_SHARE)), seed)
    member.control, network.times = control, Times()
    write_network(directory / "prior.json", network, {"steps": rounds * _ROUND, "seed": seed})
    return network


def main() -> None:
    """The command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("directory", type=Path, help="for the checkpoint and the weights")
    parser.add_argument("--rounds", type=int, default=360, help=f"of {_ROUND} steps each")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--start", type=Path, help="an earlier prior.safetensors to begin at")
    arguments = parser.parse_args()
    train(arguments.directory, arguments.rounds, arguments.seed, arguments.start)


if __name__ == "__main__":
    main()
