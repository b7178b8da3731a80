"""How `KNFForecaster` trains and keeps a network. Saved forecasters name `Held`: do not move it."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import deepcopy
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from sklearn.utils import check_random_state
from torch.utils.data import DataLoader, Dataset

from knf_forecast.adapters.lightning import (
    CourseModule,
    WindowSource,
    keep_batch,
    quiet,
    sets_effort,
    with_progress,
)
from knf_forecast.core.batch import Batch
from knf_forecast.core.config import Config
from knf_forecast.core.network import KoopmanNetwork
from knf_forecast.core.panel import Panel
from knf_forecast.core.plan import Plan, make_optimiser
from knf_forecast.core.storage import FORMAT_VERSION, check_version, from_bytes, to_bytes
from knf_forecast.core.training import Course
from knf_forecast.core.windows import Windows


class Held:
    """A network that pickles as a format version, its settings and its weights, on the CPU."""

    def __init__(self, network: KoopmanNetwork) -> None:
        self.network = network.cpu().eval()

    def __getstate__(self) -> dict[str, Any]:
        config, weights = self.network.config.to_dict(), to_bytes(self.network)
        return {"format_version": FORMAT_VERSION, "config": config, "weights": weights}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version(state.get("format_version"), "This saved KNFForecaster")
        self.network = from_bytes(Config.from_dict(state["config"]), state["weights"])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Held) and self.__getstate__() == other.__getstate__()


@contextmanager
def seeded(random_state: Any) -> Iterator[int]:
    """Seed torch for a while, leaving the caller's random state as it was."""
    source = (
        np.random.RandomState()
        if random_state is None
        else check_random_state(deepcopy(random_state))
    )
    seed = int(source.randint(2**31 - 1))
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield seed


class _Module(CourseModule):
    def __init__(self, network: KoopmanNetwork, plan: Plan, rate: float | None) -> None:
        super().__init__()
        self.network, self.plan, self.rate = network, plan, rate

    def training_step(self, batch: Batch, batch_idx: int) -> torch.Tensor:
        return self.loss_of(batch, batch_idx)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return make_optimiser(self.network, self.plan, options={"lr": self.rate or self.plan.rate})

    def transfer_batch_to_device(
        self, batch: Batch, device: torch.device, dataloader_idx: int
    ) -> Batch:
        return batch.to(device)


class _Draws(Dataset[Batch]):
    def __init__(self, source: WindowSource) -> None:
        self.source = source

    def __len__(self) -> int:
        return len(self.source)

    def __getitems__(self, indices: Sequence[int]) -> Batch:
        return self.source.batch(indices)


def train(
    network: KoopmanNetwork, panel: Panel, warm: bool, seed: int, params: Mapping[str, Any]
) -> None:
    """Run a course on `panel`, with the effort and trainer that the forecaster's `params`
    ask for.
    """
    options = deepcopy(dict(params["pl_trainer_kwargs"] or {}))
    windows = Windows.of(panel, network.config)
    course = Course(
        windows, warm, not sets_effort(options), params["max_steps"], params["batch_size"]
    )
    source = WindowSource(windows, course if course.automatic else None, seed)
    source.passes = members = network.config.members
    loader = DataLoader(
        _Draws(source), course.plan.batch_size * members, shuffle=True, collate_fn=keep_batch
    )
    callbacks = options.get("callbacks") or []
    savers = [
        callback for callback in callbacks if isinstance(callback, pl.callbacks.ModelCheckpoint)
    ]
    options = {"logger": False, "enable_checkpointing": bool(savers), **options}
    if course.automatic:
        options["max_epochs"] = course.epochs
    module = _Module(network, course.plan, params["learning_rate"])
    with quiet(), module.following(course):
        trainer = pl.Trainer(**with_progress(options, params["verbose"]))
        trainer.fit(module, loader, ckpt_path=params["resume_from"], weights_only=True)
    network.cpu().eval()
