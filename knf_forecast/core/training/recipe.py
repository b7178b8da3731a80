"""What the user asked of training, and what follows from it, for both estimators."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from knf_forecast import format1
from knf_forecast.core import config as limits
from knf_forecast.core.config import Config, check_choice, check_count, check_number, resolve
from knf_forecast.core.data.lookback import pick_lookback
from knf_forecast.core.data.panel import Panel
from knf_forecast.core.data.windows import Windows
from knf_forecast.core.model.network import KoopmanNetwork
from knf_forecast.core.randomness import seeded
from knf_forecast.core.storage import from_state
from knf_forecast.core.training import start
from knf_forecast.core.training.lightning import train
from knf_forecast.core.training.missed_cycle import warn_of_missed_cycle
from knf_forecast.core.training.plan import epoch_batch_size
from knf_forecast.core.training.run import TrainingRun
from knf_forecast.core.training.trainer import check_trainer_options, sets_effort

# Stands in for a lookback yet to be picked; long enough for any segment.
_ANY_LOOKBACK = 2 * limits.MAX_SEGMENT


@dataclass(frozen=True)
class Recipe:
    """The estimators' training arguments, under their public names."""

    preset: str
    training: str
    max_steps: int | None = None
    n_epochs: int | None = None
    batch_size: int | None = None
    learning_rate: float | None = None
    pl_trainer_kwargs: Mapping[str, Any] | None = None
    resume_from: str | None = None
    verbose: bool | None = None

    def __post_init__(self) -> None:
        check_choice("training", self.training, limits.TRAINING_MODES)
        for name in ("max_steps", "n_epochs", "batch_size"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), 1)
        if self.learning_rate is not None:
            check_number("learning_rate", self.learning_rate, 1e-12)
        check_trainer_options(self.pl_trainer_kwargs)
        self.epochs()

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> "Recipe":
        """From all of an estimator's arguments."""
        return cls(**{k: v for k, v in arguments.items() if k in cls.__dataclass_fields__})

    def epochs(self, given: int | None = None, own_trainer: bool = False) -> int | None:
        """The user's number of epochs: -1 if it has no bound, and None for the automatic effort.

        One `given` to `fit` comes before Lightning's `max_epochs`, and that before `n_epochs`.
        """
        options = self.pl_trainer_kwargs or {}
        unbounded = -1 if own_trainer or sets_effort(options) else None
        counts = given or None, options.get("max_epochs"), self.n_epochs, unbounded
        epochs = next((count for count in counts if count is not None), None)
        if epochs is not None and self.max_steps is not None:
            raise ValueError("Give `max_steps` or a number of epochs or a trainer, not both.")
        return epochs

    def plan(
        self, windows: Windows, trained: bool, epochs: int | None, validation: Windows | None = None
    ) -> TrainingRun:
        """The run on `windows`, for a network that is `trained` already or else is new."""
        warm, size = trained or start.starts_warm(windows.config, self.training), self.batch_size
        if epochs is not None:
            size = size or epoch_batch_size(windows.config.layout.channels, len(windows))
        return TrainingRun(windows, warm, epochs is None, self.max_steps, size, validation)

    def fit(
        self,
        panel: Panel,
        arguments: Mapping[str, Any],
        horizon: int | None,
        pretrained: Mapping[str, Any] | None,
    ) -> tuple[KoopmanNetwork, bool]:
        """A network for `panel`, and whether this process is the one to write files.

        `arguments` are all of the estimator's, and `horizon` is the one that is to be forecast.
        """
        trains = self.training != "none"
        with seeded(arguments["random_state"]) as seed:
            if pretrained is not None:
                network = start.from_pretrained(from_state(pretrained), panel, trains)
                network.config = replace(network.config, point=arguments["point"])
                windows = Windows.of(panel, network.config)
            else:
                warm = start.starts_warm(config_of(arguments), self.training)
                network = KoopmanNetwork(config_of(arguments, panel, horizon, warm))
                windows = Windows.of(panel, network.config)
                start.initialise(network, windows, self.training, self.preset)
                if not trains:
                    idle = "max_steps", "batch_size", "learning_rate", "resume_from"
                    start.warn_untrained(**{name: getattr(self, name) for name in idle})
            writes = True
            if trains:
                if self.resume_from is not None and Path(self.resume_from).is_file():
                    network = format1.resumable(network, self.resume_from)
                run = self.plan(windows, pretrained is not None, self.epochs())
                settings = (
                    self.pl_trainer_kwargs,
                    self.learning_rate,
                    self.verbose,
                    self.resume_from,
                )
                writes = train(network, run, seed, *settings)
        if arguments["input_chunk_length"] is not None:
            warn_of_missed_cycle(network.eval(), windows)
        return network.eval(), writes


def config_of(
    arguments: Mapping[str, Any],
    panel: Panel | None = None,
    horizon: int | None = None,
    warm: bool = True,
) -> Config:
    """The configuration that an estimator's arguments give. Lengths left out come from `panel`."""
    shared = {name: arguments[name] for name in limits.SHARED_ARGUMENTS if name in arguments}
    if shared["output_chunk_length"] is None and horizon is not None:
        shared["output_chunk_length"] = min(horizon, limits.MAX_CHUNK)
    if shared["input_chunk_length"] is None:
        shared["input_chunk_length"] = _ANY_LOOKBACK
        if panel is not None:
            picked = pick_lookback(panel, shared["output_chunk_length"] or 0, warm)
            shared["input_chunk_length"] = max(picked, 2 * (shared["segment_length"] or 0))
    config = resolve(**shared)
    return config if panel is None else replace(config, layout=panel.layout)
